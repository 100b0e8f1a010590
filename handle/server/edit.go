package server

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

// edit is a change to one handle's values, with the rights that it needs.
type edit struct {
	name    string
	old     []handle.Value
	seq     int64
	now     uint32
	values  map[uint32]handle.Value
	order   []uint32 // of the indexes, which decides the URL that a proxy picks; some may be gone
	need    handle.Rights
	refusal error // the first reason why it cannot be done, whoever asks
}

func newEdit(name string, old *handle.Record) *edit {
	e := &edit{name: name, now: uint32(time.Now().Unix()), values: map[uint32]handle.Value{}}
	if old != nil {
		e.old, e.seq = old.Values, old.Seq
	}
	for _, v := range e.old {
		e.values[v.Index], e.order = v, append(e.order, v.Index)
	}
	return e
}

func (e *edit) has(index uint32) bool {
	_, ok := e.values[index]
	return ok
}

func (e *edit) refuse(err error) { e.refusal = cmp.Or(e.refusal, err) }

func (e *edit) missing(index uint32, need handle.Rights) {
	e.need |= need
	e.refuse(wire.Errorf(wire.CodeValueNotFound, "no value has index %d", index))
}

// add is put for an index that must be free.
func (e *edit) add(v handle.Value) {
	if e.has(v.Index) {
		e.refuse(wire.Errorf(wire.CodeValueExists, "index %d is in use", v.Index))
		delete(e.values, v.Index) // so that the rights needed are those to add
	}
	e.put(v)
}

// set adds or replaces values, and reports whether it replaced any.
func (e *edit) set(values []handle.Value) (replaced bool) {
	for _, v := range values {
		replaced = replaced || e.has(v.Index)
		e.put(v)
	}
	return replaced
}

func (e *edit) put(v handle.Value) {
	old, exists := e.values[v.Index]
	switch wasAdmin, isAdmin := old.Is(handle.TypeAdmin), v.Is(handle.TypeAdmin); {
	case !exists && isAdmin:
		e.need |= handle.AddAdmin
	case !exists:
		e.need |= handle.AddValue
	case wasAdmin && isAdmin:
		e.need |= handle.ModifyAdmin
	case wasAdmin:
		e.need |= handle.RemoveAdmin | handle.AddValue
	case isAdmin:
		e.need |= handle.RemoveValue | handle.AddAdmin
	case old.Permissions&handle.PublicWrite == 0 || !v.Is(old.Type) || v.Permissions != old.Permissions:
		// The public may change such a value's data, but not make it a key or lock it.
		e.need |= handle.ModifyValue
	}
	if exists && immutable(old) {
		e.refuse(errImmutable(old))
	}
	v.Timestamp = e.now
	e.values[v.Index], e.order = v, append(e.order, v.Index)
}

func (e *edit) remove(index uint32) {
	old, exists := e.values[index]
	switch {
	case !exists:
		e.missing(index, handle.RemoveValue)
		return
	case old.Is(handle.TypeAdmin):
		e.need |= handle.RemoveAdmin
	case old.Permissions&handle.PublicWrite == 0:
		e.need |= handle.RemoveValue
	}
	if immutable(old) {
		e.refuse(errImmutable(old))
	}
	delete(e.values, index)
}

// replace makes values the handle's only ones. A public value that comes back
// unchanged needs no right. A private one does, or its content could be guessed.
func (e *edit) replace(values []handle.Value) {
	kept := map[uint32]bool{}
	e.order = nil
	for _, v := range values {
		kept[v.Index], e.order = true, append(e.order, v.Index)
		if old, exists := e.values[v.Index]; !exists || local.Private(old) || !same(old, v) {
			e.put(v)
		}
	}
	for _, v := range e.old {
		if !kept[v.Index] {
			e.remove(v.Index)
		}
	}
	e.need = cmp.Or(e.need, handle.ModifyValue)
}

// result leaves each value where its index first stood.
func (e *edit) result() []handle.Value {
	values, left := make([]handle.Value, 0, len(e.values)), maps.Clone(e.values)
	for _, index := range e.order {
		if v, ok := left[index]; ok {
			values = append(values, v)
			delete(left, index)
		}
	}
	return values
}

func same(a, b handle.Value) bool {
	a.Timestamp = b.Timestamp
	return bytes.Equal(handle.AppendValue(nil, a), handle.AppendValue(nil, b))
}

func immutable(v handle.Value) bool { return v.Permissions&(handle.AdminWrite|handle.PublicWrite) == 0 }

func errImmutable(v handle.Value) error {
	return wire.Errorf(wire.CodeAccessDenied, "nobody may change or remove value %d", v.Index)
}

// checkValues judges the values of a request on their own.
func (s *Server) checkValues(values []handle.Value) error {
	if len(values) > s.limits.Values {
		return s.errTooMany(len(values))
	}
	seen := make(map[uint32]bool, len(values))
	for _, v := range values {
		if seen[v.Index] {
			return wire.Errorf(wire.CodeValueExists, "value %d: the index is given twice", v.Index)
		}
		if problem := faultOf(v); problem != "" {
			return wire.Errorf(wire.CodeInvalidValue, "value %d: %s", v.Index, problem)
		}
		seen[v.Index] = true
	}
	return nil
}

func faultOf(v handle.Value) string {
	var err error
	switch {
	case v.Index == 0 || v.Index > math.MaxInt32:
		return "an index must be from 1 to 2147483647"
	case v.Permissions > handle.DefaultPermissions|handle.PublicWrite:
		return "execute permissions are not supported"
	case !utf8.ValidString(v.Type) || strings.ContainsRune(v.Type, 0):
		return "a type must be valid UTF-8 without NUL"
	case v.Is(handle.TypeAdmin):
		_, err = handle.UnmarshalAdmin(v.Data)
	case v.Is(handle.TypeVList), v.Is(handle.TypePrimary):
		_, err = handle.UnmarshalVList(v.Data)
	case v.IsSite():
		_, err = handle.UnmarshalSite(v.Data)
	}
	if err != nil {
		return err.Error()
	}
	return ""
}

// checkRecord judges a handle's new values together. A handle that is over a
// quota, because that was lowered, may still shrink.
func (s *Server) checkRecord(old, values []handle.Value) error {
	if len(values) > max(s.limits.Values, len(old)) {
		return s.errTooMany(len(values))
	}
	if size := sizeOf(values); size > max(s.limits.HandleBytes, sizeOf(old)) {
		return wire.Errorf(wire.CodeInvalidValue, "the handle would have %d bytes; the limit is %d", size, s.limits.HandleBytes)
	}
	if len(handle.Select(values, nil, []string{handle.TypePrimary})) > 1 {
		return wire.Errorf(wire.CodeInvalidValue, "a handle may have only one %s", handle.TypePrimary)
	}
	return nil
}

func (s *Server) errTooMany(count int) error {
	return wire.Errorf(wire.CodeInvalidValue, "%d values are too many for a handle; the limit is %d", count, s.limits.Values)
}

func sizeOf(values []handle.Value) (size int) {
	for _, v := range values {
		size += v.Size()
	}
	return size
}
