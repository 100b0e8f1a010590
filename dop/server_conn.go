package dop

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/mux"
)

// farewell is how long a client gets to read why its connection is ending.
const farewell = 2 * time.Second

// serverConn is the server's end of one connection.
type serverConn struct {
	link
	server  *Server
	raw     net.Conn
	address netip.AddrPort
	origin  netip.Prefix
	source  *source

	// The reading goroutine sets these before the first call starts.
	refusal        error // if set, the answer to everything
	tls, encrypted bool
	used           bool // a channel has been opened
	challenges     int  // how many the client has sent

	running sync.WaitGroup

	mu         sync.Mutex // guards the rest, and the setting of link.mux
	calls      int
	draining   bool
	identities map[string]*identity
}

func newServerConn(s *Server, conn net.Conn) *serverConn {
	c := &serverConn{server: s, raw: conn}
	c.link = link{maxMessage: s.options.MaxMessage, onRequest: c.control, done: make(chan struct{})}
	if address, err := netip.ParseAddrPort(conn.RemoteAddr().String()); err == nil {
		c.address = netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
		c.origin, _ = c.address.Addr().Prefix(min(c.address.Addr().BitLen(), 64))
	}
	return c
}

// serve reads the connection until it ends, and waits for its calls.
func (c *serverConn) serve() {
	log := &c.server.options.Logger
	err := error(ErrInternal)
	defer func() {
		if p := recover(); p != nil {
			log.Error().Interface("panic", p).Bytes("stack", debug.Stack()).Msg("a DOP connection panicked")
		}
		if c.mux != nil {
			c.mux.Fail(Errorf(ErrNetwork, "%w", err))
		}
		c.raw.Close()
		close(c.done)
		c.running.Wait()
	}()

	if err = c.handshake(); err != nil {
		log.Debug().Err(err).Stringer("address", c.address).Msg("DOP handshake failed")
		c.discardInput()
		return
	}
	for err == nil {
		err = c.mux.ReadChunk()
	}
	if c.logEnd(err); errors.Is(err, mux.ErrConnectionLost) {
		return
	}
	c.post(Message{"response", errorPairs(channelError(err))})
	c.mux.Shutdown()
	c.discardInput()
}

// logEnd says why the connection ends, given the error that ended its reading.
// A client that leaves is no news: an operation that it cuts off logs that itself.
func (c *serverConn) logEnd(err error) {
	c.mu.Lock()
	calls, draining := c.calls, c.draining
	c.mu.Unlock()
	level, what := zerolog.DebugLevel, "the client left"
	switch failure := c.mux.Err(); {
	case failure != nil: // of which the reader saw only the closed socket
		level, what, err = zerolog.WarnLevel, "it broke, or was dropped", failure
	case c.refusal != nil:
		level, what, err = zerolog.InfoLevel, "it was refused", c.refusal
	case !errors.Is(err, mux.ErrConnectionLost):
		level, what = zerolog.WarnLevel, "the client sent a bad message"
	case calls == 0 && draining:
		what = "it was idle, or the server is stopping"
	}
	c.server.options.Logger.WithLevel(level).Err(err).Stringer("address", c.address).Int("operations", calls).Msg("a DOP connection ended: " + what)
}

// discardInput reads on for a moment, since closing with unread input could
// destroy the error that was just sent.
func (c *serverConn) discardInput() {
	if c.mux == nil {
		_ = (&socket{Conn: c.raw}).CloseWrite()
	}
	if c.raw.SetReadDeadline(time.Now().Add(farewell)) == nil {
		_, _ = io.CopyN(io.Discard, c.raw, 16<<20)
	}
}

