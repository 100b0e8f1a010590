package batch

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// Runner carries out commands in order. It must be closed.
type Runner struct {
	resolver *resolver.Resolver
	who      resolver.Credentials
	admin    *resolver.Admin // nil until it is needed
}

// NewRunner acts as who, which may be empty, until a command says otherwise.
func NewRunner(r *resolver.Resolver, who resolver.Credentials) *Runner {
	return &Runner{resolver: r, who: who}
}

// Close ends the runner's sessions.
func (r *Runner) Close() {
	if r.admin != nil {
		r.admin.Close()
		r.admin = nil
	}
}

// Run carries out one command. A server's refusal is a *wire.Error.
func (r *Runner) Run(ctx context.Context, c Command) (err error) {
	if c.Kind == Authenticate {
		// Generated files repeat the login before every record; the session can stay.
		if !sameCredentials(r.who, c.Credentials) {
			r.Close()
			r.who = c.Credentials
		}
		return nil
	}
	if r.who.ID.Handle == "" {
		return errors.New("no AUTHENTICATE says who makes this change")
	}
	if r.admin == nil {
		r.admin = r.resolver.Admin(r.who)
	}
	switch c.Kind {
	case Create:
		_, err = r.admin.Create(ctx, c.Handle, c.Values, 0)
	case Add:
		err = r.admin.Add(ctx, c.Handle, c.Values, 0)
	case Modify:
		err = r.admin.Modify(ctx, c.Handle, c.Values)
	case Remove:
		err = r.admin.Remove(ctx, c.Handle, c.Indexes)
	case Delete:
		err = r.admin.Delete(ctx, c.Handle)
	case Home, Unhome:
		var site *handle.Site
		if site, err = r.resolver.SiteInfo(ctx, c.Server); err != nil {
			return err
		}
		if c.Kind == Home {
			return r.admin.Home(ctx, site, c.Handle)
		}
		err = r.admin.Unhome(ctx, site, c.Handle)
	default:
		err = fmt.Errorf("unknown command %q", c.Kind)
	}
	return err
}

func sameCredentials(a, b resolver.Credentials) bool {
	if a.ID != b.ID || (a.Key == nil) != (b.Key == nil) {
		return false
	}
	return bytes.Equal(a.Secret, b.Secret) && (a.Key == nil || a.Key.Public().Equal(b.Key.Public()))
}
