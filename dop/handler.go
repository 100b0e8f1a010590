package dop

import (
	"context"
	"net/netip"
)

// Handler performs operations.
type Handler interface {
	// ServeDOP performs one operation, for a caller whose identity is proven.
	// It must not use call after it returns, but may leave a goroutine in Read
	// or WriteTo, which then fails.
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
