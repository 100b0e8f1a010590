package replication

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
)

// The formats of a stream, which are its first four bytes.
const (
	OneQueue    = 1
	NamedQueues = 2
	DumpFormat  = 2
)

// What follows the format in a stream of transactions.
const (
	Redump  = 1
	Sending = 2
)

// The first byte of each record in a stream of transactions.
const (
	End         = 0 // in the format OneQueue, with the source's time
	Transaction = 1
	QueueName   = 2
	QueueEnd    = 3 // with the source's time
)

// The first byte of each record in a dump.
const (
	DumpPlace      = 0
	DumpHandle     = 1
	DumpPrefix     = 2
	DumpHandleDate = 3
	DumpPrefixDate = 4
	DumpOtherSites = 5
	DumpEnd        = 0xff
)

// What a transaction does.
const (
	actionCreate = 1
	actionDelete = 2
	actionUpdate = 3
	actionHome   = 4
	actionUnhome = 5
)

// maxRecordBytes bounds one record. It is above the limit of a message, since
// Handle.Net lets a handle grow past that by additions.
const maxRecordBytes = 4 << 20

// AppendHeader starts a stream of transactions.
func AppendHeader(b []byte, format, status uint32) []byte {
	return codec.U32(codec.U32(b, format), status)
}

// AppendTime appends a record that holds only a time.
func AppendTime(b []byte, kind byte, time int64) []byte { return appendLong(append(b, kind), time) }

// AppendTransaction appends the transaction that leaves a record as it is.
func AppendTransaction(b []byte, record *handle.Record) []byte {
	name, action := record.Name, byte(actionUpdate)
	switch {
	case record.Home && record.Deleted:
		name, action = handle.PrefixHandle(name), actionUnhome
	case record.Home:
		name, action = handle.PrefixHandle(name), actionHome
	case record.Deleted:
		action = actionDelete
	}
	b = codec.Str(appendLong(append(b, Transaction), record.Seq), name)
	b = appendLong(append(b, action), record.Stamp)
	if action == actionUpdate {
		b = appendValues(b, record.Values)
	}
	return b
}

// AppendDumped appends a live handle or a homed prefix to a dump.
func AppendDumped(b []byte, record *handle.Record) []byte {
	if record.Home {
		return codec.Str(append(b, DumpPrefix), handle.PrefixHandle(record.Name))
	}
	return appendValues(codec.Str(append(b, DumpHandle), record.Name), record.Values)
}

// AppendPlace appends to a dump where its transactions go on.
func AppendPlace(b []byte, place Place) []byte {
	return appendLong(AppendTime(b, DumpPlace, place.Time), place.ID)
}

func appendValues(b []byte, values []handle.Value) []byte {
	return codec.AppendList(b, values, func(b []byte, v handle.Value) []byte {
		return handle.AppendValue(codec.U32(b, uint32(v.Size())), v)
	})
}

// Reader decodes a stream. After a failure every read returns zero, so callers check Err once a record.
type Reader struct {
	input *bufio.Reader
	used  int // by the current record
	err   error
}

// NewReader reads from input.
func NewReader(input io.Reader) *Reader { return &Reader{input: bufio.NewReader(input)} }

// Err returns the first failure. A stream has a last record, so its input ending is one.
func (r *Reader) Err() error { return r.err }

// Used returns the size of the current record so far.
func (r *Reader) Used() int { return r.used }

// Fail records a failure, unless there was one before.
func (r *Reader) Fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(format, args...)
	}
}

func (r *Reader) take(n uint32) []byte {
	if int64(r.used)+int64(n) > maxRecordBytes {
		r.Fail("a record is larger than the limit of %d bytes", maxRecordBytes)
	}
	if r.err != nil {
		return nil
	}
	r.used += int(n)
	b := make([]byte, n)
	if _, r.err = io.ReadFull(r.input, b); errors.Is(r.err, io.EOF) {
		r.err = io.ErrUnexpectedEOF
	}
	return b
}

func (r *Reader) number(size uint32) uint64 {
	var padded [8]byte
	copy(padded[8-size:], r.take(size))
	return binary.BigEndian.Uint64(padded[:])
}

// Next starts a record, and returns its kind.
func (r *Reader) Next() byte {
	r.used = 0
	return byte(r.number(1))
}

// U32 reads four bytes.
func (r *Reader) U32() uint32 { return uint32(r.number(4)) }

// Long reads eight bytes.
func (r *Reader) Long() int64 { return int64(r.number(8)) }

// Text reads a length and that many bytes.
func (r *Reader) Text() string { return string(r.take(r.U32())) }

// Values reads those of the named handle.
func (r *Reader) Values(name string) (values []handle.Value) {
	for n := r.U32(); n > 0 && r.err == nil; n-- {
		one, err := handle.UnmarshalValues(append(codec.U32(nil, 1), r.take(r.U32())...))
		if err != nil {
			r.Fail("%w", err)
		}
		values = append(values, one...)
	}
	if r.err != nil {
		r.err = fmt.Errorf("the values of %.200q: %w", name, r.err)
	}
	return values
}

// Transaction reads the rest of a Transaction record. Its ID becomes the Seq.
func (r *Reader) Transaction() *handle.Record {
	record := &handle.Record{Seq: r.Long(), Name: r.Text()}
	action := r.number(1)
	record.Stamp = r.Long()
	switch action {
	case actionCreate, actionUpdate:
		record.Values = r.Values(record.Name)
	case actionDelete:
		record.Deleted = true
	case actionHome, actionUnhome:
		record.Name, _ = handle.CutPrefixHandle(record.Name)
		record.Home, record.Deleted = true, action == actionUnhome
	default:
		r.Fail("transaction %d, on %.200q, has the unknown action %d", record.Seq, record.Name, action)
	}
	return record
}
