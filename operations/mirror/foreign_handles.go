package mirror

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/repo"
)

// foreignCursor is how far the handles of a foreign server have been copied.
//
// A dump has no times, and a transaction carries the values of now under the
// time of then. So records are stamped as they arrive, and the latest to arrive wins.
type foreignCursor struct {
	resolver.Position
	Dumped bool `json:"dumped"`
	// First and Last are the stamps that were given to the first batch and to the latest.
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

// foreignHandles copies one server of a Foreign site.
type foreignHandles struct {
	*handleFlow
	at foreignCursor
}

func (f *handleFlow) followForeign(ctx context.Context, server *handle.Server) error {
	foreign := f.node.options.Foreign
	h := foreignHandles{handleFlow: f}
	if err := f.node.load(ctx, f.state, &h.at); err != nil {
		return err
	}
	f.progress.resume(h.at.ID)
	site := *foreign.Site
	site.Servers = []handle.Server{*server}
	admin := foreign.Resolver.Admin(foreign.Credentials)
	defer closeUnlessStopping(ctx, admin)
	for {
		if !h.at.Dumped {
			if err := h.dump(ctx, admin, &site, server); err != nil {
				return err
			}
		}
		err := admin.Changes(ctx, &site, h.at.Position, 0, func(batch resolver.Batch) error {
			h.at.Position = batch.Position
			if err := h.apply(ctx, batch.Records, false); err != nil {
				return err
			}
			f.reach(&batch)
			return nil
		})
		if errors.Is(err, resolver.ErrRedump) {
			f.progress.log.Warn().Msg("the followed server asks for all its handles to be copied again")
			h.at.Dumped, err = false, nil
		}
		if err != nil || !sleep(ctx, foreign.interval()) {
			return errors.Join(err, ctx.Err())
		}
	}
}

func (h *foreignHandles) dump(ctx context.Context, admin *resolver.Admin, site *handle.Site, server *handle.Server) error {
	first, last := h.at.First, h.at.Last
	var position resolver.Position
	err := admin.Dump(ctx, site, func(batch resolver.Batch) error {
		position = batch.Position
		return h.apply(ctx, batch.Records, true)
	})
	// What was copied before, and is not in this dump, has been deleted. Where
	// writes are taken, it cannot be told from a handle that was made here.
	if err == nil && first != 0 && h.node.writeAt() != "" {
		err = h.deleteStamped(ctx, first, last, server)
	}
	if err != nil {
		return err
	}
	h.at.Position, h.at.Dumped = position, true
	return h.apply(ctx, nil, false)
}

func (h *foreignHandles) deleteStamped(ctx context.Context, first, last int64, server *handle.Server) error {
	site := h.node.options.Foreign.Site
	for after := int64(0); ; {
		page, err := h.node.repo.Handles().Changes(ctx, after, batchRecords)
		if err != nil || len(page) == 0 {
			return err
		}
		var gone []*handle.Record
		for _, r := range page {
			after = r.Seq
			if !r.Deleted && !r.Home && first <= r.Stamp && r.Stamp <= last && !h.node.isOwn(r.Name) && site.ServerFor(r.Name) == server {
				gone = append(gone, &handle.Record{Name: r.Name, Deleted: true})
			}
		}
		if err := h.apply(ctx, gone, false); err != nil {
			return err
		}
	}
}

// apply commits records with the cursor. Those of a dump are stamped even if they change nothing, to show that they were in it.
func (h *foreignHandles) apply(ctx context.Context, records []*handle.Record, dumped bool) error {
	stamp := max(time.Now().UnixMilli(), h.at.Last+1)
	latest := map[string]*handle.Record{}
	for _, record := range records {
		latest[h.node.repo.Case().Key(record.Name)] = record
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
		if h.at.Last = stamp; h.at.First == 0 {
			h.at.First = stamp
		}
	}
	changes.State = map[string][]byte{h.state: encode(h.at)}
	return h.node.repo.Merge(ctx, changes)
}

// admit reports whether a record is to be merged, and fits it to what is here.
func (h *foreignHandles) admit(ctx context.Context, record *handle.Record, dumped bool) (bool, error) {
	store := h.node.repo.Handles()
	if record.Home {
		// Whether this server is a root, and that it serves its own prefix, are its own affair.
		prefix := handle.Fold(record.Name)
		if prefix == handle.Fold(handle.RootPrefix) || prefix == handle.Fold(handle.Prefix(h.node.options.ID)) {
			return false, nil
		}
		homed, err := store.Homed(ctx, prefix)
		return homed == record.Deleted, err
	}
	if h.node.isOwn(record.Name) {
		h.progress.log.Warn().Str("handle", record.Name).Msg("kept this server's own handle, in place of the followed server's of that name")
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
