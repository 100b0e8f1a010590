package mux

import (
	"bufio"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Conn is one multiplexed connection. It has no goroutine of its own while it
// is idle: its owner calls ReadChunk in a loop, and whoever has something to
// send writes to the socket.
type Conn struct {
	config Config
	socket net.Conn
	reader *bufio.Reader
	cipher Cipher       // fixed before the first channel opens
	count  atomic.Int32 // len(channels), for reading without the lock

	mu       sync.Mutex // guards the rest, and the shared state of every channel
	err      error
	channels map[uint32]*Channel

	buffered int       // memory in the channels' input queues
	consumed sync.Cond // wakes ReadChunk when that shrinks

	outgoing bufferQueue
	writing  bool       // a goroutine is, or is about to be, writing to the socket
	senders  []*Channel // waiting for room in outgoing, in turn
	closing  bool       // end the socket's output once outgoing is empty
	scratch  []byte

	watchdog               *time.Timer
	readWait, writeWait    wait
	idleSince, watchdogNow time.Duration
}

// New multiplexes socket, which it reads through reader.
func New(socket net.Conn, reader *bufio.Reader, config Config) *Conn {
	c := &Conn{config: config, socket: socket, reader: reader, channels: map[uint32]*Channel{}}
	c.consumed.L = &c.mu
	c.startWatchdog()
	return c
}

// SetCipher protects all chunks from now on; those already queued stay as they
// are. Call it from the reading goroutine, before any channel opens.
func (c *Conn) SetCipher(cipher Cipher) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cipher = cipher
}

// Open registers a channel. It sends nothing.
//
// interrupt, if not nil, is called when the channel fails or the peer stops
// reading it. It runs under the connection's lock, and must not call back.
func (c *Conn) Open(id uint32, interrupt func(error)) (*Channel, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.err != nil:
		return nil, c.err
	case id == 0 || c.channels[id] != nil:
		return nil, ErrChannelExists
	case len(c.channels) >= c.config.MaxChannels:
		return nil, fmt.Errorf("%w: the limit is %d per connection", ErrTooManyChannels, c.config.MaxChannels)
	}
	ch := &Channel{conn: c, id: id, interrupt: interrupt}
	ch.changed.L = &c.mu
	c.channels[id] = ch
	c.count.Add(1)
	return ch, nil
}

// IsOpen reports whether a channel is registered.
func (c *Conn) IsOpen(id uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.channels[id] != nil
}

// Receive applies a signal from the peer. One for a closed channel is dropped.
func (c *Conn) Receive(id uint32, s Signal) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ch := c.channels[id]
	if ch == nil {
		return
	}
	switch s {
	case EndOfData:
		ch.peerEnded = ch.peerEnded || ch.err == nil
	case StopReading:
		ch.peerStopped = true
		ch.notify(ErrPeerStopped)
	case Block, Unblock:
		ch.blocked = s == Block
	}
	ch.changed.Broadcast()
}

// Abort fails a channel, whose reader gets what has arrived and then err.
func (c *Conn) Abort(id uint32, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ch := c.channels[id]; ch != nil {
		ch.fail(err)
	}
}

// Err returns why the connection ended, or nil while it lasts.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// Fail closes the socket at once, and fails every channel with err. Input that
// has arrived can still be read.
func (c *Conn) Fail(err error) {
	c.mu.Lock()
	if c.err != nil {
		c.mu.Unlock()
		return
	}
	c.err = err
	for _, ch := range c.channels {
		ch.fail(err)
	}
	c.outgoing.clear()
	c.consumed.Broadcast()
	if c.watchdog != nil {
		c.watchdog.Stop()
	}
	c.mu.Unlock()
	c.socket.Close()
}

// lost wraps a socket's error so that no reader can take it for the end of its data.
func lost(err error) error { return fmt.Errorf("%w: %s", ErrConnectionLost, err.Error()) }
