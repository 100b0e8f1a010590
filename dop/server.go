package dop

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dorepo/dorepo/handle/throttle"
	"github.com/dorepo/dorepo/mux"
)

// Server serves DOP, and DOP inside TLS, on the same listeners.
type Server struct {
	options   Options
	tls       *tls.Config // nil with a DSA key
	directory Directory
	mark      nonceMark
	budget    mux.Budget
	guesses   *throttle.Throttle

	draining chan struct{}
	running  sync.WaitGroup // connections, each of which outlasts its calls

	// Goroutines wait here for their next call, with their stacks already grown.
	work        chan *Call
	idleWorkers atomic.Int32

	calls, accepted, refused, failedProofs atomic.Int64

	mu          sync.Mutex // guards the rest
	listeners   map[net.Listener]struct{}
	connections map[*serverConn]struct{}
	admitted    int // connections that are not being refused
	sources     map[netip.Prefix]*source
}

// source is what one address holds of the server.
type source struct {
	connections  int // guarded by Server.mu
	calls        atomic.Int64
	longRequests atomic.Int32
	signing      sync.Mutex // holds the address to one core of key arithmetic
}

// Stats counts a server's work, for metrics.
type Stats struct {
	Connections, Calls int64 // now
	Accepted           int64 // connections since the start
	Refused            int64 // connections and calls, for a limit
	FailedProofs       int64
}

// NewServer checks options and makes a server.
func NewServer(options Options) (*Server, error) {
	if err := options.complete(); err != nil {
		return nil, err
	}
	s := &Server{
		options:     options,
		directory:   withoutKey{options.Directory, options.ChallengeKey.Public()},
		mark:        newNonceMark(options.ID, options.Key),
		guesses:     throttle.New(freeFailures, 0, time.Minute),
		draining:    make(chan struct{}),
		work:        make(chan *Call),
		listeners:   map[net.Listener]struct{}{},
		connections: map[*serverConn]struct{}{},
		sources:     map[netip.Prefix]*source{},
	}
	s.budget.Max = int64(options.MaxTotalBuffer)
	if options.Key.Public().Algorithm() == "RSA" {
		var err error
		if s.tls, err = serverTLS(options.ID, options.Key); err != nil {
			return nil, fmt.Errorf("make the TLS certificate: %w", err)
		}
	}
	return s, nil
}

// Stats returns the server's counters.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{int64(s.admitted), s.calls.Load(), s.accepted.Load(), s.refused.Load(), s.failedProofs.Load()}
}

// Serve accepts connections until the server is shut down, and then returns nil. It closes listener.
func (s *Server) Serve(listener net.Listener) error {
	defer listener.Close()
	s.mu.Lock()
	s.listeners[listener] = struct{}{}
	s.mu.Unlock()
	for !s.isDraining() {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			s.accept(conn)
		case s.isDraining():
		case errors.Is(err, net.ErrClosed):
			return err
		default: // such as running out of file descriptors, which passes
			s.options.Logger.Warn().Err(err).Msg("cannot accept a DOP connection")
			time.Sleep(250 * time.Millisecond)
		}
	}
	return nil
}

// Shutdown stops accepting work and waits for the operations in progress. If
// ctx ends first, it drops their connections and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	if !s.isDraining() {
		close(s.draining)
	}
	for listener := range s.listeners {
		listener.Close()
	}
	for c := range s.connections {
		c.drain()
	}
	s.mu.Unlock()

	finished := make(chan struct{})
	go func() {
		s.running.Wait()
		close(finished)
	}()
	select {
	case <-finished:
		return nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	for c := range s.connections {
		c.drop()
	}
	s.mu.Unlock()
	select {
	case <-finished:
	case <-time.After(time.Second): // a handler is ignoring its context
	}
	return ctx.Err()
}

func (s *Server) isDraining() bool {
	select {
	case <-s.draining:
		return true
	default:
		return false
	}
}

func (s *Server) accept(conn net.Conn) {
	// Telling a client why it is refused takes a handshake, and only so many get one.
	const maxRefusals = 64
	c := newServerConn(s, conn)

	s.mu.Lock()
	defer s.mu.Unlock()
	c.source = s.sources[c.origin]
	if c.source == nil {
		c.source = &source{}
	}
	if s.admitted >= s.options.MaxConnections {
		c.refusal = Errorf(ErrServer, "the server has reached its limit of %d connections", s.options.MaxConnections)
	} else if c.source.connections >= s.options.MaxConnectionsPerAddress {
		c.refusal = Errorf(ErrServer, "this address has reached its limit of %d connections", s.options.MaxConnectionsPerAddress)
	}
	admit := c.refusal == nil
	if !admit {
		s.refused.Add(1)
	}
	if s.isDraining() || !admit && len(s.connections)-s.admitted >= maxRefusals {
		s.options.Logger.Debug().Err(c.refusal).Stringer("address", c.address).Msg("a DOP connection was closed unanswered")
		conn.Close()
		return
	}
	s.connections[c] = struct{}{}
	if admit {
		s.accepted.Add(1)
		s.admitted++
		c.source.connections++
		s.sources[c.origin] = c.source
	}
	s.running.Go(func() {
		c.serve()
		s.forget(c, admit)
	})
}

func (s *Server) forget(c *serverConn, admitted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.connections, c)
	if admitted {
		s.admitted--
		if c.source.connections--; c.source.connections == 0 {
			delete(s.sources, c.origin)
		}
	}
}

// reserveCall counts a new call, unless that would pass a limit.
func (s *Server) reserveCall(from *source) (err error) {
	all, own := s.calls.Add(1), from.calls.Add(1)
	if own > int64(s.options.MaxCallsPerAddress) {
		err = Errorf(ErrServer, "this address has reached its limit of %d operations at once", s.options.MaxCallsPerAddress)
	} else if all > int64(s.options.MaxCalls) {
		err = Errorf(ErrServer, "the server has reached its limit of %d operations at once", s.options.MaxCalls)
	}
	if err != nil {
		s.releaseCall(from)
	}
	return err
}

func (s *Server) releaseCall(from *source) {
	s.calls.Add(-1)
	from.calls.Add(-1)
}

// start runs call on a waiting goroutine, or on a new one.
func (s *Server) start(call *Call) {
	select {
	case s.work <- call:
	default:
		go s.runCalls(call)
	}
}

func (s *Server) runCalls(call *Call) {
	const maxIdleWorkers = 32
	for call != nil {
		call.run()
		call = nil
		if s.idleWorkers.Add(1) <= maxIdleWorkers {
			select {
			case call = <-s.work:
			case <-s.draining:
			}
		}
		s.idleWorkers.Add(-1)
	}
}
