package cnri

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/repo"
)

const pageRecords = 256

// Cursor is how far the handles of a server have been copied.
//
// A dump has no times, and a transaction carries the values of now under the
// time of then. So records are stamped as they arrive, and the latest to arrive wins.
type Cursor struct {
	resolver.Position
	Dumped bool `json:"dumped"`
	// First and Last are the stamps that were given to the first batch and to the latest.
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

// Handles copies the handles of one server of a Handle.Net site.
type Handles struct {
	Local
	Admin  *resolver.Admin
	Site   *handle.Site
	Server *handle.Server
	// At is stored under the key State, with each batch.
	At    Cursor
	State string
}

// Poll copies what has changed, or everything if need be. It tells reached of each batch of changes.
func (h *Handles) Poll(ctx context.Context, reached func(*resolver.Batch)) error {
	site := *h.Site
	site.Servers = []handle.Server{*h.Server}
	if !h.At.Dumped {
		if err := h.dump(ctx, &site); err != nil {
			return err
		}
	}
	err := h.Admin.Changes(ctx, &site, h.At.Position, 0, func(batch resolver.Batch) (err error) {
		h.At.Position = batch.Position
		if err = h.apply(ctx, batch.Records, false); err == nil {
			reached(&batch)
		}
		return err
	})
	if errors.Is(err, resolver.ErrRedump) {
		h.Log.Warn().Msg("the followed server asks for all its handles to be copied again")
		h.At.Dumped, err = false, nil
	}
	return err
}

func (h *Handles) dump(ctx context.Context, site *handle.Site) error {
	first, last := h.At.First, h.At.Last
	var position resolver.Position
	err := h.Admin.Dump(ctx, site, func(batch resolver.Batch) error {
		position = batch.Position
		return h.apply(ctx, batch.Records, true)
	})
	// What was copied before, and is not in this dump, has been deleted. Where
	// writes are taken, it cannot be told from a handle that was made here.
	if err == nil && first != 0 && h.ReadOnly {
		err = h.deleteStamped(ctx, first, last)
	}
	if err != nil {
		return err
	}
	h.At.Position, h.At.Dumped = position, true
	return h.apply(ctx, nil, false)
}

func (h *Handles) deleteStamped(ctx context.Context, first, last int64) error {
	for after := int64(0); ; {
		page, err := h.Repo.Handles().Changes(ctx, after, pageRecords)
		if err != nil || len(page) == 0 {
			return err
		}
		var gone []*handle.Record
		for _, r := range page {
			after = r.Seq
			if !r.Deleted && !r.Home && first <= r.Stamp && r.Stamp <= last && !h.isOwn(r.Name) && h.Site.ServerFor(r.Name) == h.Server {
				gone = append(gone, &handle.Record{Name: r.Name, Deleted: true})
			}
		}
		if err := h.apply(ctx, gone, false); err != nil {
			return err
		}
	}
}

// apply commits records with the cursor. Those of a dump are stamped even if they change nothing, to show that they were in it.
func (h *Handles) apply(ctx context.Context, records []*handle.Record, dumped bool) error {
	stamp := max(time.Now().UnixMilli(), h.At.Last+1)
	latest := map[string]*handle.Record{}
	for _, record := range records {
		latest[h.Repo.Case().Key(record.Name)] = record
	}
	var changes repo.Changes
	for _, arrived := range latest {
		record := *arrived
		record.Stamp = stamp
		if wanted, err := h.admit(ctx, &record, dumped); err != nil {
			return err
		} else if wanted {
			changes.Handles = append(changes.Handles, &record)
		}
	}
	if len(changes.Handles) > 0 {
		if h.At.Last = stamp; h.At.First == 0 {
			h.At.First = stamp
		}
	}
	cursor, _ := json.Marshal(h.At) // numbers and text always encode
	changes.State = map[string][]byte{h.State: cursor}
	return h.Repo.Merge(ctx, changes)
}

// admit reports whether a record is to be merged, and fits it to what is here.
func (h *Handles) admit(ctx context.Context, record *handle.Record, dumped bool) (bool, error) {
	store := h.Repo.Handles()
	if record.Home {
		// Whether this server is a root, and that it serves its own prefix, are its own affair.
		prefix := handle.Fold(record.Name)
		if prefix == handle.Fold(handle.RootPrefix) || prefix == handle.Fold(handle.Prefix(h.ID)) {
			return false, nil
		}
		homed, err := store.Homed(ctx, prefix)
		return homed == record.Deleted, err
	}
	if h.isOwn(record.Name) {
		h.Log.Warn().Str("handle", record.Name).Msg("kept this server's own handle, in place of the followed server's of that name")
		return false, nil
	}
	old, err := store.Get(ctx, record.Name)
	if errors.Is(err, handle.ErrNotFound) {
		return !record.Deleted, nil
	} else if err != nil {
		return false, err
	}
	// A dump spells names in capitals.
	record.Name, record.Stamp = old.Name, max(record.Stamp, old.Stamp+1)
	return dumped || record.Deleted || !bytes.Equal(handle.MarshalValues(record.Values), handle.MarshalValues(old.Values)), nil
}
