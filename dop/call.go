package dop

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dorepo/dorepo/mux"
)

// Call is one operation in progress. It is the reader of the operation's input
// and the writer of its output; one goroutine may read while another writes.
// Output is buffered, so a small operation costs a single socket write.
type Call struct {
	Request
	Caller Caller

	conn         *serverConn
	id           uint32
	channel      *mux.Channel
	answerQueued bool // the answer to openchannel waits to be flushed
	ctx          context.Context
	cancel       context.CancelCauseFunc

	succeeded, peerStopped atomic.Bool
	announced              atomic.Bool // a status line has been written
	in, out                meter
	reading                bool

	writeMu   sync.Mutex // guards the channel's output and the rest; the first Read writes too
	begun     bool       // there is output, or a success line
	padded    bool       // the start of a status line has been sent
	keepAlive *time.Timer
	line      []byte
}

// meter counts the bytes of one direction, and copies them for Record.
type meter struct {
	bytes     atomic.Int64
	recording atomic.Bool
	mu        sync.Mutex
	copy      io.Writer
}

func (m *meter) recordTo(w io.Writer) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.copy = w
	m.recording.Store(w != nil)
}

func (m *meter) record(p []byte) {
	if m.recording.Load() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.copy != nil {
			_, _ = m.copy.Write(p)
		}
	}
}

// Write lets a meter be one side of a tee.
func (m *meter) Write(p []byte) (int, error) {
	m.bytes.Add(int64(len(p)))
	m.record(p)
	return len(p), nil
}

var (
	successLine = []byte("response:status=success\n")
	pendingLine = []byte("response:status=pending\n")
)

// Succeed sends the success line, with any extra pairs. It is the first status
// line, or the second after Pending.
func (c *Call) Succeed(extra ...Pair) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	return c.succeed(extra)
}

func (c *Call) succeed(extra Pairs) error {
	c.begun = true
	if c.succeeded.Store(true); c.peerStopped.Load() {
		c.interrupt(mux.ErrPeerStopped)
	}
	if len(extra) == 0 {
		return c.writeStatus(successLine)
	}
	line := append(make([]byte, 0, 160), successLine[:len(successLine)-1]...)
	return c.writeStatus(append(extra.appendEach(line, ""), '\n'))
}

func (c *Call) writeStatus(line []byte) error {
	c.announced.Store(true)
	c.out.record(line)
	_, err := c.channel.Write(c.unsent(line))
	return channelError(err)
}

// Pending tells the caller to send its input. The first Read does so by itself.
func (c *Call) Pending() error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	return c.invite()
}

func (c *Call) invite() error {
	if !c.announced.Load() {
		if err := c.writeStatus(pendingLine); err != nil {
			return err
		}
	}
	if c.channel.InputEnded() {
		return nil // nobody waits for this line, so it can travel with the last
	}
	// A caller may send its input without caring for the answer.
	if err := c.channel.Flush(); !errors.Is(err, mux.ErrPeerStopped) {
		return channelError(err)
	}
	return nil
}

func (c *Call) beginInput() error {
	if c.reading {
		return nil
	}
	c.reading = true
	if !c.announced.Load() {
		c.writeMu.Lock()
	} else if !c.writeMu.TryLock() {
		return nil // the writer may be waiting for a caller that waits for us
	}
	defer c.writeMu.Unlock()
	return c.invite()
}

// Read reads input. It returns io.EOF only if the caller ended its input
// cleanly, and otherwise an [ErrNetwork] that wraps neither EOF error.
func (c *Call) Read(p []byte) (int, error) {
	if err := c.beginInput(); err != nil {
		return 0, err
	}
	n, err := c.channel.Read(p)
	_, _ = c.in.Write(p[:n])
	return n, channelError(err)
}

// WriteTo copies the rest of the input to w, straight from the connection's buffers.
func (c *Call) WriteTo(w io.Writer) (int64, error) {
	if err := c.beginInput(); err != nil {
		return 0, err
	}
	n, err := c.channel.WriteTo(io.MultiWriter(&c.in, w))
	return n, channelError(err)
}

func (c *Call) beginOutput() error {
	c.begun = true
	if c.announced.Load() {
		return nil
	}
	return c.succeed(nil)
}

// Write writes output, after a success line if no status line was sent yet.
// After Pending it adds none, which lets a forwarder pass on another server's.
func (c *Call) Write(p []byte) (int, error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	return c.write(p)
}

func (c *Call) write(p []byte) (int, error) {
	if err := c.beginOutput(); err != nil {
		return 0, err
	}
	n, err := c.channel.Write(p)
	_, _ = c.out.Write(p[:n])
	return n, channelError(err)
}

// ReadFrom copies r to the output, straight into the connection's buffers.
// Like Write, it does not flush.
func (c *Call) ReadFrom(r io.Reader) (int64, error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	if err := c.beginOutput(); err != nil {
		return 0, err
	}
	n, err := c.channel.ReadFrom(io.TeeReader(r, &c.out))
	return n, channelError(err)
}

// Send writes m as a line of output.
func (c *Call) Send(m Message) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	if c.line == nil {
		c.line = make([]byte, 0, 128)
	}
	c.line = m.Append(c.line[:0])
	_, err := c.write(c.line)
	return err
}

// Flush sends buffered output now. Call it before a long wait.
func (c *Call) Flush() error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	return channelError(c.channel.Flush())
}

// Record copies all later input and output, status lines included, to the two
// writers, whose errors it ignores. Nothing is copied after ServeDOP returns.
func (c *Call) Record(input, output io.Writer) {
	c.in.recordTo(input)
	c.out.recordTo(output)
}

// Transferred returns the bytes of input and output so far, without status lines.
func (c *Call) Transferred() (input, output int64) { return c.in.bytes.Load(), c.out.bytes.Load() }

// Draining is closed when the server begins to shut down. A long poll should then return nil.
func (c *Call) Draining() <-chan struct{} { return c.conn.server.draining }

// Recheck brings Caller up to date, and fails if its key has been removed. A
// long poll should call it before it discloses more.
func (c *Call) Recheck(ctx context.Context) error {
	caller, err := c.conn.authenticate(ctx, c.Caller.ID)
	if err == nil {
		c.Caller = caller
	}
	return err
}

// Relay returns an Authenticator that has the caller answer another server's
// challenges, for as long as this call lasts. It refuses nonces that this
// repository issued or that could be anything but a DOP challenge. A connection
// that it has authenticated must serve no other caller.
func (c *Call) Relay() Authenticator { return &relay{call: c, id: c.Caller.ID} }
