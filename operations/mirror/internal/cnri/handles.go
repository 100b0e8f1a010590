package cnri

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/repo"
)

const (
	pageRecords = 256
	// dumpState is the time at which a new dump was last asked for.
	dumpState = "local/mirror/dump"
)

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
	// Asked is the last request for a dump that was taken up.
	Asked string `json:"asked,omitempty"`
	// Taken has the indexes of the server's values that are in this one's own handles.
	Taken map[string][]uint32 `json:"taken,omitempty"`
}

// Handles copies the handles of one server of a Handle.Net site.
type Handles struct {
	Local
	Client *resolver.Admin
	Site   *handle.Site
	Server *handle.Server
	// At is stored under the key State, with each batch.
	At    Cursor
	State string
	// Skipped is told of each handle that cannot be copied.
	Skipped func(error)
}

// Poll copies what has changed, or everything if need be. It tells reached of each batch of changes.
func (h *Handles) Poll(ctx context.Context, reached func(*resolver.Batch)) error {
	site := alone(h.Site, h.Server)
	asked, err := h.Repo.State(ctx, dumpState)
	if err != nil {
		return err
	} else if string(asked) != h.At.Asked {
		h.At.Asked, h.At.Dumped = string(asked), false
	}
	if !h.At.Dumped {
		if err := h.dump(ctx, site); err != nil {
			return err
		}
	}
	err = h.Client.Changes(ctx, site, h.At.Position, 0, func(batch resolver.Batch) (err error) {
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

// alone returns a site of one server.
func alone(site *handle.Site, server *handle.Server) *handle.Site {
	part := *site
	part.Servers = []handle.Server{*server}
	return &part
}

// askForDump has every server's handles copied again, at its next Poll.
func (l *Local) askForDump(ctx context.Context) error {
	return l.Repo.SetState(ctx, dumpState, []byte(time.Now().Format(time.RFC3339Nano)))
}

func (h *Handles) dump(ctx context.Context, site *handle.Site) error {
	first, last := h.At.First, h.At.Last
	var position resolver.Position
	err := h.Client.Dump(ctx, site, func(batch resolver.Batch) error {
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
	var gone []*handle.Record
	for r, err := range h.records(ctx) {
		if err == nil && len(gone) == pageRecords {
			gone, err = nil, h.apply(ctx, gone, false)
		}
		if err != nil {
			return err
		}
		if first <= r.Stamp && r.Stamp <= last && h.Site.ServerFor(r.Name) == h.Server {
			gone = append(gone, &handle.Record{Name: r.Name, Deleted: true})
		}
	}
	return h.apply(ctx, gone, false)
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
	if err := checkName(record); err != nil {
		if !record.Deleted {
			h.Skipped(fmt.Errorf("%.100q was not copied: %w", record.Name, err))
		}
		return false, nil
	}
	if record.Home {
		homed, err := h.Repo.Handles().Homed(ctx, record.Name)
		return homed == record.Deleted && !h.isOwnPrefix(record.Name), err
	}
	old, err := h.lookup(ctx, record.Name)
	if err != nil || old == nil {
		return !record.Deleted && !h.isOwn(record.Name), err
	}
	if h.isOwn(record.Name) {
		record.Deleted, dumped = false, false
		record.Values, err = h.blend(ctx, old, record.Values)
	}
	// A dump spells names in capitals.
	record.Name, record.Stamp = old.Name, max(record.Stamp, old.Stamp+1)
	return dumped || record.Deleted || !bytes.Equal(handle.MarshalValues(record.Values), handle.MarshalValues(old.Values)), err
}

// checkName says why a handle or homed prefix cannot be stored, if it cannot.
func checkName(record *handle.Record) error {
	if !record.Home {
		return handle.CheckName(record.Name)
	} else if strings.Contains(record.Name, "/") {
		return errors.New("a prefix has no slash")
	}
	return handle.CheckName(handle.PrefixHandle(record.Name))
}

// inCapitals reports whether name could be as a dump spells it.
func inCapitals(name string) bool {
	return !strings.ContainsFunc(name, func(r rune) bool { return 'a' <= r && r <= 'z' })
}
