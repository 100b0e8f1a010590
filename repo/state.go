package repo

import (
	"bytes"
	"context"
	"encoding/json"
)

// State returns a small note that the servers keep beside the objects, such as
// a mirror's cursor, or nil if there is none. State is neither logged nor
// mirrored. Keys that start with "local/" describe one store, and do not
// belong in a backup.
func (r *Repository) State(ctx context.Context, key string) ([]byte, error) {
	entries, err := r.States(ctx, key)
	return entries[key], err
}

// States returns the notes whose keys start with prefix.
func (r *Repository) States(ctx context.Context, prefix string) (map[string][]byte, error) {
	if !storable(prefix) {
		return nil, nil
	}
	entries, err := r.store.State(ctx, prefix)
	return entries, storageError(err)
}

// UpdateState atomically replaces a note with what update makes of it; nil
// stands for none. All writers wait while update runs.
func (r *Repository) UpdateState(ctx context.Context, key string, update func(old []byte) ([]byte, error)) error {
	if err := checkName("state key", key, 2048); err != nil {
		return err
	}
	return r.commit(ctx, func(d *draft) error {
		old, err := d.note(key)
		if err != nil {
			return err
		}
		value, err := update(old)
		if err == nil && !bytes.Equal(old, value) {
			set(d, &d.state, key, value)
		}
		return err
	})
}

// SetState stores a note; nil removes it.
func (r *Repository) SetState(ctx context.Context, key string, value []byte) error {
	return r.UpdateState(ctx, key, func([]byte) ([]byte, error) { return value, nil })
}

func loadState[T any](ctx context.Context, r *Repository, key string, into *T) (found bool, err error) {
	encoded, err := r.State(ctx, key)
	if err != nil || encoded == nil {
		return false, err
	}
	err = json.Unmarshal(encoded, into)
	return err == nil, err
}

func saveState[T any](ctx context.Context, r *Repository, key string, value *T) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return r.SetState(ctx, key, encoded)
}
