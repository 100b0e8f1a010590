package mux

import "sync"

const (
	headerSize = 8 // channel and length, 32 bits each
	framing    = headerSize + MaxOverhead

	// Data bytes in the two sizes of pooled buffer. A small one holds a whole small operation.
	smallChunk = 16<<10 - framing
	largeChunk = 128<<10 - framing
)

// buffer is memory that has one owner at a time. An owner may drop it unreleased.
type buffer struct {
	data   []byte // the part in use
	memory []byte
}

var smallBuffers, largeBuffers sync.Pool

// newBuffer returns an empty buffer with room for a chunk of size data bytes.
func newBuffer(size int) *buffer {
	var pooled any
	switch {
	case size <= smallChunk:
		size, pooled = smallChunk, smallBuffers.Get()
	case size <= largeChunk:
		size, pooled = largeChunk, largeBuffers.Get()
	}
	b, ok := pooled.(*buffer)
	if !ok {
		b = &buffer{memory: make([]byte, size+framing)}
	}
	b.data = b.memory[:0]
	return b
}

func (b *buffer) room() int { return cap(b.data) - len(b.data) }

func (b *buffer) release() {
	switch len(b.memory) - framing {
	case smallChunk:
		smallBuffers.Put(b)
	case largeChunk:
		largeBuffers.Put(b)
	}
}

// bufferQueue is first in, first out. It counts the memory that it holds
// rather than the data, so that tiny chunks cannot slip under a limit.
type bufferQueue struct {
	buffers []*buffer
	size    int
	inline  [2]*buffer // spares most channels an allocation
}

func (q *bufferQueue) push(b *buffer) {
	if q.buffers == nil {
		q.buffers = q.inline[:0]
	}
	q.buffers = append(q.buffers, b)
	q.size += len(b.memory)
}

// pop returns the oldest buffer, or nil.
func (q *bufferQueue) pop() *buffer {
	if len(q.buffers) == 0 {
		return nil
	}
	b := q.buffers[0]
	last := copy(q.buffers, q.buffers[1:])
	q.buffers[last], q.buffers = nil, q.buffers[:last]
	q.size -= len(b.memory)
	return b
}

// tail returns the newest buffer if it has room for n more bytes.
func (q *bufferQueue) tail(n int) *buffer {
	if last := len(q.buffers) - 1; last >= 0 && q.buffers[last].room() >= n {
		return q.buffers[last]
	}
	return nil
}

func (q *bufferQueue) clear() {
	for _, b := range q.buffers {
		b.release()
	}
	*q = bufferQueue{}
}
