package wire

import (
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
)

// Query is the body of a resolution. Without its Types it is that of a removal.
type Query struct {
	Name    string
	Indexes []uint32
	Types   []string
}

// Append appends the body of a resolution.
func (q Query) Append(b []byte) []byte {
	return AppendNames(AppendRemoval(b, q.Name, q.Indexes), q.Types)
}

// ParseQuery reads the body of a resolution.
func ParseQuery(body []byte) (Query, error) {
	r := codec.NewReader(body)
	q := Query{Name: r.Text(), Indexes: readIndexes(&r), Types: readNames(&r)}
	return q, malformed("query", r.Err())
}

// AppendRemoval appends the body of a request to remove values.
func AppendRemoval(b []byte, name string, indexes []uint32) []byte {
	return codec.AppendList(codec.Str(b, name), indexes, codec.U32)
}

// ParseRemoval reads the body of a request to remove values.
func ParseRemoval(body []byte) (name string, indexes []uint32, err error) {
	r := codec.NewReader(body)
	name, indexes = r.Text(), readIndexes(&r)
	return name, indexes, malformed("removal", r.Err())
}

// AppendName appends a body that is one handle.
func AppendName(b []byte, name string) []byte { return codec.Str(b, name) }

// ParseName reads the handle with which a body starts.
func ParseName(body []byte) (string, error) {
	r := codec.NewReader(body)
	name := r.Text()
	return name, malformed("handle", r.Err())
}

// AppendNames appends one page of a listing.
func AppendNames(b []byte, names []string) []byte {
	return codec.AppendList(b, names, codec.Str[string])
}

// ParseNames reads one page of a listing.
func ParseNames(body []byte) ([]string, error) {
	r := codec.NewReader(body)
	names := readNames(&r)
	return names, malformed("listing", r.Err())
}

// AppendRecord appends a handle and values: a resolution's result, or a request
// to create, add or modify.
func AppendRecord(b []byte, name string, values []handle.Value) []byte {
	return handle.AppendValues(codec.Str(b, name), values)
}

// ParseRecord reads what AppendRecord writes.
func ParseRecord(body []byte) (name string, values []handle.Value, err error) {
	r := codec.NewReader(body)
	name = r.Text()
	values, err = handle.UnmarshalValues(r.Rest())
	return name, values, malformed("record", err)
}

// These two spell out codec.List, which would move every query's reader to the heap.

func readIndexes(r *codec.Reader) (indexes []uint32) {
	for range r.Count(4) {
		indexes = append(indexes, r.U32())
	}
	return indexes
}

func readNames(r *codec.Reader) (names []string) {
	for range r.Count(4) {
		names = append(names, r.Text())
	}
	return names
}
