package server

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// peer is how a transport takes responses.
type peer interface {
	// send delivers one encoded message, which it must not keep. more says that others follow.
	send(encoded []byte, more bool) error
}

// call is one request on its way through the server.
type call struct {
	ctx    context.Context
	peer   peer
	via    handle.Protocol
	source netip.Addr
	conn   net.Conn // over TCP
	inline bool     // on a UDP reader, which must not wait for the network

	request wire.Message
	who     handle.Ref // the zero Ref until authenticated
	session *session

	// What responses are made from. After a challenge, they go to the answer
	// although request is the one that was challenged.
	head   wire.Message
	digest []byte

	code     wire.Code // of the last response
	detached bool      // the connection can carry no further request

	body, encoded []byte // scratch, reused by UDP readers
}

// errSlow makes a UDP reader hand its request to a goroutine.
var errSlow = errors.New("the request has to wait")

const echoedFlags = wire.Certify | wire.Encrypt | wire.Recursive | wire.CacheCertify | wire.KeepConnection | wire.PublicOnly | wire.RequestDigest

// serve answers one message. It reports false only to an inline call, for a
// request that must be served again elsewhere.
func (s *Server) serve(c *call, e wire.Envelope, payload []byte) (served bool) {
	defer func() {
		if cause := recover(); cause != nil {
			s.opts.Log.Error().Interface("panic", cause).Bytes("stack", debug.Stack()).Msg("handle request failed")
			c.head.Flags, c.digest = 0, nil
			s.refuse(c, errInternal)
			served = true
		}
		if served {
			s.opts.Observe(c.request.Op, c.code)
		}
	}()
	err := s.admit(c, e, payload)
	if c.request.Code != 0 {
		c.code, c.detached = wire.CodeProtocolError, true
		return true // a response: answering it could set two servers talking for ever
	}
	if err == nil {
		err = s.dispatch(c)
	}
	if err == errSlow { //nolint:errorlint // never wrapped, and this is the hot path
		return false
	}
	if err != nil {
		s.refuse(c, err)
	}
	return true
}

// admit decodes the request, and checks it against its session.
func (s *Server) admit(c *call, e wire.Envelope, payload []byte) (err error) {
	if e.Session != 0 || e.Encrypted {
		err = s.admitToSession(c, e, payload)
	} else {
		c.request, err = wire.Parse(e, payload)
	}
	s.address(c)
	return err
}

// address prepares the responses to c.request.
func (s *Server) address(c *call) {
	site, request := s.Site(), &c.request
	c.head = wire.Message{
		Envelope: wire.Envelope{Version: max(request.Agreed(), wire.V2Dot0), Suggested: wire.Current, Session: request.Session, RequestID: request.RequestID},
		Op:       request.Op, Flags: request.Flags & echoedFlags, Serial: site.Serial, Recursion: request.Recursion,
		Expires: uint32(time.Now().Add(wire.Lifetime).Unix()),
	}
	if site.Primary && s.opts.ReadOnly == "" {
		c.head.Flags |= wire.Authoritative
	}
	if request.Flags.Has(wire.RequestDigest) {
		c.digest = request.Digest(c.head.Version)
	}
}

// turnAway refuses a message of which only the envelope is known.
func (s *Server) turnAway(c *call, e wire.Envelope, err error) {
	c.request = wire.Message{Envelope: e}
	s.address(c)
	s.refuse(c, err)
	s.opts.Observe(0, c.code)
}

var errInternal = &wire.Error{Code: wire.CodeError, Message: "the server failed; its log has the cause"}

func (s *Server) refuse(c *call, err error) {
	if c.detached {
		s.opts.Log.Debug().Err(err).Stringer("source", c.source).Msg("handle response not delivered")
		return
	}
	refusal, ok := errors.AsType[*wire.Error](err)
	if !ok {
		s.opts.Log.Error().Err(err).Stringer("op", c.request.Op).Msg("handle request failed")
		refusal = errInternal
	}
	_ = s.respond(c, refusal.Code, refusal.Append(c.newBody())) // the peer has gone
}

// newBody returns the start of a response's body, to be appended to.
func (c *call) newBody() []byte { return append(c.body[:0], c.digest...) }

// respond sends a response whose body came from newBody.
func (s *Server) respond(c *call, code wire.Code, body []byte) error {
	c.body = body
	m := c.head
	m.Code, m.Body = code, body
	return s.deliver(c, &m)
}

func (s *Server) deliver(c *call, m *wire.Message) error {
	c.code = m.Code
	if c.session == nil {
		m.Flags &^= wire.Encrypt
	}
	if c.via == handle.UDP && len(m.Body) > s.limits.UDPMessageBytes && m.Code != wire.CodeError {
		return s.errTooLongForUDP()
	}
	if m.Flags.Has(wire.Certify) {
		var err error
		if c.session != nil {
			c.session.key.Authenticate(m, c.session.sent.Add(1))
		} else {
			s.turns.take(c.source, func() { err = m.Sign(s.opts.Key) })
		}
		if err != nil {
			c.head.Flags &^= wire.Certify // so that the failure can be reported
			return err
		}
	}
	if m.Flags.Has(wire.Encrypt) {
		c.encoded = c.session.key.Seal(c.encoded[:0], m)
	} else {
		c.encoded = m.Append(c.encoded[:0])
	}
	err := c.peer.send(c.encoded, m.Flags.Has(wire.Continued))
	c.detached = c.detached || err != nil
	return err
}

// startStream sends a successful response, and hands over the TCP connection,
// without deadlines, for a raw stream. It is closed when the operation returns.
func (s *Server) startStream(c *call, body []byte) (net.Conn, error) {
	if c.conn == nil {
		return nil, wire.Errorf(wire.CodeUnsupported, "%v needs a TCP connection", c.request.Op)
	}
	if err := s.respond(c, wire.CodeSuccess, body); err != nil {
		return nil, err
	}
	c.detached = true
	return c.conn, c.conn.SetDeadline(time.Time{})
}
