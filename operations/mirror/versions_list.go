package mirror

import (
	"cmp"
	"context"
	"iter"
	"math"
	"slices"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

const (
	// offeredDeltas is the most that come with their version, and askedDeltas the most in one answer.
	offeredDeltas = 64
	askedDeltas   = 1000
	// pageBytes ends a page of versions or of deltas. The rest of a message is for the last one.
	pageBytes = maxControlBytes / 16
)

// versionQuery asks for the versions that follow a Seq.
type versionQuery struct {
	After int64 `json:"after"`
	// Object, if set, asks for only its versions, up to the Seq Through.
	Object  string `json:"object,omitempty"`
	Through int64  `json:"through,omitempty"`
	// Wait asks for none, but for an answer only once there is news, or after a while.
	Wait bool `json:"wait,omitempty"`
}

// noVersions asks only who the peer is.
var noVersions = versionQuery{After: math.MaxInt64}

// offer is a version on its way.
type offer struct {
	repo.Version `json:"version"`
	Seq          int64 `json:"seq"`
	// Whole says that Few are all its deltas. Otherwise they must be asked for.
	Whole bool          `json:"whole,omitempty"`
	Few   []*repo.Delta `json:"deltas,omitempty"`
}

// versionPage answers a versionQuery.
type versionPage struct {
	Offers []offer `json:"offers,omitempty"`
	// Through is the Seq up to which they are all that was asked for. More says that others follow.
	Through int64 `json:"through"`
	More    bool  `json:"more,omitempty"`
	// Log is the end of the sender's log, which has all their transactions.
	Log int64 `json:"log"`
	// Instance and PeerHead are the peer's, whichever way the versions go.
	Instance string `json:"instance"`
	PeerHead int64  `json:"head"`
}

func (n *Node) serveVersionList(ctx context.Context, task *operations.Task, call *dop.Call) error {
	return serveJSON(maxEnrolmentBytes, func(ctx context.Context, _ *operations.Task, query versionQuery) (versionPage, error) {
		if !query.Wait {
			return n.listVersions(ctx, query)
		}
		// The answer discloses nothing, since the caller's key may go meanwhile.
		waiting, stop := context.WithTimeout(ctx, longPoll)
		defer stop()
		go func() {
			select {
			case <-call.Draining():
				stop()
			case <-waiting.Done():
			}
		}()
		return versionPage{}, n.awaitVersion(waiting, query.After)
	})(ctx, task, call)
}

// awaitVersion waits until history does not end at a Seq, or until ctx ends, which is no failure.
func (n *Node) awaitVersion(ctx context.Context, after int64) error {
	if _, err := n.repo.Wait(ctx, func(head repo.Head) bool { return head.History != after }); ctx.Err() == nil {
		return err
	}
	return nil
}

func (n *Node) listVersions(ctx context.Context, query versionQuery) (versionPage, error) {
	head, err := n.repo.Head(ctx)
	page := versionPage{Through: cmp.Or(query.Through, head.History), Log: head.Log, Instance: n.repo.Instance(), PeerHead: head.History}
	if err != nil || query.After >= page.Through {
		return page, err
	}
	versions, size := n.repo.VersionLog(ctx, query.After), 0
	if query.Object != "" {
		versions = n.versionsOf(ctx, query)
	}
	for v, err := range versions {
		switch {
		case err != nil || v.Seq > page.Through:
			return page, err
		case len(page.Offers) == batchRecords || size >= pageBytes:
			page.Through, page.More = page.Offers[len(page.Offers)-1].Seq, true
			return page, nil
		}
		o := offer{Version: *v, Seq: v.Seq}
		if v.Deltas <= offeredDeltas {
			next, stop := iter.Pull2(n.repo.Deltas(ctx, v))
			few, more, err := someDeltas(next)
			if stop(); err != nil {
				return page, err
			}
			// Where some are missing, a purge or the retention has just begun on them.
			if o.Whole = !more && (v.Expired || int64(len(few)) == v.Deltas); o.Whole {
				o.Few = few
			}
		}
		page.Offers, size = append(page.Offers, o), size+len(encode(o))
	}
	return page, nil
}

// versionsOf lists the first of one object's versions that follow a Seq, by Seq: more than a page holds, if there are.
func (n *Node) versionsOf(ctx context.Context, query versionQuery) iter.Seq2[*repo.Version, error] {
	return func(yield func(*repo.Version, error) bool) {
		object, err := n.repo.Lookup(ctx, query.Object)
		if object == nil {
			if err != nil {
				yield(nil, err)
			}
			return
		}
		var first []*repo.Version
		for v, err := range n.repo.Versions(ctx, object, 0) {
			if err != nil {
				yield(nil, err)
				return
			} else if v.Seq > query.After {
				i, _ := slices.BinarySearchFunc(first, v.Seq, func(v *repo.Version, seq int64) int { return cmp.Compare(v.Seq, seq) })
				first = slices.Insert(first, i, v)
				first = first[:min(len(first), batchRecords+1)]
			}
		}
		for _, v := range first {
			if !yield(v, nil) {
				return
			}
		}
	}
}

// someDeltas takes as many as go into one message, and reports whether there may be more.
func someDeltas(next func() (*repo.Delta, error, bool)) (some []*repo.Delta, more bool, err error) {
	for size := 0; len(some) < askedDeltas && size < pageBytes; {
		delta, err, found := next()
		if !found || err != nil {
			return some, false, err
		}
		some, size = append(some, delta), size+len(encode(delta))
	}
	return some, true, nil
}
