// Package memstore is a handle.Store in memory, for tests.
package memstore

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/dorepo/dorepo/handle"
)

// Store keeps handles in a map.
type Store struct {
	// Quota, if set before use, is the most handles that a prefix may have.
	Quota int

	mode    handle.Case
	mu      sync.RWMutex
	records map[key]*handle.Record
	seq     int64
}

type key struct {
	name string
	home bool
}

var _ handle.Store = (*Store)(nil)

// New returns an empty store in which the given bare prefixes are homed.
func New(mode handle.Case, homed ...string) *Store {
	s := &Store{mode: mode, records: map[key]*handle.Record{}}
	for _, prefix := range homed {
		s.write(handle.Record{Name: prefix, Home: true})
	}
	return s
}

// Set creates or replaces a handle, whatever was there.
func (s *Store) Set(name string, values ...handle.Value) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.write(handle.Record{Name: name, Values: values})
}

func (s *Store) write(r handle.Record) {
	s.seq++
	r.Seq, r.Stamp = s.seq, time.Now().UnixMilli()
	s.records[key{s.mode.Key(r.Name), r.Home}] = &r
}

func (s *Store) live(name string, home bool) *handle.Record {
	if r := s.records[key{s.mode.Key(name), home}]; r != nil && !r.Deleted {
		return r
	}
	return nil
}

// names returns, in key order, the live records that keep accepts.
func (s *Store) names(keep func(key) bool) []string {
	var names []string
	for k, r := range s.records {
		if !r.Deleted && keep(k) {
			names = append(names, r.Name)
		}
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Compare(s.mode.Key(a), s.mode.Key(b)) })
	return names
}

func (s *Store) under(prefix, after string) []string {
	prefix, after = handle.Fold(prefix), s.mode.Key(after)
	return s.names(func(k key) bool { return !k.home && handle.Prefix(k.name) == prefix && k.name > after })
}

// Case implements handle.Store.
func (s *Store) Case() handle.Case { return s.mode }

// Get implements handle.Store.
func (s *Store) Get(_ context.Context, name string) (*handle.Record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if r := s.live(name, false); r != nil {
		return r, nil
	}
	return nil, handle.ErrNotFound
}

// Put implements handle.Store.
func (s *Store) Put(_ context.Context, name string, values []handle.Value, seq int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch old := s.live(name, false); {
	case old == nil && seq != 0, old != nil && old.Seq != seq:
		return handle.ErrConflict
	case old != nil:
		name = old.Name
	case s.Quota > 0 && len(s.under(handle.Prefix(name), "")) >= s.Quota:
		return handle.ErrQuota
	}
	s.write(handle.Record{Name: name, Values: slices.Clone(values)})
	return nil
}

// Delete implements handle.Store.
func (s *Store) Delete(_ context.Context, name string, seq int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.live(name, false)
	if old == nil || old.Seq != seq {
		return handle.ErrConflict
	}
	s.write(handle.Record{Name: old.Name, Deleted: true})
	return nil
}

// List implements handle.Store.
func (s *Store) List(_ context.Context, prefix, after string, limit int) ([]string, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	names := s.under(prefix, after)
	return names[:min(limit, len(names))], nil
}

// Candidates offers every handle of a prefix, or of all, to a reverse lookup.
func (s *Store) Candidates(ctx context.Context, prefix string, _ []handle.Value, visit func(*handle.Record) bool) error {
	s.mu.RLock()
	names := s.names(func(k key) bool { return !k.home && (prefix == "" || handle.Prefix(k.name) == handle.Fold(prefix)) })
	s.mu.RUnlock()
	for _, name := range names {
		if record, err := s.Get(ctx, name); err == nil && !visit(record) {
			break
		}
	}
	return nil
}

// Count implements handle.Store.
func (s *Store) Count(_ context.Context, prefix string) (int64, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return int64(len(s.under(prefix, ""))), nil
}

// Homed implements handle.Store.
func (s *Store) Homed(_ context.Context, prefix string) (bool, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.live(prefix, true) != nil, nil
}

// Prefixes implements handle.Store.
func (s *Store) Prefixes(context.Context) ([]string, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.names(func(k key) bool { return k.home }), nil
}

// SetHomed implements handle.Store.
func (s *Store) SetHomed(_ context.Context, prefix string, homed bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.write(handle.Record{Name: prefix, Home: true, Deleted: !homed})
	return nil
}

// Changes implements handle.Store.
func (s *Store) Changes(_ context.Context, after int64, limit int) ([]*handle.Record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	all := slices.SortedFunc(maps.Values(s.records), func(a, b *handle.Record) int { return cmp.Compare(a.Seq, b.Seq) })
	all = slices.DeleteFunc(all, func(r *handle.Record) bool { return r.Seq <= after })
	return all[:min(limit, len(all))], nil
}
