// Package server is a Handle server. It answers over UDP, TCP and the HTTP
// tunnel, and offers the same operations as methods, with the same
// authorisation, to interfaces that authenticate callers themselves.
//
// A refusal is a *wire.Error; any other error means that storage failed.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

// Options configure a Server. Store, Site and Key are required.
type Options struct {
	Store handle.Store
	// Site describes this server, and holds the public half of Key.
	Site *handle.Site
	// Key signs responses.
	Key *handle.PrivateKey
	// Admins are keys or groups with every right. Only they home and unhome.
	Admins []handle.Ref
	// Resolver finds remote keys, groups and prefixes. Its Local must be Store.
	// The default knows only Store.
	Resolver *resolver.Resolver

	// Candidates, if set, makes Find possible. It calls visit, in key order and until
	// that returns false, with at least the handles of Store that Find would match.
	Candidates func(ctx context.Context, prefix string, wanted []handle.Value, visit func(*handle.Record) bool) error

	// ReadOnly, if not empty, refuses every write, and says where to write instead.
	ReadOnly string
	// Recursive resolves other prefixes for clients that ask, through Resolver and its cache.
	Recursive bool
	// Referral, if not empty, is the service handle to which clients are referred
	// for other prefixes; 0.NA/0.NA means the root.
	Referral string
	// Replication is how mirrors copy Store.
	Replication Replication

	Limits Limits
	Log    zerolog.Logger
	// Observe is told of every request that comes by a transport, and must be
	// quick. One that is dropped unread has opcode 0 and wire.CodeBusy.
	Observe func(wire.Opcode, wire.Code)
}

// Limits bound what peers can make a server do. Zero means as in DefaultLimits.
// A source is an IPv4 address or an IPv6 /64.
type Limits struct {
	MessageBytes int // of a request
	Values       int // per handle
	HandleBytes  int // of a handle's encoded values
	Recursion    int // servers that may forward one request

	Connections       int // over TCP
	SourceConnections int // TCP connections, or slow UDP requests, from one source
	Sessions          int // authenticated ones, and as many that are not yet
	Challenges        int // unanswered; one counts again for each 4 KiB of its request
	Fragments         int // incomplete UDP requests, counted likewise

	UDPRate         int  // datagrams a second for one source; negative for no limit
	UDPMessageBytes int  // of a request or response; past it, the client is told to use TCP
	LimitLoopback   bool // applies the limits for one source to loopback too

	MinDHBits, MaxDHBits int

	RequestTimeout time.Duration // to send a request, or its fragments
	StallTimeout   time.Duration // to take a response, and to carry out a request
	AnswerTimeout  time.Duration // to answer a challenge
	SessionTimeout time.Duration // the longest life of a session
}

// DefaultLimits returns the limits that apply unless others are set.
func DefaultLimits() Limits { return Limits{}.filled() }

func (l Limits) filled() Limits {
	l.MessageBytes = cmp.Or(l.MessageBytes, wire.MaxMessageBytes)
	l.Values = cmp.Or(l.Values, 2048)
	l.HandleBytes = cmp.Or(l.HandleBytes, wire.MaxMessageBytes-8<<10) // so that a signed response fits a message
	l.Recursion = cmp.Or(l.Recursion, 10)
	l.Connections = cmp.Or(l.Connections, 10_000)
	l.SourceConnections = cmp.Or(l.SourceConnections, 128)
	l.Sessions = cmp.Or(l.Sessions, 10_000)
	l.Challenges = cmp.Or(l.Challenges, 10_000)
	l.Fragments = cmp.Or(l.Fragments, 4096)
	l.UDPRate = cmp.Or(l.UDPRate, 500)
	l.UDPMessageBytes = cmp.Or(l.UDPMessageBytes, 8<<10)
	l.MinDHBits = cmp.Or(l.MinDHBits, handle.MinDHBits)
	l.MaxDHBits = cmp.Or(l.MaxDHBits, handle.MaxDHBits)
	l.RequestTimeout = cmp.Or(l.RequestTimeout, 10*time.Second)
	l.StallTimeout = cmp.Or(l.StallTimeout, 2*time.Minute)
	l.AnswerTimeout = cmp.Or(l.AnswerTimeout, time.Minute)
	l.SessionTimeout = cmp.Or(l.SessionTimeout, 24*time.Hour)
	return l
}

