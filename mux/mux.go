// Package mux carries many two-way channels over one connection, as chunks of
// a channel number, a length and data. Channels can be half closed and have
// flow control, so a stalled one does not hold up the others.
//
// Channel 0 carries control messages, whose syntax belongs to the layer above:
// it parses them, calls [Conn.Open] and [Conn.Receive], and spells each [Signal].
package mux

import (
	"errors"
	"sync/atomic"
	"time"
)

// Signal is what one end of a channel tells the other.
type Signal uint8

// The signals, as their sender means them.
const (
	EndOfData   Signal = iota // no more bytes from me
	StopReading               // I have stopped reading
	Block                     // pause your writing
	Unblock                   // resume it
)

// Errors of connections and channels.
var (
	ErrClosed          = errors.New("the channel is closed")
	ErrPeerStopped     = errors.New("the peer has stopped reading")
	ErrConnectionLost  = errors.New("the connection was lost")
	ErrStalled         = errors.New("no progress")
	ErrChannelExists   = errors.New("the channel is already open")
	ErrTooManyChannels = errors.New("too many open channels")
	ErrChunkTooLong    = errors.New("a chunk is too long")
	ErrLineTooLong     = errors.New("a line is too long")
)

// Config sets up a [Conn]. The functions and the three maxima are required.
type Config struct {
	// Control receives the data of channel 0, on the goroutine that calls
	// ReadChunk. It must not keep data, nor wait for the peer.
	Control func(data []byte) error
	// AppendSignal appends the control message for a signal.
	AppendSignal func(b []byte, s Signal, channel uint32) []byte
	// SendBlock says that the peer understands Block and Unblock.
	SendBlock bool
	// BlockGap is the least time from an Unblock to the channel's next Block.
	// Meanwhile the socket is read no faster than that channel is.
	BlockGap time.Duration

	MaxChunk    int
	MaxChannels int
	// MaxBuffered is how many unread bytes stop the socket from being read.
	// Only a peer that ignores Block, or many stalled channels, reach it.
	MaxBuffered int
	// Budget, if set, lowers MaxBuffered while its connections hold too much.
	Budget *Budget

	// Timeout fails a channel, or the connection, that waits this long for the
	// peer with no progress. Zero means never.
	Timeout time.Duration
	// Idle is called when there has been no channel for IdleTimeout, if both are set.
	Idle        func()
	IdleTimeout time.Duration
}

// Budget bounds the unread bytes of a group of connections.
type Budget struct {
	Max  int64
	used atomic.Int64
}

// MaxOverhead is the most that a [Cipher] may add to a chunk.
const MaxOverhead = 64

// Cipher protects each chunk on its own, in place. It is safe for concurrent use.
type Cipher interface {
	// Seal encrypts data, whose capacity has MaxOverhead bytes to spare.
	Seal(data []byte) []byte
	// Open decrypts data, and returns a part of it.
	Open(data []byte) ([]byte, error)
}
