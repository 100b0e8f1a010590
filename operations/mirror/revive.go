package mirror

import (
	"context"
	"fmt"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// A restored source lacks the deletions that followed its backup, and a read-only
// mirror cannot give them back: its tombstones would hide for ever what the source
// has. So a one-way flow that has read a log from its start then puts the mirror's
// deletions to the source, which answers with what they void there, stamped just
// above them. A source that has a deletion holds nothing that it voids, so asking
// again, or late, does no harm.

const (
	// reviewRecords is how much of a log is searched for one page of deletions.
	reviewRecords = 10_000
	// reviewBytes ends a page. The rest of a message is for its last record, and for the deletions that it returns.
	reviewBytes = maxControlBytes / 16
)

// review is how far the deletions in a mirror's own logs have been put to its source.
type review struct {
	Log       int64 `json:"log,omitempty"`
	HandleLog int64 `json:"handleLog,omitempty"`
	Done      bool  `json:"done,omitempty"`
}

// deletion is a record of a mirror's log.
type deletion struct {
	repo.Transaction
	// Occupant is the object that has the ID on the mirror now, if any.
	Occupant *identity `json:"occupant,omitempty"`
}

// deletions are some of a mirror's.
type deletions struct {
	Records []deletion     `json:"records,omitempty"`
	Handles []handleRecord `json:"handles,omitempty"`
	// After is the last element that has been dealt with for the first record.
	After string `json:"after,omitempty"`
}

type deletionPage struct {
	deletions
	Next review `json:"next"`
}

// oneWay is a route to a read-only mirror, with what a review asks of its two ends.
type oneWay struct {
	route
	deletions    func(context.Context, review) (deletionPage, error)
	revivals     func(context.Context, deletions) (revivals, error)
	mergeHandles func(context.Context, []handleRecord) error
}

func (n *Node) pullOneWay(c *client.Client) oneWay {
	return oneWay{
		route: pull{n.remote(c), n.repo}, deletions: n.listDeletions, mergeHandles: n.mergeHandles,
		revivals: func(ctx context.Context, d deletions) (revivals, error) { return ask[revivals](ctx, c, opRevivals, d) },
	}
}

func (n *Node) pushOneWay(c *client.Client) oneWay {
	return oneWay{
		route: &push{client: c, repo: n.repo}, revivals: n.listRevivals,
		deletions: func(ctx context.Context, from review) (deletionPage, error) {
			return ask[deletionPage](ctx, c, opDeletions, from)
		},
		mergeHandles: func(ctx context.Context, records []handleRecord) error {
			_, err := ask[none](ctx, c, opPushHandles, records)
			return err
		},
	}
}

// revive undoes the mirror's deletions that its source lacks. The flow must have caught up, so that the rules are current.
func (f *objectFlow) revive(ctx context.Context, r oneWay, at *cursor) error {
	for !at.Review.Done {
		page, err := r.deletions(ctx, at.Review)
		for rest := page.deletions; err == nil && len(rest.Records)+len(rest.Handles) > 0; {
			rest, err = f.reviveSome(ctx, r, at, rest)
		}
		if err != nil {
			return fmt.Errorf("comparing the mirror's deletions with its source: %w", err)
		}
		at.Review = page.Next
		if err := f.node.repo.SetState(ctx, cursorState+f.key, encode(at)); err != nil {
			return err
		}
	}
	return nil
}

func (f *objectFlow) reviveSome(ctx context.Context, r oneWay, at *cursor, d deletions) (rest deletions, err error) {
	if err := f.backlog.awaitRoom(ctx); err != nil {
		return rest, err
	}
	found, err := r.revivals(ctx, d)
	if err == nil && len(found.Handles) > 0 {
		err = r.mergeHandles(ctx, found.Handles)
	}
	if err != nil {
		return rest, err
	}
	for i := range found.Records {
		found.Records[i].ID = at.At // they are in no log, and leave the cursor where it is
	}
	return found.Rest, f.carry(ctx, r, at, found.Records, allowance{maxBytes: smallBytes, asLogged: true})
}

// keepRaisedStamp lets a revival's stamp outlast the fetch of its bytes, which come with their old one.
func keepRaisedStamp(logged, now *repo.Transaction) {
	if logged.SHA256 != "" && logged.SHA256 == now.SHA256 {
		now.Stamp = max(now.Stamp, logged.Stamp)
	}
}

func (n *Node) serveDeletions(ctx context.Context, _ *operations.Task, from review) (deletionPage, error) {
	return n.listDeletions(ctx, from)
}

// listDeletions returns a page from the log of objects or, after its end, from that of handles.
func (n *Node) listDeletions(ctx context.Context, from review) (deletionPage, error) {
	page := deletionPage{Next: from}
	read, size := 0, 0
	for t, err := range n.repo.Transactions(ctx, from.Log) {
		if err != nil {
			return page, err
		}
		if t.Kind == repo.DeleteObject || t.Kind == repo.DeleteElement || t.Kind == repo.DeleteAttribute {
			d := deletion{Transaction: *t}
			object, err := n.repo.Lookup(ctx, t.ObjectID)
			if object.Live() {
				d.Occupant, err = n.identify(ctx, object)
			}
			if err != nil {
				return page, err
			}
			page.Records, size = append(page.Records, d), size+len(encode(d))
		}
		page.Next.Log = t.ID
		if read++; read == reviewRecords || len(page.Records) == batchRecords || size >= reviewBytes {
			return page, nil
		}
	}
	for read < reviewRecords && len(page.Handles) < batchRecords {
		records, err := n.repo.Handles().Changes(ctx, page.Next.HandleLog, batchRecords)
		if err != nil || len(records) == 0 {
			page.Next.Done = err == nil
			return page, err
		}
		for _, record := range records {
			if record.Deleted {
				page.Handles = append(page.Handles, portable(record))
			}
		}
		page.Next.HandleLog, read = records[len(records)-1].Seq, read+len(records)
	}
	return page, nil
}
