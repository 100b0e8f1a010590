package mux

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"time"
)

const (
	// A channel's unread bytes at which the peer is told to pause, and to resume.
	blockAbove   = 1 << 20
	unblockBelow = 512 << 10
	// What a connection may buffer whatever its Budget says.
	guaranteedBuffer = 256 << 10
)

// ReadChunk reads one chunk and hands it to its channel. After an error the
// connection is of no more use: say goodbye if you like, and call Fail.
func (c *Conn) ReadChunk() error {
	header, err := c.reader.Peek(headerSize)
	if err != nil {
		return lost(err)
	}
	id, size := binary.BigEndian.Uint32(header), int64(binary.BigEndian.Uint32(header[4:]))
	if size > int64(c.config.MaxChunk) {
		return fmt.Errorf("%w: it has %d bytes, and the limit is %d", ErrChunkTooLong, size, c.config.MaxChunk)
	}
	c.discard(headerSize)

	if int(size) <= c.reader.Buffered() {
		data, _ := c.reader.Peek(int(size))
		defer c.discard(int(size))
		return c.dispatch(id, data, nil)
	}
	buf, err := c.readData(int(size))
	if err != nil {
		return lost(err)
	}
	return c.dispatch(id, buf.data, buf)
}

// discard skips bytes that are buffered, which cannot fail.
func (c *Conn) discard(n int) { _, _ = c.reader.Discard(n) }

func (c *Conn) readData(size int) (*buffer, error) {
	c.mu.Lock()
	c.readWait.begin(c.watchdogNow)
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		c.readWait.end()
		c.mu.Unlock()
	}()

	// Memory is committed as the bytes arrive, not on the header's word.
	if c.reader.Buffered() == 0 {
		if _, err := c.reader.Peek(1); err != nil {
			return nil, err
		}
	}
	buf := newBuffer(min(size, largeChunk))
	for len(buf.data) < size {
		if buf.room() == 0 {
			grown := slices.Grow(buf.data, min(size-len(buf.data), len(buf.data)))
			buf = &buffer{data: grown, memory: grown[:cap(grown)]}
		}
		n, err := io.ReadFull(c.reader, buf.data[len(buf.data):min(size, cap(buf.data))])
		if err != nil {
			return nil, err
		}
		buf.data = buf.data[:len(buf.data)+n]
	}
	return buf, nil
}

// dispatch delivers a chunk's data. It owns buf, which holds data unless it is nil.
func (c *Conn) dispatch(id uint32, data []byte, buf *buffer) (err error) {
	if c.cipher != nil {
		if data, err = c.cipher.Open(data); err != nil {
			return err
		}
	}
	kept := false
	if id == 0 {
		err = c.config.Control(data)
	} else if len(data) > 0 {
		kept, err = c.deliver(id, data, buf)
	}
	if buf != nil && !kept {
		buf.release()
	}
	return err
}

func (c *Conn) deliver(id uint32, data []byte, buf *buffer) (kept bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ch := c.channels[id]
	if ch == nil || ch.peerEnded || ch.err != nil {
		return false, c.err
	}
	before := ch.input.size
	if tail := ch.input.tail(len(data)); tail != nil && len(data) <= smallChunk {
		tail.data = append(tail.data, data...)
	} else {
		if kept = buf != nil; kept {
			buf.data = data
		} else {
			buf = newBuffer(len(data))
			buf.data = append(buf.data, data...)
		}
		ch.input.push(buf)
	}
	c.account(ch.input.size - before)
	ch.progressed()
	ch.changed.Broadcast()

	if c.awaitBlockGap(ch); ch.needsBlock() {
		ch.blocking = true
		c.queueSignal(Block, id)
		c.flushLater()
	}
	for c.overfull() && c.err == nil {
		c.readWait.begin(c.watchdogNow)
		for held := c.buffered; c.overfull() && c.buffered == held && c.err == nil; {
			c.consumed.Wait()
		}
		c.readWait.end()
	}
	return kept, c.err
}

func (ch *Channel) needsBlock() bool {
	return ch.input.size > blockAbove && !ch.blocking && ch.conn.config.SendBlock
}

// awaitBlockGap returns once the channel needs no Block, or may be sent one.
func (c *Conn) awaitBlockGap(ch *Channel) {
	for ch.needsBlock() && c.err == nil && time.Now().Before(ch.nextBlock) {
		timer := time.AfterFunc(time.Until(ch.nextBlock), func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.consumed.Broadcast()
		})
		c.consumed.Wait()
		timer.Stop()
	}
}

// account notes that the input queues grew or shrank.
func (c *Conn) account(change int) {
	c.buffered += change
	if c.config.Budget != nil {
		c.config.Budget.used.Add(int64(change))
	}
	if change < 0 {
		c.consumed.Signal()
	}
}

func (c *Conn) overfull() bool {
	budget := c.config.Budget
	return c.buffered > c.config.MaxBuffered || c.buffered > guaranteedBuffer && budget != nil && budget.used.Load() > budget.Max
}
