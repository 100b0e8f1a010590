package dop

import (
	"cmp"
	"context"
	"errors"
	"math"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
)

// maxStreams is how many operations a client runs on one connection.
const maxStreams = 256

// ErrBusy says that a connection cannot take another operation: it is full, retired or closed.
var ErrBusy = errors.New("the connection takes no more operations")

// Conn is a client's connection to one server. It is safe for concurrent use.
type Conn struct {
	link
	repository string
	auth       Authenticator
	caller     string
	capacity   int
	maxRequest int64 // bytes, or 0 if the server did not say
	proving    atomic.Int32
	declined   atomic.Pointer[error] // why the last challenge got no proof

	mu          sync.Mutex // guards the rest
	streams     int
	lastChannel uint32
	retired     bool
}

// Start begins an operation, which ends when ctx does. Nothing is sent until
// the stream is flushed, so a small input can travel with the request.
func (c *Conn) Start(ctx context.Context, request Request) (*Stream, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	line := append(make([]byte, 0, 256), "do:"...)
	line = Pair{"callerid", c.caller}.append(line)
	line = Pairs{{"objectid", request.Object}, {"operationid", request.Operation}}.appendEach(line, "")
	line = append(request.Params.appendEach(line, "params."), '\n')
	if c.maxRequest > 0 && int64(len(line)) > c.maxRequest {
		return nil, errMessageTooLong(int(c.maxRequest))
	}
	s, err := c.open(ctx)
	if err != nil {
		return nil, err
	}

	// Servers handle chunks in order, so there is no need to wait for the answer.
	open := strconv.AppendUint(append(make([]byte, 0, 64), "openchannel:channelid="...), uint64(s.id), 10)
	if !c.extended {
		open = strconv.AppendUint(append(open, "&"+requestIDKey+"=o"...), uint64(s.id), 10)
	}
	c.mux.Queue(0, append(open, '\n'))
	_, _ = s.channel.Write(line) // a failure shows when the status is read
	if ctx.Done() != nil {
		s.unwatch = context.AfterFunc(ctx, func() { s.close(context.Cause(ctx)) })
	}
	return s, nil
}

func (c *Conn) open(ctx context.Context) (*Stream, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.retired = c.retired || c.lastChannel == math.MaxInt32
	if c.retired || c.streams >= c.capacity {
		c.closeIfDone()
		return nil, ErrBusy
	}
	c.lastChannel++
	channel, err := c.mux.Open(c.lastChannel, nil)
	if err != nil {
		c.retired = true
		return nil, ErrBusy
	}
	c.streams++
	return &Stream{ctx: ctx, conn: c, id: c.lastChannel, channel: channel}, nil
}

func (c *Conn) streamEnded() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.streams--
	c.closeIfDone()
}

// Retire closes the connection once the operations in progress have ended.
func (c *Conn) Retire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.retired = true
	c.closeIfDone()
}

func (c *Conn) closeIfDone() {
	if c.retired && c.streams == 0 {
		c.Close()
	}
}

// Close drops the connection, and fails the operations in progress.
func (c *Conn) Close() error {
	c.mux.Fail(Errorf(ErrNetwork, "the client has closed the connection"))
	return nil
}

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Err returns why the connection ended, or nil while it lasts.
func (c *Conn) Err() error { return channelError(c.mux.Err()) }

func (c *Conn) read() {
	var err error
	for err == nil {
		err = c.mux.ReadChunk()
	}
	c.mux.Fail(err)
	close(c.done)
}

func (c *Conn) control(m Message) error {
	switch id, hasID := m.Lookup(requestIDKey); {
	case m.Is("authenticate"):
		return c.answerChallenge(m)
	case m.Is("abort"):
		c.mux.Abort(channelID(m), m.reportedError())
	case m.Is("goodbye"):
		return unstarted(ErrNetwork, errors.New("the server has closed the connection"))
	case m.Err() != nil && !hasID: // the server is about to hang up
		return m.Err()
	case m.Err() != nil && strings.HasPrefix(id, "o"):
		channel, _ := strconv.ParseUint(id[1:], 10, 32)
		c.mux.Abort(uint32(channel), m.Err())
	default:
		c.answerUnknown(m)
	}
	return nil
}

// answerChallenge proves the caller's identity, off the reading goroutine
// because a relay waits for someone else.
func (c *Conn) answerChallenge(m Message) error {
	nonce, err := m.Bytes("nonce")
	c.mu.Lock()
	asked := c.lastChannel > 0 // until then the server may not have proved itself
	c.mu.Unlock()
	if encrypt, _ := m.Bool("setup_encryption", false); encrypt || !asked || err != nil || c.auth == nil {
		c.answer(m, errorPairs(Errorf(ErrProtocol, "unexpected challenge")))
		return nil
	}
	if c.proving.Add(1) > 2*maxStreams {
		return Errorf(ErrProtocol, "the server has passed the limit of %d challenges at once", 2*maxStreams)
	}
	go func() {
		defer c.proving.Add(-1)
		ctx, cancel := context.WithTimeout(context.Background(), DefaultLimits().HandshakeTimeout)
		defer cancel()
		answer, err := c.auth.Prove(ctx, Challenge{From: c.repository, Nonce: nonce, Digest: cmp.Or(m.Get("digest_alg"), "sha1")})
		if err != nil {
			c.declined.Store(&err)
			answer = errorPairs(Errorf(ErrDenied, "no proof"))
		}
		c.answer(m, answer)
	}()
	return nil
}
