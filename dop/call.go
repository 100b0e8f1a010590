package dop

import (
	"context"
	"errors"
	"io"
	"net/netip"
)

// Handler performs operations.
type Handler interface {
	// ServeDOP performs one operation, for a caller whose identity is proven.
	// It must not use call after it returns.
	//
	// A nil return sends the success line, unless that or any output was sent.
	// An [Error] is sent with its code; any other error, or a panic, is logged
	// and sent as [ErrInternal]. Once output has begun, a failure aborts the
	// channel, or drops the connection of a client that knows no abort, so that
	// partial output never passes for the whole.
	//
	// ctx ends when the connection does, when the caller aborts, and when it
	// stops reading after the success line. Only a Read or Write that waits for
	// the caller can time out, so a handler may wait as long as it likes.
	ServeDOP(ctx context.Context, call *Call) error
}

// HandlerFunc makes a function a [Handler].
type HandlerFunc func(ctx context.Context, call *Call) error

// ServeDOP calls f.
func (f HandlerFunc) ServeDOP(ctx context.Context, call *Call) error { return f(ctx, call) }

// Request names an operation and its target.
type Request struct {
	Object    string
	Operation string
	Params    Pairs // without the "params." of the wire
}

// Caller is who invoked an operation.
type Caller struct {
	ID      string   // proven, or exactly AnonymousID
	Issuers []string // who delegated their rights to ID, by certificates that are valid now; read-only
	Address netip.AddrPort
	TLS     bool
}

// Anonymous reports whether the caller has no identity.
func (c Caller) Anonymous() bool { return c.ID == AnonymousID }

// Challenge asks for proof of an identity.
type Challenge struct {
	From   string // who asks, by its own account
	Nonce  []byte
	Digest string // for a secret key: "sha1" or "md5"
}

// Authenticator proves an identity. It is safe for concurrent use.
type Authenticator interface {
	ID() string
	// Prove returns the pairs of the authentication response, certificates included.
	Prove(ctx context.Context, challenge Challenge) (Pairs, error)
}

// Call is one operation in progress. It is the reader of the operation's input
// and the writer of its output; one goroutine may read while another writes.
// Output is buffered, so a small operation costs a single socket write.
type Call struct {
	Request
	Caller Caller
}

var errPending = errors.New("dop: the server is not wired yet")

// Succeed sends the success line, with any extra pairs. It is the first status
// line, or the second after Pending.
func (c *Call) Succeed(extra ...Pair) error { return errPending }

// Pending tells the caller to send its input. The first Read does so by itself.
func (c *Call) Pending() error { return errPending }

// Read reads input. It returns io.EOF only if the caller ended its input
// cleanly, and otherwise an [ErrNetwork] that wraps neither EOF error.
func (c *Call) Read(p []byte) (int, error) { return 0, errPending }

// WriteTo copies the rest of the input to w, straight from the connection's buffers.
func (c *Call) WriteTo(w io.Writer) (int64, error) { return 0, errPending }

// Write writes output, after a success line if no status line was sent yet.
// After Pending it adds none, which lets a forwarder pass on another server's.
func (c *Call) Write(p []byte) (int, error) { return 0, errPending }

// ReadFrom copies r to the output, straight into the connection's buffers.
// Like Write, it does not flush.
func (c *Call) ReadFrom(r io.Reader) (int64, error) { return 0, errPending }

// Send writes m as a line of output.
func (c *Call) Send(m Message) error { return errPending }

// Flush sends buffered output now. Call it before a long wait.
func (c *Call) Flush() error { return errPending }

// Record copies all later input and output, status lines included, to the two
// writers, whose errors it ignores. Nothing is copied after ServeDOP returns.
func (c *Call) Record(input, output io.Writer) {}

// Transferred returns the bytes of input and output so far, without status lines.
func (c *Call) Transferred() (input, output int64) { return 0, 0 }

// Draining is closed when the server begins to shut down. A long poll should then return nil.
func (c *Call) Draining() <-chan struct{} { return nil }

// Recheck brings Caller up to date, and fails if its key has been removed. A
// long poll should call it before it discloses more.
func (c *Call) Recheck(ctx context.Context) error { return errPending }

// Relay returns an Authenticator that has the caller answer another server's
// challenges, for as long as this call lasts. It refuses nonces that this
// server issued or that could be anything but a DOP challenge. A connection
// that it has authenticated must serve no other caller.
func (c *Call) Relay() Authenticator { return nil }
