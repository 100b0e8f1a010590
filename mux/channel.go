package mux

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"time"
)

// Channel is a pair of byte streams. One goroutine may read it while another
// writes; Close is safe from any. Output is buffered until Flush.
type Channel struct {
	conn *Conn
	id   uint32

	reading *buffer // the reader's alone
	writing *buffer // the writer's alone; its data starts with room for a header
	sent    bool    // the writer has passed on some output
	bulk    bool    // the writer has filled a buffer, so it gets large ones

	// Guarded by conn.mu.
	changed     sync.Cond
	interrupt   func(error)
	input       bufferQueue
	wait        wait
	nextBlock   time.Time // the earliest that one may be sent
	err         error
	ended       bool // we sent EndOfData
	blocking    bool // we sent Block
	peerEnded   bool
	peerStopped bool
	blocked     bool
	closed      bool
	stalling    bool // a wait began after the last progress
}

// Read returns io.EOF only after the peer's EndOfData.
func (ch *Channel) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	data, err := ch.unread()
	n := copy(p, data)
	ch.consume(n)
	return n, err
}

// WriteTo copies the rest of the input to w.
func (ch *Channel) WriteTo(w io.Writer) (total int64, err error) {
	for {
		data, err := ch.unread()
		if errors.Is(err, io.EOF) {
			return total, nil
		} else if err != nil {
			return total, err
		}
		n, err := w.Write(data)
		total += int64(n)
		ch.consume(n)
		if err != nil {
			return total, err
		}
	}
}

// ReadLine returns a line of at most limit bytes with its line feed, valid
// until the next read. With io.EOF or [ErrLineTooLong] it returns the part that
// it has consumed.
func (ch *Channel) ReadLine(limit int) ([]byte, error) {
	var long []byte
	for {
		data, err := ch.unread()
		if err != nil {
			return long, err
		}
		end := bytes.IndexByte(data, '\n') + 1
		if end > 0 {
			data = data[:end]
		}
		if len(long)+len(data) > limit {
			return long, ErrLineTooLong
		}
		ch.consume(len(data))
		if end > 0 && long == nil {
			return data, nil
		}
		if long = append(long, data...); end > 0 {
			return long, nil
		}
	}
}

// InputEnded reports whether all input has arrived.
func (ch *Channel) InputEnded() bool {
	ch.conn.mu.Lock()
	defer ch.conn.mu.Unlock()
	return ch.peerEnded
}

// ReleaseInput recycles the reader's buffer if it is used up, which ends the
// life of the last line. The next read does so too.
func (ch *Channel) ReleaseInput() {
	if ch.reading != nil && len(ch.reading.data) == 0 {
		ch.reading.release()
		ch.reading = nil
	}
}

func (ch *Channel) consume(n int) {
	if n > 0 {
		ch.reading.data = ch.reading.data[n:]
	}
}

// unread waits for input, and returns some of it without consuming it.
func (ch *Channel) unread() ([]byte, error) {
	if ch.ReleaseInput(); ch.reading != nil {
		return ch.reading.data, nil
	}
	c := ch.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for ch.input.size == 0 {
		switch {
		case ch.closed:
			return nil, ch.err
		case ch.peerEnded:
			return nil, io.EOF
		case ch.err != nil:
			return nil, ch.err
		}
		ch.awaitPeer()
	}
	ch.reading = ch.input.pop()
	c.account(-len(ch.reading.memory))
	if ch.blocking && ch.input.size < unblockBelow {
		ch.blocking, ch.nextBlock = false, time.Now().Add(c.config.BlockGap)
		c.queueSignal(Unblock, ch.id)
		c.flushLater()
	}
	return ch.reading.data, nil
}

// awaitPeer waits for a change, under the watchdog's eye. Only data counts as
// progress, so a peer cannot keep a channel alive with signals.
func (ch *Channel) awaitPeer() {
	if ch.wait.waiters == 0 && !ch.stalling {
		ch.wait.since = ch.conn.watchdogNow
	}
	ch.stalling = true
	ch.wait.waiters++
	ch.changed.Wait()
	ch.wait.end()
}

// progressed restarts the time that the channel may wait.
func (ch *Channel) progressed() { ch.wait.since, ch.stalling = ch.conn.watchdogNow, false }

// Write buffers p, and sends each chunk that fills up.
func (ch *Channel) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var space []byte
		if space, err = ch.space(); err == nil {
			copied := copy(space, p[n:])
			ch.writing.data = ch.writing.data[:len(ch.writing.data)+copied]
			n += copied
		}
	}
	return n, err
}