// handshake sets up TLS if the client starts it, and answers the init line.
func (c *serverConn) handshake() error {
	options := &c.server.options
	timeout := options.HandshakeTimeout
	if c.refusal != nil {
		timeout = min(timeout, farewell)
	}
	raw := &socket{Conn: c.raw, unread: make([]byte, 1)}
	if err := raw.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	if _, err := io.ReadFull(c.raw, raw.unread); err != nil {
		return err
	}
	conn := net.Conn(raw)
	if c.tls = raw.unread[0] == tlsHandshakeRecord; c.tls {
		if c.server.tls == nil {
			return errors.New("TLS needs an RSA repository key")
		}
		conn = tlsSocket{tls.Server(raw, c.server.tls), raw}
	} else if options.RequireTLS {
		c.refusal = Errorf(ErrDenied, "this server requires TLS; with CNRI's client, set do.prefer_ssl=true")
	}

	reader := bufio.NewReaderSize(conn, maxInitLine)
	answer, err := c.negotiate(reader)
	if err != nil && CodeOf(err) == 0 {
		return err
	}
	deadline := time.Time{}
	if refusal := errors.Join(err, c.refusal); refusal != nil {
		answer = errorPairs(refusal)
		answer[0].Value = "ERROR"
		// CNRI's client ignores this status, so a refusal is repeated to its next request.
		deadline = time.Now().Add(farewell)
	}
	_, writeErr := conn.Write(Message{"response", answer}.Append(nil))
	if err := errors.Join(err, writeErr, raw.SetDeadline(deadline)); err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.mux = mux.New(conn, reader, mux.Config{
		Control: c.receive, AppendSignal: appendSignal, SendBlock: c.minor >= 1, BlockGap: c.blockGap(),
		MaxChunk: options.MaxChunk, MaxChannels: options.MaxChannels,
		MaxBuffered: options.MaxConnectionBuffer, Budget: &c.server.budget,
		Timeout: options.ProgressTimeout, Idle: c.drain, IdleTimeout: options.IdleTimeout,
	})
	return nil
}

// blockGap spares CNRI's client a race of its own: if a block arrives just as
// its writer wakes from an unblock, it takes that for a timeout and hangs up.
func (c *serverConn) blockGap() time.Duration {
	if c.extended {
		return 0
	}
	return time.Second / 4
}

// negotiate reads the init line and returns the answer.
func (c *serverConn) negotiate(reader *bufio.Reader) (Pairs, error) {
	init, err := readMessage(reader, min(maxInitLine, c.maxMessage))
	if err != nil {
		return nil, err
	}
	if protocol := init.Get("protocol"); !init.Is("init") || !strings.EqualFold(protocol, "dop") {
		return nil, Errorf(ErrProtocol, "unknown protocol %.40q: this port speaks DOP, which starts with an init message", protocol)
	}
	major, majorErr := init.Int("protocol_major_version", 1)
	minor, minorErr := init.Int("protocol_minor_version", 0)
	if majorErr != nil || minorErr != nil || major < 1 || minor < 0 {
		return nil, Errorf(ErrProtocol, "unknown protocol version; this server speaks 1.0 to 1.%d", latestMinor)
	}
	if c.minor = latestMinor; major == 1 {
		c.minor = int(min(minor, latestMinor))
	}
	answer := append(NewPairs("status", "OK"), versionPairs(c.minor)...)
	if _, c.extended = init.Lookup(extension); c.extended {
		answer.Add(extension, "1")
		answer.AddInt("max_channels", int64(c.server.options.MaxChannels))
		answer.AddInt("max_message", int64(c.maxMessage))
	}
	return answer, nil
}

func (c *serverConn) control(m Message) error {
	switch {
	case m.Is("openchannel"):
		c.openChannel(m)
	case m.Is("authenticate"):
		c.proveIdentity(m)
	case m.Is("abort"):
		c.mux.Abort(channelID(m), Errorf(ErrNetwork, "the caller abandoned the operation"))
	default:
		c.answerUnknown(m)
	}
	return nil
}

func (c *serverConn) openChannel(m Message) {
	id := channelID(m)
	if id == 0 {
		c.answer(m, errorPairs(Errorf(ErrProtocol, "channelid must be a positive 32-bit integer")))
		return
	}
	if c.mux.IsOpen(id) {
		c.answer(m, errorPairs(Errorf(ErrProtocol, "channel %d is already open", id)))
		return
	}
	call, err := c.newCall(id)
	if err == nil {
		if _, call.answerQueued = m.Lookup(requestIDKey); call.answerQueued {
			c.queueAnswer(m, NewPairs("status", "success"))
		}
		c.server.start(call)
		return
	}
	// Clients use a channel without a look at the answer, so it too gets the refusal.
	c.server.refused.Add(1)
	refusal := errorPairs(err)
	refusal.AddBool("unstarted", true)
	c.queueAnswer(m, refusal)
	c.mux.Queue(id, Message{"response", refusal}.Append(nil))
	c.mux.Queue(0, appendSignal(appendSignal(nil, mux.EndOfData, id), mux.StopReading, id))
	c.mux.FlushLater()
}

