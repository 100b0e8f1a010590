package server

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// ServeTCP answers connections until Shutdown, and closes the listener.
func (s *Server) ServeTCP(listener net.Listener) error {
	defer closeWith(s.quit, listener)()
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			s.accept(conn)
		case s.quit.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // such as too many open files, which passes
			s.opts.Log.Warn().Err(err).Msg("handle connection not accepted")
			time.Sleep(100 * time.Millisecond)
		}
	}
}

func (s *Server) accept(conn net.Conn) {
	source := sourceOfText(conn.RemoteAddr().String())
	if err := s.connections.enter(source, 1); err != nil {
		// A new connection's buffer is empty, so this write does not wait.
		s.turnAway(&call{peer: tcpPeer{conn, time.Second}, via: handle.TCP, source: source}, wire.Envelope{Version: wire.V2Dot1}, err)
		conn.Close()
		return
	}
	if !s.enter() {
		s.connections.leave(source, 1)
		conn.Close()
		return
	}
	go func() {
		defer s.busy.Done()
		defer closeWith(s.ctx, conn)()
		defer s.connections.leave(source, 1)
		for s.serveNext(conn, source) {
		}
	}()
}

func sourceOfText(hostPort string) netip.Addr {
	address, _ := netip.ParseAddrPort(hostPort) // all that are not IP count as one source
	return sourceOf(address.Addr())
}

// serveNext answers one request, and reports whether to wait for another.
func (s *Server) serveNext(conn net.Conn, source netip.Addr) bool {
	if conn.SetReadDeadline(time.Now().Add(s.limits.RequestTimeout)) != nil {
		return false
	}
	// Shutdown does not wait for a connection that is idle.
	stop := context.AfterFunc(s.quit, func() { conn.Close() })
	e, err := wire.ReadEnvelope(conn)
	if !stop() || err != nil {
		return false
	}
	c := &call{ctx: s.ctx, peer: tcpPeer{conn, s.limits.StallTimeout}, via: handle.TCP, source: source, conn: conn}
	if !s.readAndServe(c, e, conn) {
		linger(conn)
		return false
	}
	return !c.detached && c.head.Flags.Has(wire.KeepConnection)
}

// linger lets a refusal arrive: closing with input unread would reset the connection.
func linger(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok && tcp.CloseWrite() == nil && conn.SetReadDeadline(time.Now().Add(time.Second)) == nil {
		_, _ = io.CopyN(io.Discard, conn, 4*wire.MaxMessageBytes) // however it ends, the connection closes
	}
}

// smallRequestBytes is what any connection may send without drawing on the shared allowance.
const smallRequestBytes = 4096

// readAndServe answers the message that follows e in a stream, and reports whether it read all of it.
func (s *Server) readAndServe(c *call, e wire.Envelope, r io.Reader) bool {
	err := e.Check(s.limits.MessageBytes)
	if size := int(e.Length); err == nil && size > smallRequestBytes {
		if err = s.largeRequests.enter(c.source, size); err == nil {
			defer s.largeRequests.leave(c.source, size)
		}
	}
	if err != nil {
		s.turnAway(c, e, err)
		return false
	}
	payload, err := e.ReadPayload(r)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.turnAway(c, e, wire.Errorf(wire.CodeProtocolError, "the request did not arrive within the limit of %v", s.limits.RequestTimeout))
	} else if err != nil {
		s.turnAway(c, e, wire.Errorf(wire.CodeProtocolError, "the request was cut off"))
	}
	return err == nil && s.serve(c, e, payload)
}

type tcpPeer struct {
	conn    net.Conn
	timeout time.Duration
}

func (p tcpPeer) send(encoded []byte, _ bool) error {
	if err := p.conn.SetWriteDeadline(time.Now().Add(p.timeout)); err != nil {
		return err
	}
	_, err := p.conn.Write(encoded)
	return err
}
