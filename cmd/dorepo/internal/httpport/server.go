// Package httpport serves HTTP and HTTPS on one port, within limits that cut
// off stalled peers but never a transfer that is moving.
package httpport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"runtime/debug"
	"strings"
	"time"

	"github.com/rs/zerolog"
)

// Limits bound what peers can hold. All must be positive.
type Limits struct {
	Connections int
	HeaderBytes int

	HeaderTimeout   time.Duration // for each of the first byte, the TLS handshake and a request's header
	IdleTimeout     time.Duration // between requests
	ProgressTimeout time.Duration // for a body that does not move, either way
}

// Options configure a Server.
type Options struct {
	Handler http.Handler
	// OwnDeadline picks the requests whose handler bounds the reading of the body itself.
	OwnDeadline func(*http.Request) bool
	TLS         *tls.Config
	// Proxies may say who their client is, and whether it used HTTPS.
	Proxies []netip.Prefix
	Limits  Limits
	Log     zerolog.Logger
}

// Server speaks HTTP/1.1, where a connection's limits are also its one request's.
type Server struct {
	opts Options
	http *http.Server
}

// New returns a server that is not listening yet.
func New(opts Options) *Server {
	s := &Server{opts: opts}
	s.http = &http.Server{
		Handler: http.HandlerFunc(s.serve), Protocols: new(http.Protocols), ErrorLog: log.New(errorLog{opts.Log}, "", 0),
		ReadHeaderTimeout: opts.Limits.HeaderTimeout, IdleTimeout: opts.Limits.IdleTimeout, MaxHeaderBytes: opts.Limits.HeaderBytes,
		ConnContext: func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
	}
	s.http.Protocols.SetHTTP1(true)
	return s
}

// Serve answers connections until Shutdown, and closes the listener.
func (s *Server) Serve(inner net.Listener) error {
	if err := s.http.Serve(newListener(inner, &s.opts)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Shutdown waits for the requests in progress, and cuts them off if ctx ends first.
func (s *Server) Shutdown(ctx context.Context) error {
	err := s.http.Shutdown(ctx)
	if err != nil {
		s.http.Close()
	}
	return err
}

func (s *Server) serve(w http.ResponseWriter, original *http.Request) {
	r := new(*original)
	applyForwarding(r, s.opts.Proxies)
	defer func() {
		if cause := recover(); cause != nil {
			if err, _ := cause.(error); !errors.Is(err, http.ErrAbortHandler) {
				s.opts.Log.Error().Interface("panic", cause).Str("path", r.URL.Path).Bytes("stack", debug.Stack()).Msg("HTTP request panicked")
			}
			panic(http.ErrAbortHandler) // drops the connection, so that half a response cannot pass for whole
		}
	}()
	if r.ContentLength != 0 {
		body := &movingBody{ReadCloser: r.Body, control: http.NewResponseController(w), timeout: s.opts.Limits.ProgressTimeout}
		body.atEnd = func() { r.Trailer = original.Trailer } // one that was not announced reaches only the original
		body.renew()                                         // a body that the handler ignores is read too, to be discarded
		if s.opts.OwnDeadline == nil || !s.opts.OwnDeadline(r) {
			r.Body = body
		}
	}
	if r.ProtoAtLeast(1, 1) {
		s.opts.Handler.ServeHTTP(w, r)
	} else {
		s.serveUnframed(w, r)
	}
}

type connKey struct{}

// serveUnframed serves HTTP/1.0, as nginx speaks it by default. There the end of
// the connection may be the end of the body, so until the response is whole the
// connection is set to end in a reset, even if the process is killed.
func (s *Server) serveUnframed(w http.ResponseWriter, r *http.Request) {
	peer := r.Context().Value(connKey{})
	if secure, ok := peer.(*tls.Conn); ok {
		peer = secure.NetConn()
	}
	c, whole := peer.(*conn), false
	c.resetOnClose(true)
	defer func() {
		if whole {
			c.resetOnClose(false)
		} else {
			c.Close() // before TLS can take its leave in good order
		}
	}()
	s.opts.Handler.ServeHTTP(w, r)
	whole = true
}

// movingBody fails a read that gets nothing within the timeout.
type movingBody struct {
	io.ReadCloser
	control *http.ResponseController
	timeout time.Duration
	atEnd   func()
	ended   bool // net/http then clears the deadline, and another would cancel the request
}

func (b *movingBody) renew() {
	_ = b.control.SetReadDeadline(time.Now().Add(b.timeout)) // if the connection is closed, the read says so
}

func (b *movingBody) Read(p []byte) (int, error) {
	if !b.ended {
		b.renew()
	}
	n, err := b.ReadCloser.Read(p)
	if err != nil && !b.ended {
		b.ended = true
		b.atEnd()
	}
	return n, err
}

// errorLog takes net/http's messages.
type errorLog struct{ log zerolog.Logger }

func (l errorLog) Write(line []byte) (int, error) {
	level := zerolog.WarnLevel
	if strings.Contains(string(line), "TLS handshake error") {
		level = zerolog.DebugLevel // any stranger can cause these
	}
	l.log.WithLevel(level).Str("error", strings.TrimSpace(string(line))).Msg("HTTP")
	return len(line), nil
}
