package client

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
)

const maxRepositories = 256

// pools keeps the connections of one identity, by repository.
type pools struct {
	options  Options
	lifetime context.Context
	close    context.CancelFunc
	// How long a server that failed stays last in line, and how often a client
	// that had to fail over looks whether the first one is back.
	penalty time.Duration

	mu           sync.Mutex
	repositories *simplelru.LRU[string, *pool]
}

func newPools(options Options) *pools {
	p := &pools{options: options, penalty: 10 * time.Second}
	p.lifetime, p.close = context.WithCancel(context.Background())
	// It fails only for a size below 1.
	p.repositories, _ = simplelru.NewLRU(maxRepositories, func(_ string, evicted *pool) { evicted.replace(nil) })
	return p
}

func (p *pools) of(repository string) *pool {
	p.mu.Lock()
	defer p.mu.Unlock()
	found, ok := p.repositories.Get(repository)
	if !ok {
		found = &pool{pools: p, repository: repository, dialing: make(chan struct{}, 1), failed: map[string]time.Time{}}
		p.repositories.Add(repository, found)
	}
	return found
}

// connection is a connection and the server that it leads to.
type connection struct {
	*dop.Conn
	address  string
	fallback bool // the server is not the first in the repository's list
}

// pool keeps the connections to one repository: one, unless that is full.
type pool struct {
	*pools
	repository string
	dialing    chan struct{} // holds a token while one caller connects for all

	mu          sync.Mutex // guards the rest
	connections []*connection
	failed      map[string]time.Time // by address
	probed      time.Time
	dialErr     error
	dialEnded   time.Time
}

var errClosed = errors.New("the client is closed")

// start begins an operation on some connection, which it opens if need be.
func (p *pool) start(ctx context.Context, request dop.Request) (*dop.Stream, *connection, error) {
	if p.lifetime.Err() != nil {
		return nil, nil, errClosed
	}
	stream, conn, err := p.startOnOpen(ctx, request)
	if !errors.Is(err, dop.ErrBusy) {
		return stream, conn, err
	}
	waitingSince := time.Now()
	select {
	case p.dialing <- struct{}{}:
		defer func() { <-p.dialing }()
	case <-ctx.Done():
		return nil, nil, context.Cause(ctx)
	}
	for range maxAttempts {
		if stream, conn, err = p.startOnOpen(ctx, request); !errors.Is(err, dop.ErrBusy) {
			return stream, conn, err
		}
		if err := p.connect(ctx, waitingSince); err != nil {
			return nil, nil, err
		}
	}
	return nil, nil, &dop.Error{Code: dop.ErrNetwork, Message: p.repository + " keeps closing new connections", Unstarted: true}
}

func (p *pool) startOnOpen(ctx context.Context, request dop.Request) (*dop.Stream, *connection, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.connections {
		if stream, err := conn.Start(ctx, request); !errors.Is(err, dop.ErrBusy) {
			if conn.fallback && time.Since(p.probed) > p.penalty {
				p.probed = time.Now()
				go p.failBack()
			}
			return stream, conn, err
		}
	}
	return nil, nil, dop.ErrBusy
}

// connect adds a connection to the first server that works. Callers that queued
// up behind a failed attempt share its error rather than repeat it in turn.
func (p *pool) connect(ctx context.Context, waitingSince time.Time) error {
	p.mu.Lock()
	err, ended := p.dialErr, p.dialEnded
	p.mu.Unlock()
	if err != nil && ended.After(waitingSince) {
		return err
	}
	conn, err := p.dialAny(ctx)

	p.mu.Lock()
	defer p.mu.Unlock()
	if ctx.Err() == nil {
		p.dialErr, p.dialEnded = err, time.Now()
	}
	if err == nil {
		p.probed = time.Now()
		p.connections = append(slices.DeleteFunc(p.connections, func(c *connection) bool { return c.Err() != nil }), conn)
	}
	return err
}

