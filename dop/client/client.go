// Package client calls Digital Object repositories. It finds an object's
// server through the Handle System, checks who that server is, keeps
// connections open, and moves on to the repository's next server when one fails.
//
// Failures are [dop.Error] values, so errors.Is(err, dop.ErrNoSuchObject) and
// the like tell them apart. A write whose outcome is unknown is never repeated.
package client

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
)

// Resolver looks up handles by certified resolution. A resolver.Resolver is one.
type Resolver interface {
	dop.Directory
	Resolve(ctx context.Context, name string, types ...string) ([]handle.Value, error)
}

// Options sets up a [Client]. It needs a Resolver, or a Repository and its Server.
type Options struct {
	Resolver Resolver
	// Auth is the caller's identity, from [dop.KeyAuth] or [dop.SecretAuth]; nil is anonymous.
	Auth dop.Authenticator
	// Repository takes the calls that name no object, such as Create and Search,
	// and those for objects whose ID leads nowhere.
	Repository string

	// Server, if set, is a server of Repository that takes every call, with no resolution.
	Server *dop.ServerInfo
	// ServerKeys are the repository's public keys, by which Server is trusted.
	// Without them, Resolver looks them up.
	ServerKeys []*handle.PublicKey

	// Security is TLS unless set. The client never falls back to less.
	Security dop.Security
	// HandshakeTimeout and ProgressTimeout are those of [dop.Dialer].
	HandshakeTimeout, ProgressTimeout time.Duration
}

// Client is safe for concurrent use, and meant to be kept.
type Client struct {
	options Options
	fixed   bool // every call goes to options.Repository
	pools   *pools
	version string // the one that AsOf named
}

// New checks options and makes a client. It connects to nothing yet.
func New(options Options) (*Client, error) {
	switch {
	case options.Server != nil && options.Repository == "":
		return nil, errors.New("a client pinned to a server needs the ID of its repository")
	case options.Server == nil && options.Resolver == nil:
		return nil, errors.New("a client needs a resolver, or a server to pin")
	}
	return &Client{options: options, fixed: options.Server != nil, pools: newPools(options)}, nil
}

// Close drops the connections, and fails the operations in progress.
func (c *Client) Close() error {
	c.pools.close()
	return nil
}

// Repository returns the repository that takes the calls that name no object.
func (c *Client) Repository() string { return c.options.Repository }

// At returns a client that sends every call to the given repository, wherever
// the object's handle points. It shares c's connections.
func (c *Client) At(repository string) *Client {
	at := *c
	at.options.Repository, at.fixed = repository, true
	return &at
}

// As returns a client that calls as another identity. It has connections of its own, and must be closed.
func (c *Client) As(auth dop.Authenticator) *Client {
	as := *c
	as.options.Auth = auth
	as.pools = newPools(as.options)
	return &as
}

// Locate returns the repository that calls on an object go to.
func (c *Client) Locate(ctx context.Context, id string) (string, error) {
	fallback := c.options.Repository
	if c.fixed || id == fallback && id != "" {
		return fallback, nil
	}
	var values []handle.Value
	if handle.CheckName(id) == nil {
		var err error
		values, err = c.options.Resolver.Resolve(ctx, id, handle.TypeObjectServer, handle.TypeObjectServerInfo)
		if err != nil && !errors.Is(err, handle.ErrNotFound) {
			return "", dop.Errorf(dop.ErrCannotLocate, "resolve %s: %w", id, err)
		}
	}
	if data := firstOfType(values, handle.TypeObjectServer); len(data) > 0 {
		return strings.TrimSpace(string(data)), nil
	}
	switch {
	case firstOfType(values, handle.TypeObjectServerInfo) != nil:
		return id, nil
	case fallback == "":
		return "", dop.Errorf(dop.ErrCannotLocate, "%q has no handle that names a repository", id)
	}
	return fallback, nil
}

func firstOfType(values []handle.Value, valueType string) []byte {
	for _, value := range values {
		if strings.EqualFold(value.Type, valueType) {
			return value.Data
		}
	}
	return nil
}
