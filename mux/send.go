package mux

import (
	"encoding/binary"
	"errors"
	"runtime"
	"slices"
	"time"
)

const (
	// Queued memory above which bulk senders, and then all senders, wait their turn.
	bulkQueueLimit  = 256 << 10
	smallQueueLimit = 512 << 10
	// Control messages cannot wait, so a peer that lets this much pile up is dropped.
	controlQueueLimit = 4 << 20
	// How long a closing connection is still read, so that no reset destroys its last output.
	linger = 2 * time.Second
)

var errNotReading = errors.New("the peer sends requests but does not read the answers")

// Queue adds a chunk to the next socket write, whether or not its channel is
// open. It never waits, so it suits control messages and the reading goroutine.
func (c *Conn) Queue(id uint32, data []byte) {
	c.mu.Lock()
	c.queueCopy(id, data)
	flooded := c.outgoing.size > controlQueueLimit
	c.mu.Unlock()
	if flooded {
		c.Fail(lost(errNotReading))
	}
}

// Flush writes what is queued, unless another goroutine is doing so. The
// reading goroutine uses FlushLater, lest both ends wait to write.
func (c *Conn) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flush()
}

// FlushLater has another goroutine write what is queued.
func (c *Conn) FlushLater() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flushLater()
}

// Shutdown sends what is queued and ends the socket's output. ReadChunk fails
// once the peer has hung up too, or after a short wait.
func (c *Conn) Shutdown() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closing {
		c.closing = true
		if !c.writing {
			c.writing = true
			go c.writeAll()
		}
	}
}

func (c *Conn) queueCopy(id uint32, data []byte) {
	if c.err != nil || c.closing {
		return
	}
	buf := c.outgoing.tail(len(data) + framing)
	if buf == nil {
		buf = newBuffer(max(len(data), largeChunk))
		c.outgoing.push(buf)
	}
	start := len(buf.data)
	buf.data = append(buf.data[:start+headerSize], data...)
	c.frame(buf, start, id)
}

func (c *Conn) queueSignal(s Signal, id uint32) {
	c.scratch = c.config.AppendSignal(c.scratch[:0], s, id)
	c.queueCopy(0, c.scratch)
}

// frame encrypts the chunk that fills buf from start on, and writes its header.
func (c *Conn) frame(buf *buffer, start int, id uint32) {
	size := len(buf.data) - start - headerSize
	if c.cipher != nil {
		size = len(c.cipher.Seal(buf.data[start+headerSize:]))
		buf.data = buf.data[:start+headerSize+size]
	}
	binary.BigEndian.PutUint32(buf.data[start:], id)
	binary.BigEndian.PutUint32(buf.data[start+4:], uint32(size))
}

// awaitRoom returns when ch may queue a chunk, or never will.
func (c *Conn) awaitRoom(ch *Channel, bulk bool) {
	if !bulk && c.outgoing.size < smallQueueLimit || len(c.senders) == 0 && c.outgoing.size < bulkQueueLimit {
		return
	}
	c.flushLater()
	c.senders = append(c.senders, ch)
	for ch.writeErr() == nil && (c.senders[0] != ch || c.outgoing.size >= bulkQueueLimit) {
		ch.changed.Wait()
	}
	place := slices.Index(c.senders, ch)
	c.senders = slices.Delete(c.senders, place, place+1)
	c.wakeSender()
}

func (c *Conn) wakeSender() {
	if len(c.senders) > 0 {
		c.senders[0].changed.Broadcast()
	}
}

// flush writes one batch on this goroutine, which spares a small operation a
// hand-off. Bulk data, and whatever others queue meanwhile, go to another.
func (c *Conn) flush() {
	if c.writing || c.outgoing.size == 0 {
		return
	}
	if len(c.outgoing.buffers[0].data) > 2*smallChunk {
		c.flushLater()
		return
	}
	c.writing = true
	if len(c.channels) > 2 {
		// Others are probably about to send: let them join this write.
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
	}
	c.writeOne()
	if c.outgoing.size > 0 || c.closing {
		go c.writeAll()
	} else {
		c.writing = false
	}
}

func (c *Conn) flushLater() {
	if !c.writing && c.outgoing.size > 0 {
		c.writing = true
		go c.writeAll()
	}
}

func (c *Conn) writeAll() {
	c.mu.Lock()
	for c.outgoing.size > 0 {
		c.writeOne()
	}
	closing := c.closing
	c.writing = closing // nothing is written after the end
	c.mu.Unlock()
	if closing {
		// Errors here surface in ReadChunk.
		_ = c.socket.SetReadDeadline(time.Now().Add(linger))
		if half, ok := c.socket.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite()
		}
	}
}

// writeOne writes the oldest buffer, with the lock released meanwhile.
func (c *Conn) writeOne() {
	buf := c.outgoing.pop()
	if buf == nil {
		return
	}
	c.wakeSender()
	c.writeWait.begin(c.watchdogNow)
	c.mu.Unlock()
	if _, err := c.socket.Write(buf.data); err != nil {
		c.Fail(lost(err))
	}
	buf.release()
	c.mu.Lock()
	c.writeWait.end()
}
