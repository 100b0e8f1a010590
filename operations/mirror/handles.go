package mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/repo"
)

// handleRecord is a handle.Record on its way over DOP.
type handleRecord struct {
	Name    string `json:"name"`
	Home    bool   `json:"home,omitempty"`
	Deleted bool   `json:"deleted,omitempty"`
	Stamp   int64  `json:"stamp"`
	Values  []byte `json:"values"` // as the Handle protocol encodes them, which loses nothing
}

func portable(r *handle.Record) handleRecord {
	return handleRecord{Name: r.Name, Home: r.Home, Deleted: r.Deleted, Stamp: r.Stamp, Values: handle.MarshalValues(r.Values)}
}

func stored(records []handleRecord) ([]*handle.Record, error) {
	all := make([]*handle.Record, len(records))
	for i, r := range records {
		values, err := handle.UnmarshalValues(r.Values)
		if err != nil {
			return nil, fmt.Errorf("%w: handle %q: %w", repo.ErrInvalid, r.Name, err)
		}
		all[i] = &handle.Record{Name: r.Name, Home: r.Home, Deleted: r.Deleted, Stamp: r.Stamp, Values: values}
	}
	return all, nil
}

func (n *Node) mergeHandles(ctx context.Context, records []handleRecord) error {
	all, err := stored(records)
	if err != nil || len(all) == 0 {
		return err
	}
	return n.repo.Merge(ctx, repo.Changes{Handles: all})
}

// handleFlow carries the changes to handles, in order.
type handleFlow struct {
	*link
	state    string // the key of its cursor
	progress *progress
}

func (l *link) handleFlow(method, suffix string, session func(context.Context, *handleFlow, int) error) func(context.Context) {
	f := &handleFlow{link: l, state: cursorState + l.flowKey(method, LogHandles) + suffix, progress: l.newProgress(LogHandles, method)}
	return func(ctx context.Context) {
		retry(ctx, f.progress, func(ctx context.Context, attempt int) error { return session(ctx, f, attempt) })
	}
}

// reach notes a batch of the answer to a request that began at asOf.
func (f *handleFlow) reach(batch *resolver.Batch, asOf time.Time) {
	if !batch.Current {
		f.progress.reach(batch.Position.ID, time.UnixMilli(batch.Records[len(batch.Records)-1].Stamp))
		return
	}
	f.progress.reach(batch.Position.ID, time.Time{})
	f.progress.confirm(asOf)
}

// credentials are this server's, as the Handle protocol wants them.
func (n *Node) credentials(ctx context.Context) (resolver.Credentials, error) {
	record, err := n.repo.Handles().Get(ctx, n.options.ID)
	if err != nil {
		return resolver.Credentials{}, err
	}
	key := n.options.Key.Public().Marshal()
	i := slices.IndexFunc(record.Values, func(v handle.Value) bool { return v.Is(handle.TypePublicKey) && bytes.Equal(v.Data, key) })
	if i < 0 {
		return resolver.Credentials{}, errors.New("this server's key is not in the repository's handle")
	}
	return resolver.Credentials{ID: handle.Ref{Handle: n.options.ID, Index: record.Values[i].Index}, Key: n.options.Key}, nil
}

// pullHandles follows a peer by opcode 1001.
func (l *link) pullHandles(ctx context.Context, f *handleFlow, attempt int) error {
	var at resolver.Position
	if err := l.node.load(ctx, f.state, &at); err != nil {
		return err
	}
	f.progress.resume(at.ID)
	server, err := l.server(ctx, attempt)
	if err != nil {
		return err
	} else if server.Site == nil {
		return fmt.Errorf("server %d has no HS_SITE", server.Number)
	}
	credentials, err := l.node.credentials(ctx)
	if err != nil {
		return err
	}
	admin := resolver.New(resolver.Options{CacheBytes: -1}).Admin(credentials)
	defer closeUnlessStopping(ctx, admin)
	for err == nil {
		err = f.listen(ctx, admin, server.Site, &at)
	}
	return err
}

// listen takes changes as they come. Once it has caught up, it gives way to a new request if someone waits for news.
func (f *handleFlow) listen(ctx context.Context, admin *resolver.Admin, site *handle.Site, at *resolver.Position) error {
	asOf := time.Now()
	listening, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var keep func() bool
	err := admin.Changes(listening, site, *at, longPoll, func(batch resolver.Batch) error {
		if len(batch.Records) > 0 {
			notes := map[string][]byte{f.state: encode(batch.Position)}
			if err := f.node.repo.Merge(ctx, repo.Changes{Handles: batch.Records, State: notes}); err != nil {
				return err
			}
		}
		*at = batch.Position
		if f.reach(&batch, asOf); batch.Current && keep == nil {
			keep = context.AfterFunc(f.node.inquiries.after(asOf), giveUp)
		}
		return nil
	})
	if keep != nil && !keep() {
		return ctx.Err()
	}
	return err
}

// closeUnlessStopping spares a server that is stopping the wait for a peer that may be down.
func closeUnlessStopping(ctx context.Context, admin *resolver.Admin) {
	if ctx.Err() == nil {
		admin.Close()
	}
}

func (l *link) pushHandles(ctx context.Context, f *handleFlow, attempt int) error {
	var at cursor
	if err := l.node.load(ctx, f.state, &at); err != nil {
		return err
	}
	f.progress.resume(at.At)
	c, err := l.connect(ctx, attempt)
	if err != nil {
		return err
	}
	p := &push{client: c, repo: l.node.repo}
	defer p.close()
	for err == nil {
		if err = p.ready(ctx, &at, func(head repo.Head) int64 { return head.HandleLog }); err == nil {
			err = f.pushAll(ctx, p, &at)
		}
	}
	return err
}

func (f *handleFlow) pushAll(ctx context.Context, p *push, at *cursor) error {
	const pushBytes = maxControlBytes / 4 // the rest is for the last record, and for JSON
	for {
		page, err := p.repo.Handles().Changes(ctx, at.At, batchRecords)
		if err != nil {
			return err
		} else if len(page) == 0 {
			f.progress.reach(at.At, time.Time{})
			return nil
		}
		var batch []handleRecord
		for size := 0; len(batch) < len(page) && size < pushBytes; {
			record := portable(page[len(batch)])
			batch, size = append(batch, record), size+len(record.Values)+len(record.Name)
		}
		if _, err := ask[none](ctx, p.client, opPushHandles, batch); err != nil {
			return err
		}
		at.At = page[len(batch)-1].Seq
		if err := p.repo.SetState(ctx, f.state, encode(at)); err != nil {
			return err
		}
		f.progress.reach(at.At, time.UnixMilli(at.At))
	}
}