func (c *serverConn) newCall(id uint32) (*Call, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refusal != nil {
		return nil, c.refusal
	}
	if c.draining {
		return nil, Errorf(ErrServer, "the server is closing this connection")
	}
	if err := c.server.reserveCall(c.source); err != nil {
		return nil, err
	}
	call := &Call{conn: c, id: id}
	call.ctx, call.cancel = context.WithCancelCause(context.Background())
	var err error
	if call.channel, err = c.mux.Open(id, call.interrupt); err != nil {
		c.server.releaseCall(c.source)
		return nil, Errorf(ErrServer, "%w", err)
	}
	c.used = true
	c.calls++
	c.running.Add(1)
	return call, nil
}

func (c *serverConn) callEnded() {
	c.server.releaseCall(c.source)
	c.mu.Lock()
	if c.calls--; c.calls == 0 && c.draining {
		c.sayGoodbye()
	}
	c.mu.Unlock()
	c.running.Done()
}

// drain closes the connection once its calls have ended, and refuses new ones.
func (c *serverConn) drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.draining = true
	if c.mux == nil {
		c.raw.Close()
	} else if c.calls == 0 {
		c.sayGoodbye()
	}
}

// sayGoodbye tells the client that whatever is still unanswered never began.
func (c *serverConn) sayGoodbye() {
	if c.extended {
		c.mux.Queue(0, NewMessage("goodbye").Append(nil))
	}
	c.mux.Shutdown()
}

// drop ends the connection at once.
func (c *serverConn) drop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.mux != nil {
		c.mux.Fail(fmt.Errorf("%w: the server could wait no longer to stop", mux.ErrConnectionLost))
	}
	c.raw.Close()
}

// proveIdentity answers the client's challenge, and starts encryption if it asks.
func (c *serverConn) proveIdentity(m Message) {
	answer, cipher, err := c.signChallenge(m)
	if err != nil {
		c.server.options.Logger.Info().Err(err).Stringer("address", c.address).Msg("refused a DOP key exchange or challenge")
		answer = errorPairs(err)
	}
	if _, ok := m.Lookup(requestIDKey); !ok {
		m.Add(requestIDKey, "") // the client cannot go on without this answer
	}
	c.answer(m, answer)
	if err == nil && cipher != nil {
		c.mux.SetCipher(cipher)
		c.encrypted = true
	}
}

func (c *serverConn) signChallenge(m Message) (answer Pairs, cipher *chunkCipher, err error) {
	const maxChallenges, maxNonce = 8, 1024
	options := &c.server.options
	nonce, nonceErr := m.Bytes("nonce")
	encrypt, err := m.Bool("setup_encryption", false)
	switch c.challenges++; {
	case c.refusal != nil:
		return nil, nil, c.refusal
	case c.challenges > maxChallenges:
		return nil, nil, Errorf(ErrProtocol, "the limit is %d challenges per connection", maxChallenges)
	case err != nil:
		return nil, nil, err
	case nonceErr != nil || len(nonce) == 0 || len(nonce) > maxNonce:
		return nil, nil, Errorf(ErrProtocol, "the nonce must be 1 to %d bytes, in hexadecimal", maxNonce)
	case encrypt && (c.encrypted || c.used):
		return nil, nil, Errorf(ErrProtocol, "encryption can be set up only once, before the first channel")
	}

	c.source.signing.Lock()
	defer c.source.signing.Unlock()
	if encrypt {
		if answer, cipher, err = acceptKeyExchange(m.Pairs, options, c.minor); err != nil {
			return nil, nil, err
		}
	}
	var proof Pairs
	if options.Secret != nil {
		proof, err = SecretAuth(options.ID, options.Secret).Prove(context.Background(), Challenge{Nonce: nonce, Digest: m.Get("digest_alg")})
	} else {
		proof, err = signNonce(options.ChallengeKey, nonce)
	}
	return append(answer, proof...), cipher, err
}
