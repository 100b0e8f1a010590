package repo

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// Handles returns the handles that are kept, and committed, with the objects.
func (r *Repository) Handles() handle.Store { return handleStore{r} }

// handleStore keeps the mark of a homed prefix under the bare prefix, which no
// handle can collide with, since every handle has a slash.
type handleStore struct{ *Repository }

func liveRecord(record *handle.Record) bool { return record != nil && !record.Deleted }

func (s handleStore) cached(ctx context.Context, key string) (*handle.Record, error) {
	if record, ok := s.handles.peek(key); ok || !storable(key) {
		return record, nil
	}
	return s.handles.get(key, func() (*handle.Record, error) { return s.store.Handle(ctx, key) })
}

func (s handleStore) Get(ctx context.Context, name string) (*handle.Record, error) {
	record, err := s.cached(ctx, s.options.Case.Key(name))
	if err == nil && (!liveRecord(record) || record.Home) {
		return nil, handle.ErrNotFound
	}
	return record, err
}

func (s handleStore) Put(ctx context.Context, name string, values []handle.Value, seq int64) error {
	return s.swap(ctx, handle.Record{Name: name, Values: slices.Clone(values)}, seq)
}

func (s handleStore) Delete(ctx context.Context, name string, seq int64) error {
	return s.swap(ctx, handle.Record{Name: name, Deleted: true}, seq)
}

func (s handleStore) swap(ctx context.Context, record handle.Record, seq int64) error {
	if err := checkRecordName(&record); err != nil {
		return err
	}
	key := s.options.Case.Key(record.Name)
	return s.commit(ctx, func(d *draft) error {
		old, err := d.handle(key)
		if err != nil {
			return err
		}
		if liveRecord(old) && old.Seq != seq || !liveRecord(old) && (seq != 0 || record.Deleted) {
			s.handles.forget(key)
			return handle.ErrConflict
		}
		return d.writeHandle(key, old, record)
	})
}

// keyRange returns the keys between which all of a prefix's handles lie.
func keyRange(prefix string) (after, before string) {
	prefix = handle.Fold(prefix)
	return prefix + "/", prefix + string('/'+1)
}

func (s handleStore) List(ctx context.Context, prefix, after string, limit int) ([]string, error) {
	if !storable(prefix) || !storable(after) {
		return nil, nil
	}
	first, before := keyRange(prefix)
	names, err := s.store.HandleNames(ctx, max(first, s.options.Case.Key(after)), before, limit)
	return names, storageError(err)
}

func (s handleStore) Count(ctx context.Context, prefix string) (int64, error) {
	if !storable(prefix) {
		return 0, nil
	}
	after, before := keyRange(prefix)
	n, err := s.store.CountHandles(ctx, after, before)
	return n, storageError(err)
}

func (s handleStore) Homed(ctx context.Context, prefix string) (bool, error) {
	record, err := s.cached(ctx, handle.Fold(prefix))
	return liveRecord(record) && record.Home, err
}

func (s handleStore) Prefixes(ctx context.Context) ([]string, error) {
	prefixes, err := s.store.HomedPrefixes(ctx)
	return prefixes, storageError(err)
}

func (s handleStore) SetHomed(ctx context.Context, prefix string, homed bool) error {
	mark := handle.Record{Name: prefix, Home: true, Deleted: !homed}
	if err := checkRecordName(&mark); err != nil {
		return err
	}
	key := handle.Fold(prefix)
	return s.commit(ctx, func(d *draft) error {
		old, err := d.handle(key)
		if err != nil || liveRecord(old) == homed {
			return err
		}
		return d.writeHandle(key, old, mark)
	})
}

func (s handleStore) Changes(ctx context.Context, after int64, limit int) ([]*handle.Record, error) {
	records, err := s.store.HandleLog(ctx, after, limit)
	return records, storageError(err)
}

func checkRecordName(record *handle.Record) error {
	if record.Home == strings.Contains(record.Name, "/") {
		return fmt.Errorf("%w: %q: a handle has a slash, and a prefix has none", ErrInvalid, record.Name)
	}
	return checkName("handle", record.Name, handle.MaxNameBytes)
}

// writeHandle is a local write, which supersedes old.
func (d *draft) writeHandle(key string, old *handle.Record, record handle.Record) error {
	record.Stamp = d.now
	if old != nil {
		record.Stamp = d.stampAfter(old.Stamp)
	}
	if liveRecord(old) {
		record.Name = old.Name
	} else if !record.Home {
		if err := d.checkHandleQuota(handle.Prefix(key)); err != nil {
			return err
		}
	}
	d.putHandle(key, old, record)
	return nil
}

func (d *draft) checkHandleQuota(prefix string) error {
	quota := d.repo.options.MaxHandlesPerPrefix
	// Counting is slow, and needless while all prefixes together are within the quota.
	if quota == 0 || d.head.Handles < quota {
		return nil
	}
	after, before := keyRange(prefix)
	n, err := d.rows.CountHandles(d.ctx, after, before)
	if err != nil {
		return storageError(err)
	}
	for key, record := range d.handles {
		if strings.HasPrefix(key, after) {
			stored, err := d.rows.Handle(d.ctx, key)
			if err != nil {
				return storageError(err)
			}
			n += count(liveRecord(record)) - count(liveRecord(stored))
		}
	}
	if n >= quota {
		return fmt.Errorf("%w: %w (%d)", ErrInvalid, handle.ErrQuota, quota)
	}
	return nil
}

// register gives a new object its handle, if its prefix is homed here and the handle is free.
func (d *draft) register(id, name string, minted bool) error {
	key := d.repo.options.Case.Key(id)
	prefix := handle.Prefix(key)
	// A handle under 0.NA would define a prefix, which is no depositor's to do.
	if handle.CheckName(id) != nil || prefix == "0.na" {
		return nil
	}
	if homed, err := d.homed(prefix); err != nil || !homed {
		return err
	}
	var old *handle.Record
	if !minted {
		var err error
		if old, err = d.handle(key); err != nil || liveRecord(old) {
			return err
		}
	}
	values := slices.Clone(d.repo.options.HandleValues)
	if url := d.repo.options.HandleURL; url != nil {
		values = append(values, url(id))
	}
	if name != "" {
		index := uint32(1)
		for slices.ContainsFunc(values, func(v handle.Value) bool { return v.Index == index }) {
			index++
		}
		values = append(values, handle.Value{
			Index: index, Type: handle.TypeObjectName, Data: []byte(name),
			TTL: handle.DefaultTTL, Permissions: handle.DefaultPermissions,
		})
	}
	for i := range values {
		values[i].Timestamp = uint32(d.now / 1000)
	}
	return d.writeHandle(key, old, handle.Record{Name: id, Values: values})
}

func (d *draft) mergeHandle(incoming *handle.Record) error {
	if err := cmp.Or(checkRecordName(incoming), checkStamp(incoming.Stamp)); err != nil {
		return fmt.Errorf("handle %q: %w", incoming.Name, err)
	}
	record := *incoming
	if record.Deleted || record.Home {
		record.Values = nil
	}
	key := d.repo.options.Case.Key(record.Name)
	old, err := d.handle(key)
	if err != nil {
		return err
	}
	if old == nil || cmp.Or(
		cmp.Compare(record.Stamp, old.Stamp),
		cmp.Compare(count(record.Deleted), count(old.Deleted)),
		bytes.Compare(handle.MarshalValues(record.Values), handle.MarshalValues(old.Values)),
		cmp.Compare(record.Name, old.Name),
	) > 0 {
		d.putHandle(key, old, record)
	}
	return nil
}
