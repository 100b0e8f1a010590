// Package codec reads and writes the primitives of Handle encodings: big-endian
// integers and length-prefixed strings.
package codec

import (
	"encoding/binary"
	"errors"
	"math/big"
)

// ErrShort means that a field runs past the end of the input.
var ErrShort = errors.New("the data ends too soon")

// Reader consumes a byte slice. After the first overrun every read returns zero,
// so callers check Err once. Slices that it returns alias the input.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader reads from b.
func NewReader(b []byte) Reader { return Reader{rest: b} }

// Err returns ErrShort if any read has overrun.
func (r *Reader) Err() error {
	if r.failed {
		return ErrShort
	}
	return nil
}

// Len returns the number of unread bytes.
func (r *Reader) Len() int { return len(r.rest) }

// Rest consumes all that is unread.
func (r *Reader) Rest() []byte { return r.Fixed(len(r.rest)) }

// Fixed reads n bytes.
func (r *Reader) Fixed(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.rest, r.failed = nil, true
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// U8 reads one byte.
func (r *Reader) U8() uint8 {
	if b := r.Fixed(1); b != nil {
		return b[0]
	}
	return 0
}

// U16 reads two bytes.
func (r *Reader) U16() uint16 {
	if b := r.Fixed(2); b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

// U32 reads four bytes.
func (r *Reader) U32() uint32 {
	if b := r.Fixed(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// Bytes reads a length and that many bytes.
func (r *Reader) Bytes() []byte { return r.Fixed(int(r.U32())) }

// Text reads a length and that many bytes, as a copy.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Int reads an unsigned big number.
func (r *Reader) Int() *big.Int { return new(big.Int).SetBytes(r.Bytes()) }

// List reads a count and that many items, each of at least minBytes, so that a
// false count cannot cause a large allocation.
func List[T any](r *Reader, minBytes int, item func(*Reader) T) []T {
	n := r.Count(minBytes)
	if n == 0 {
		return nil
	}
	items := make([]T, n)
	for i := range items {
		items[i] = item(r)
	}
	return items
}

// Count reads the length of a list whose items have at least minBytes each.
func (r *Reader) Count(minBytes int) int {
	n := r.U32()
	if uint64(n) > uint64(len(r.rest)/minBytes) {
		r.rest, r.failed = nil, true
		return 0
	}
	return int(n)
}

// U16 appends two bytes.
func U16(b []byte, v uint16) []byte { return binary.BigEndian.AppendUint16(b, v) }

// U32 appends four bytes.
func U32(b []byte, v uint32) []byte { return binary.BigEndian.AppendUint32(b, v) }

// Str appends the length of s, then s.
func Str[T string | []byte](b []byte, s T) []byte { return append(U32(b, uint32(len(s))), s...) }

// Ints appends big numbers, each with a zero in front if it would look negative.
func Ints(b []byte, numbers ...*big.Int) []byte {
	for _, n := range numbers {
		b = Str(b, n.FillBytes(make([]byte, n.BitLen()/8+1)))
	}
	return b
}

// AppendList appends a count and the items.
func AppendList[T any](b []byte, items []T, item func([]byte, T) []byte) []byte {
	b = U32(b, uint32(len(items)))
	for _, it := range items {
		b = item(b, it)
	}
	return b
}