// Server serves the handles of one store. Sessions and challenges live in its
// memory, so servers that share a store are each a site of their own.
type Server struct {
	opts   Options
	limits Limits
	store  handle.Store
	site   atomic.Pointer[handle.Site]

	// Anyone can open a session, so a flood of them must not push out those that have authenticated.
	newSessions, provenSessions *table[uint32, *session]
	challenges                  *table[uint32, *challenges]
	fragments                   *table[fragmentKey, *wire.Assembly]
	assembling                  sync.Mutex // guards the assemblies in fragments
	connections, slowDatagrams  *gate
	largeRequests               *gate
	udpRate                     *rateLimit
	turns                       *turns

	ctx    context.Context // of all requests; ends when Shutdown gives up
	cancel context.CancelFunc
	quit   context.Context // ends when Shutdown starts
	stop   context.CancelFunc
	mu     sync.Mutex // orders additions to busy against Shutdown
	busy   sync.WaitGroup
}

const (
	maxSlowDatagrams     = 512
	maxLargeRequestBytes = 64 << 20 // being read or served, over all connections
)

// New returns a server that is not listening yet.
func New(opts Options) (*Server, error) {
	if opts.Store == nil || opts.Site == nil || opts.Key == nil {
		return nil, errors.New("a handle server needs a store, a site and a key")
	}
	if opts.Resolver == nil {
		opts.Resolver = resolver.New(resolver.Options{Local: opts.Store})
	}
	if opts.Observe == nil {
		opts.Observe = func(wire.Opcode, wire.Code) {}
	}
	l := opts.Limits.filled()
	if min(l.MessageBytes, l.Values, l.HandleBytes, l.Recursion, l.Connections, l.SourceConnections, l.Sessions, l.Challenges, l.Fragments, l.UDPMessageBytes) < 0 ||
		min(l.RequestTimeout, l.StallTimeout, l.AnswerTimeout, l.SessionTimeout) < 0 {
		return nil, errors.New("of a handle server's limits, only the UDP rate may be negative")
	}
	largeBytes := max(maxLargeRequestBytes, 8*l.MessageBytes)
	s := &Server{
		opts: opts, limits: l, store: opts.Store,
		newSessions:    newTable[uint32, *session](l.Sessions),
		provenSessions: newTable[uint32, *session](l.Sessions),
		challenges:     newTable[uint32, *challenges](l.Challenges),
		fragments:      newTable[fragmentKey, *wire.Assembly](l.Fragments),
		connections:    newGate("connections", l.Connections, l.SourceConnections, l.LimitLoopback),
		slowDatagrams:  newGate("UDP requests in progress", maxSlowDatagrams, l.SourceConnections, l.LimitLoopback),
		largeRequests:  newGate("bytes of requests in progress", largeBytes, largeBytes/8, l.LimitLoopback),
		udpRate:        newRateLimit(l.UDPRate, l.LimitLoopback),
		turns:          &turns{limitLoopback: l.LimitLoopback, seed: maphash.MakeSeed()},
	}
	s.SetSite(opts.Site)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.quit, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Site returns the site that the server reports. Do not modify it.
func (s *Server) Site() *handle.Site { return s.site.Load() }

// SetSite changes the site that the server reports.
func (s *Server) SetSite(site *handle.Site) { s.site.Store(site) }

// Shutdown stops taking requests and waits for those in progress. If ctx ends
// first, it cuts them off. The Serve methods return nil.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	defer s.cancel()
	idle := make(chan struct{})
	go func() {
		s.busy.Wait()
		close(idle)
	}()
	select {
	case <-idle:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("handle requests were still in progress: %w", ctx.Err())
	}
}

// enter registers work for Shutdown to wait for, unless that has begun.
func (s *Server) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.quit.Err() != nil {
		return false
	}
	s.busy.Add(1)
	return true
}

// closeWith closes c when ctx ends, or else when the result is called.
func closeWith(ctx context.Context, c io.Closer) func() {
	stop := context.AfterFunc(ctx, func() { c.Close() })
	return func() {
		stop()
		c.Close()
	}
}