// ReadFrom reads r straight into chunks.
func (ch *Channel) ReadFrom(r io.Reader) (total int64, err error) {
	for {
		space, err := ch.space()
		if err != nil {
			return total, err
		}
		n, err := r.Read(space)
		ch.writing.data = ch.writing.data[:len(ch.writing.data)+n]
		total += int64(n)
		if err == io.EOF { // a wrapped EOF is a failure
			return total, nil
		} else if err != nil {
			return total, err
		}
	}
}

// space returns the free part of the write buffer, which it first sends if it is full.
func (ch *Channel) space() ([]byte, error) {
	if ch.writing != nil && ch.writing.room() == MaxOverhead {
		ch.bulk = true
		if err := ch.Flush(); err != nil {
			return nil, err
		}
	}
	if ch.writing == nil {
		const maxBulkChannels = 64 // beyond it, a peer that reads nothing would pin too much
		size := smallChunk
		if ch.bulk && ch.conn.count.Load() <= maxBulkChannels {
			size = largeChunk
		}
		ch.writing = newBuffer(size)
		ch.writing.data = ch.writing.data[:headerSize]
	}
	data := ch.writing.data
	return data[len(data) : cap(data)-MaxOverhead], nil
}

// Retract drops the output if all of it is still buffered, and reports whether it was.
func (ch *Channel) Retract() bool {
	if !ch.sent && ch.writing != nil {
		ch.writing.data = ch.writing.data[:headerSize]
	}
	return !ch.sent
}

// Flush sends buffered output. It waits while the peer blocks the channel.
func (ch *Channel) Flush() error { return ch.send(false, false) }

// CloseWrite sends buffered output and then EndOfData, in one socket write.
func (ch *Channel) CloseWrite() error { return ch.send(true, false) }

// Finish is CloseWrite and Close, in one socket write. After an error other
// than [ErrPeerStopped] the channel is still open, and no EndOfData was sent.
func (ch *Channel) Finish() error { return ch.send(true, true) }

func (ch *Channel) send(end, closing bool) error {
	c, buf := ch.conn, ch.writing
	ch.writing = nil
	size := 0
	if buf != nil {
		size = len(buf.data) - headerSize
		ch.sent = ch.sent || size > 0
	}
	// A large buffer is encrypted outside the lock and queued as it is. A small
	// one is copied, to share a write with its neighbours.
	bulk := size > smallChunk
	if bulk {
		c.frame(buf, 0, ch.id)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if size > 0 {
		for ch.blocked && ch.writeErr() == nil {
			ch.awaitPeer()
		}
		c.awaitRoom(ch, bulk)
	}
	err := ch.writeErr()
	if err == nil && size > 0 {
		ch.progressed()
		if bulk {
			c.outgoing.push(buf)
			buf = nil
		} else {
			c.queueCopy(ch.id, buf.data[headerSize:])
		}
	}
	if buf != nil {
		buf.release()
	}
	if ch.err == nil {
		if end && !ch.ended {
			ch.ended = true
			c.queueSignal(EndOfData, ch.id)
		}
		if closing {
			ch.close(ErrClosed)
		}
	}
	c.flush()
	return err
}

func (ch *Channel) writeErr() error {
	switch {
	case ch.err != nil:
		return ch.err
	case ch.peerStopped:
		return ErrPeerStopped
	case ch.ended || ch.conn.closing:
		return ErrClosed
	}
	return nil
}

// Close frees the channel, drops its buffers, and makes reads and writes fail
// with cause. It never sends EndOfData: unfinished reports that the peer is
// still waiting for more, and must be told in some other way. Only the first
// Close can report that.
func (ch *Channel) Close(cause error) (unfinished bool) {
	c := ch.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if ch.closed {
		return false
	}
	ch.close(cause)
	c.flushLater()
	return !ch.ended && !ch.peerStopped && c.err == nil
}

func (ch *Channel) close(cause error) {
	c := ch.conn
	ch.closed, ch.interrupt = true, nil
	ch.fail(cause)
	if !ch.peerEnded {
		c.queueSignal(StopReading, ch.id)
		if ch.blocking { // CNRI's blocked writers wake for nothing else
			c.queueSignal(Unblock, ch.id)
		}
	}
	c.account(-ch.input.size)
	ch.input.clear()
	delete(c.channels, ch.id)
	c.count.Add(-1)
	c.idleSince = c.watchdogNow
}

func (ch *Channel) fail(err error) {
	if ch.err == nil {
		ch.err = err
		ch.notify(err)
		ch.changed.Broadcast()
	}
}

func (ch *Channel) notify(err error) {
	if ch.interrupt != nil {
		ch.interrupt(err)
	}
}