func (p *pool) dialAny(ctx context.Context) (*connection, error) {
	servers, err := p.servers(ctx)
	if err != nil {
		return nil, err
	}
	var failures []error
	for _, server := range p.inOrder(servers) {
		conn, err := p.dial(ctx, server, server.Address() != servers[0].Address())
		if err == nil || ctx.Err() != nil {
			return conn, err
		}
		p.penalize(server.Address())
		failures = append(failures, err)
	}
	// The list or the keys may have changed since they were cached.
	if cache, ok := p.options.Resolver.(interface{ Forget(name string) }); ok {
		cache.Forget(p.repository)
	}
	if len(failures) == 1 {
		return nil, failures[0]
	}
	cause := errors.Join(failures...)
	message := "no server of " + p.repository + " could be used: " + strings.ReplaceAll(cause.Error(), "\n", "; ")
	return nil, &dop.Error{Code: dop.CodeOf(failures[0]), Message: message, Cause: cause, Unstarted: true}
}

func (p *pool) servers(ctx context.Context) ([]dop.ServerInfo, error) {
	if p.options.Server != nil {
		return []dop.ServerInfo{*p.options.Server}, nil
	}
	values, err := p.options.Resolver.Resolve(ctx, p.repository, handle.TypeObjectServerInfo)
	if err != nil {
		return nil, dop.Errorf(dop.ErrCannotLocate, "resolve the repository %s: %w", p.repository, err)
	}
	data := firstOfType(values, handle.TypeObjectServerInfo)
	if data == nil {
		return nil, dop.Errorf(dop.ErrCannotLocate, "%s is not a repository: its handle has no %s value", p.repository, handle.TypeObjectServerInfo)
	}
	servers, err := dop.ParseServerInfo(data)
	if err != nil {
		return nil, dop.Errorf(dop.ErrCannotLocate, "%s: %w", p.repository, err)
	}
	return servers, nil
}

// inOrder moves the servers that failed lately to the end.
func (p *pool) inOrder(servers []dop.ServerInfo) []dop.ServerInfo {
	p.mu.Lock()
	defer p.mu.Unlock()
	for address, when := range p.failed {
		if time.Since(when) > p.penalty {
			delete(p.failed, address)
		}
	}
	return slices.SortedStableFunc(slices.Values(servers), func(a, b dop.ServerInfo) int {
		return p.failed[a.Address()].Compare(p.failed[b.Address()])
	})
}

func (p *pool) dial(ctx context.Context, server dop.ServerInfo, fallback bool) (*connection, error) {
	dialer := dop.Dialer{
		Auth: p.options.Auth, Directory: p.options.Resolver, Security: p.options.Security,
		HandshakeTimeout: p.options.HandshakeTimeout, ProgressTimeout: p.options.ProgressTimeout,
	}
	var keys []*handle.PublicKey
	if p.options.Server != nil {
		keys = p.options.ServerKeys
	}
	conn, err := dialer.Dial(ctx, p.repository, server, keys...)
	if err != nil {
		return nil, err
	}
	go func() {
		select {
		case <-p.lifetime.Done():
			conn.Close()
		case <-conn.Done():
		}
	}()
	return &connection{Conn: conn, address: server.Address(), fallback: fallback}, nil
}

func (p *pool) penalize(address string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failed[address] = time.Now()
}

// abandon sends later calls elsewhere, if there is anywhere else.
func (p *pool) abandon(conn *connection) {
	p.penalize(conn.address)
	conn.Retire()
}

// failBack returns to the first server, which may be the only one that takes writes.
func (p *pool) failBack() {
	if servers, err := p.servers(p.lifetime); err == nil {
		if conn, err := p.dial(p.lifetime, servers[0], false); err == nil {
			p.replace([]*connection{conn})
		}
	}
}

func (p *pool) replace(connections []*connection) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.connections {
		conn.Retire()
	}
	p.connections = connections
}
