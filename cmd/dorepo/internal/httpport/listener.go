package httpport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// maxRefusals bounds the connections that are being told of the limit.
const maxRefusals = 64

// listener hands on each connection once its first byte has shown whether it is TLS.
type listener struct {
	net.Listener
	opts     *Options
	ready    chan net.Conn
	refusals chan struct{}
	ctx      context.Context
	stop     context.CancelFunc

	mu       sync.Mutex
	total    int
	bySource map[netip.Addr]int
}

func newListener(inner net.Listener, opts *Options) *listener {
	l := &listener{Listener: inner, opts: opts, ready: make(chan net.Conn), refusals: make(chan struct{}, maxRefusals), bySource: map[netip.Addr]int{}}
	l.ctx, l.stop = context.WithCancel(context.Background())
	go l.acceptAll()
	return l
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.ready:
		return c, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.stop()
	return l.Listener.Close()
}

func (l *listener) acceptAll() {
	defer l.stop()
	for {
		raw, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			l.opts.Log.Warn().Err(err).Msg("HTTP cannot accept a connection")
			time.Sleep(time.Second / 4) // out of descriptors, most likely
			continue
		}
		if release, err := l.admit(raw); err != nil {
			l.refuse(raw, err)
		} else {
			go l.sort(&conn{Conn: raw, timeout: l.opts.Limits.ProgressTimeout, release: sync.OnceFunc(release)})
		}
	}
}

// admit keeps a quarter of the connections from any one source, unless it speaks for many.
func (l *listener) admit(raw net.Conn) (release func(), err error) {
	source := addressOf(raw.RemoteAddr().String())
	limit := l.opts.Limits.Connections
	share := limit - limit/4
	if source.IsLoopback() || contains(l.opts.Proxies, source) {
		share = limit
	}
	if network, err := source.Prefix(64); err == nil {
		source = network.Addr() // one host may own a whole IPv6 /64
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total >= limit {
		return nil, fmt.Errorf("the server is at its limit of %d HTTP connections", limit)
	}
	if l.bySource[source] >= share {
		return nil, fmt.Errorf("your address is at its limit of %d HTTP connections", share)
	}
	l.total++
	l.bySource[source]++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.total--
		if l.bySource[source]--; l.bySource[source] == 0 {
			delete(l.bySource, source)
		}
	}, nil
}

// refuse answers in the protocol that the peer speaks, within a second.
func (l *listener) refuse(raw net.Conn, reason error) {
	select {
	case l.refusals <- struct{}{}:
	default:
		raw.Close()
		return
	}
	go func() {
		defer func() { <-l.refusals }()
		defer raw.Close()
		c := &conn{Conn: raw, release: func() {}}
		if c.SetDeadline(time.Now().Add(time.Second)) != nil {
			return
		}
		peer, err := l.sniff(c)
		if err != nil {
			return
		}
		// A client distrusts an answer that comes before its request.
		if _, err := peer.Read(make([]byte, 1024)); err != nil {
			return
		}
		text := reason.Error() + "\n"
		fmt.Fprintf(peer, "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 5\r\nContent-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s", len(text), text)
		_, _ = io.Copy(io.Discard, peer) // closing on unread input would reset the connection, and lose the answer
	}()
}

func (l *listener) sort(c *conn) {
	keep := context.AfterFunc(l.ctx, func() { c.Close() })
	_ = c.SetReadDeadline(time.Now().Add(l.opts.Limits.HeaderTimeout)) // if the connection is closed, the read says so
	peer, err := l.sniff(c)
	if !keep() || err != nil {
		c.Close()
		return
	}
	select {
	case l.ready <- peer:
	case <-l.ctx.Done():
		c.Close()
	}
}

func (l *listener) sniff(c *conn) (net.Conn, error) {
	const tlsHandshakeRecord = 0x16
	first := make([]byte, 1)
	if _, err := io.ReadFull(c.Conn, first); err != nil {
		return nil, err
	}
	if c.unread = first; first[0] == tlsHandshakeRecord {
		return tls.Server(c, l.opts.TLS), nil
	}
	return c, nil
}

// conn puts its first byte back, and fails a write that stops moving.
type conn struct {
	net.Conn
	unread  []byte
	timeout time.Duration
	release func()
	// fixed is set while the connection's user has a write deadline of its own.
	fixed atomic.Bool
}

func (c *conn) Read(p []byte) (int, error) {
	if len(c.unread) > 0 {
		n := copy(p, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	return c.Conn.Read(p)
}

func (c *conn) Write(p []byte) (written int, err error) {
	if c.fixed.Load() {
		return c.Conn.Write(p)
	}
	for {
		if err := c.Conn.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:])
		if written += n; n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.fixed.Store(!t.IsZero())
	return c.Conn.SetWriteDeadline(t)
}

func (c *conn) SetDeadline(t time.Time) error {
	c.fixed.Store(!t.IsZero())
	return c.Conn.SetDeadline(t)
}

// CloseWrite lets net/http deliver a refusal while the client is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(*net.TCPConn); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *conn) resetOnClose(reset bool) {
	linger := -1
	if reset {
		linger = 0
	}
	if socket, ok := c.Conn.(*net.TCPConn); ok {
		_ = socket.SetLinger(linger) // it fails only if the connection has ended
	}
}

func (c *conn) Close() error {
	c.release()
	return c.Conn.Close()
}
