package server

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

const (
	// maxDatagramBytes takes the requests of clients that do not fragment at 512.
	maxDatagramBytes = 4096
	// slowCost is what a request that is signed or authenticated counts against Limits.UDPRate.
	slowCost = 5
)

// ServeUDP answers datagrams until Shutdown, and closes the socket.
func (s *Server) ServeUDP(conn *net.UDPConn) error {
	defer closeWith(s.ctx, conn)()
	if !s.enter() {
		return nil
	}
	defer s.busy.Done()
	_ = conn.SetReadBuffer(1 << 20) // rides out bursts; the system may allow less

	var slow sync.WaitGroup
	defer slow.Wait() // they answer through conn
	readers, ctx := errgroup.WithContext(s.quit)
	context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) }) // fails only once closed
	// Several, so that one that waits for the store does not stop the port.
	for range min(max(runtime.GOMAXPROCS(0), 2), 16) {
		readers.Go(func() error {
			r := udpReader{server: s, conn: conn, batch: newBatch(conn), slow: &slow}
			return r.run(ctx)
		})
	}
	return readers.Wait()
}

// udpReader answers plain resolutions itself, a batch at a time and with reused
// buffers. Whatever signs, authenticates or forwards gets a goroutine.
type udpReader struct {
	server *Server
	conn   *net.UDPConn
	batch  *batch
	slow   *sync.WaitGroup
	call   call
}

func (r *udpReader) run(ctx context.Context) error {
	for {
		err := r.batch.exchange(r.receive)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		case err != nil: // on Windows, an oversized datagram or an earlier reply's failure
			r.server.opts.Log.Debug().Err(err).Msg("handle datagram not read")
		}
	}
}

func (r *udpReader) receive(datagram []byte, from netip.AddrPort) {
	s, source := r.server, sourceOf(from.Addr())
	e, payload, err := wire.ParseEnvelope(datagram)
	// What is not even an envelope gets no reply, or any datagram could be reflected.
	if err != nil || e.Version>>8 != wire.Current>>8 {
		s.opts.Observe(0, wire.CodeProtocolError)
		return
	}
	if !s.udpRate.allow(source, 1) {
		s.opts.Observe(0, wire.CodeBusy)
		return
	}
	c := &r.call
	*c = call{ctx: s.ctx, peer: r, via: handle.UDP, source: source, inline: true, body: c.body, encoded: c.encoded}
	if err = e.Check(s.limits.MessageBytes); err == nil && int(e.Length) > s.limits.UDPMessageBytes {
		err = s.errTooLongForUDP()
	}
	if err != nil {
		if e.Sequence == 0 {
			s.turnAway(c, e, err)
		}
		return
	}
	if e.Whole(payload) {
		payload = payload[:e.Length]
	} else if payload = s.assemble(e, payload, from); payload == nil {
		return
	}
	if quick(e, payload) && s.serve(c, e, payload) {
		return
	}
	if !s.udpRate.allow(source, slowCost-1) {
		s.opts.Observe(0, wire.CodeBusy)
	} else if err := s.slowDatagrams.enter(source, 1); err != nil {
		s.turnAway(c, e, err)
	} else {
		r.serveSlowly(e, bytes.Clone(payload), from)
	}
}

// errTooLongForUDP has the code that makes clients try their next interface.
func (s *Server) errTooLongForUDP() error {
	return wire.Errorf(wire.CodeError, "the message is over the limit of %d bytes for UDP; use TCP", s.limits.UDPMessageBytes)
}

func quick(e wire.Envelope, payload []byte) bool {
	m, _ := wire.Parse(e, payload)
	return m.Op == wire.OpResolve && e.Session == 0 && !e.Encrypted && !m.Flags.Has(wire.Certify)
}

func (r *udpReader) serveSlowly(e wire.Envelope, payload []byte, from netip.AddrPort) {
	s, source := r.server, sourceOf(from.Addr())
	r.slow.Go(func() {
		defer s.slowDatagrams.leave(source, 1)
		s.serve(&call{ctx: s.ctx, peer: udpPeer{s, r.conn, from}, via: handle.UDP, source: source}, e, payload)
	})
}

// send queues a response to the datagram that is being received.
func (r *udpReader) send(encoded []byte, _ bool) error {
	if r.server.mayReply(r.call.source, encoded) {
		r.batch.reply(encoded)
	}
	return nil
}

// mayReply charges for a response's datagrams after the first, which its request paid for.
func (s *Server) mayReply(source netip.Addr, encoded []byte) bool {
	return len(encoded) <= wire.DatagramBytes || s.udpRate.allow(source, len(encoded)/wire.DatagramBytes)
}

type udpPeer struct {
	server *Server
	conn   *net.UDPConn
	to     netip.AddrPort
}

func (p udpPeer) send(encoded []byte, _ bool) error {
	if !p.server.mayReply(sourceOf(p.to.Addr()), encoded) {
		return nil
	}
	return writeDatagrams(p.conn, wire.AppendDatagrams(nil, encoded), p.to)
}

func writeDatagrams(conn *net.UDPConn, datagrams []byte, to netip.AddrPort) error {
	for datagram := range slices.Chunk(datagrams, wire.DatagramBytes) {
		if _, err := conn.WriteToUDPAddrPort(datagram, to); err != nil {
			return err
		}
	}
	return nil
}

type fragmentKey struct {
	from      netip.AddrPort
	requestID uint32
}

// assemble returns a request's payload once this datagram completes it.
func (s *Server) assemble(e wire.Envelope, fragment []byte, from netip.AddrPort) []byte {
	key := fragmentKey{from, e.RequestID}
	s.assembling.Lock()
	defer s.assembling.Unlock()
	assembly, ok := s.fragments.get(key)
	if !ok {
		assembly = new(wire.Assembly)
		s.fragments.put(key, assembly, sourceOf(from.Addr()), weigh(int(e.Length)), s.limits.RequestTimeout)
	}
	payload, complete := assembly.Add(e, fragment)
	if complete {
		s.fragments.remove(key)
	}
	return payload
}
