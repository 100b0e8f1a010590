package mirror

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/dorepo/dorepo/repo"
)

// Versions flow behind the transactions of the same link. By then the recipient has the bytes
// that are still current, which it would otherwise fetch and store twice, and has let go of
// those that a purge must erase. An object whose versions cannot go at once is put on hold.

var (
	// errLater is why versions were left for another try, though nothing failed.
	errLater = errors.New("the version must wait")
	// errRewound says that the peer is not the one that the cursor was made with.
	errRewound = errors.New("the peer has been restored or replaced")
)

// passage is how far an object flow has come, for the version flow that follows it.
type passage struct {
	mu    sync.Mutex
	at    cursor
	moved chan struct{} // closed by the next note
}

// note is for a cursor whose waiting records are in the backlog already.
func (p *passage) note(at cursor) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.at = at; p.moved != nil {
		close(p.moved)
		p.moved = nil
	}
}

func (p *passage) now() (at cursor, moved <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.moved == nil {
		p.moved = make(chan struct{})
	}
	return p.at, p.moved
}

// await reports whether the flow got there within a few seconds.
func (p *passage) await(ctx context.Context, there func(cursor) bool) bool {
	for patience := time.After(lastPause); ; {
		at, moved := p.now()
		if there(at) {
			return true
		}
		select {
		case <-moved:
		case <-patience:
			return false
		case <-ctx.Done():
			return false
		}
	}
}

// versionFlow carries versions a page at a time: objects side by side, and each one's in order.
type versionFlow struct {
	node     *Node
	key      string
	objects  *objectFlow
	connect  func(ctx context.Context, attempt int) (versionRoute, error)
	progress *progress
	holds    holds
}

// objectsAndVersions returns the work of both flows.
func (l *link) objectsAndVersions(
	method string, objects func(context.Context, int) (route, error), versions func(context.Context, int) (versionRoute, error),
) []func(context.Context) {
	f := &versionFlow{node: l.node, key: l.flowKey(method, logVersions), objects: l.newObjectFlow(method, objects), connect: versions}
	f.holds.flow, f.holds.work = f, make(chan struct{}, 1)
	f.progress = l.newProgress(logVersions, method)
	f.progress.backlog, f.progress.absent = &f.holds, func() bool {
		at, _ := f.objects.passed.now()
		return !at.hasVersions
	}
	return []func(context.Context){f.objects.run, func(ctx context.Context) { retry(ctx, f.progress, f.follow) }}
}

func (f *versionFlow) follow(ctx context.Context, attempt int) error {
	// A peer of the first release is never asked, until it says that it has been upgraded.
	for !f.objects.passed.await(ctx, func(at cursor) bool { return at.hasVersions }) {
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	r, err := f.connect(ctx, attempt)
	if err != nil {
		return err
	}
	defer r.close()
	for err == nil {
		if err = f.followLog(ctx, r); errors.Is(err, errRewound) {
			err = f.holds.dropWithCursor(ctx)
		}
	}
	return err
}

func (f *versionFlow) followLog(ctx context.Context, r versionRoute) error {
	// As in the object flow, the cursor is read first.
	var at cursor
	if err := errors.Join(f.node.load(ctx, cursorState+f.key, &at), f.holds.load(ctx)); err != nil {
		return err
	}
	f.progress.resume(at.At)
	stored := at
	defer startJob(ctx, func(ctx context.Context) { f.holds.drain(ctx, r, stored) }).stop()
	for {
		for f.holds.full() && sleep(ctx, time.Second) {
			if _, err := f.list(ctx, r, at, noVersions); err != nil {
				return err
			}
		}
		at.asOf = time.Now()
		page, err := f.listPassed(ctx, r, at, versionQuery{After: at.At})
		if err != nil {
			return err
		}
		at.At, at.Instance, at.PeerHead = page.Through, page.Instance, page.PeerHead
		if err := f.carry(ctx, r, at, page); err != nil {
			return err
		}
		if page.More {
			f.progress.reach(at.At, timeOf(&page.Offers[len(page.Offers)-1].Version))
			continue
		}
		f.progress.reach(at.At, time.Time{})
		f.progress.confirm(at.asOf)
		if err := r.await(ctx, at); err != nil {
			return err
		}
	}
}

// timeOf is about when a version was made. One that was found has the time of its state, which may be years earlier.
func timeOf(v *repo.Version) time.Time {
	if v.Kind == repo.Found {
		return time.Now()
	}
	return time.UnixMilli(v.Time)
}

// list fails with errRewound unless the peer is that of the cursor, if that names one.
func (f *versionFlow) list(ctx context.Context, r versionRoute, at cursor, query versionQuery) (versionPage, error) {
	page, err := r.list(ctx, query)
	if err == nil && at.Instance != "" && (page.Instance != at.Instance || page.PeerHead < at.PeerHead) {
		err = errRewound
	}
	return page, err
}

// listPassed returns a page once the object flow has passed the transactions that precede it.
func (f *versionFlow) listPassed(ctx context.Context, r versionRoute, at cursor, query versionQuery) (versionPage, error) {
	for fresh := false; ; fresh = true {
		page, err := f.list(ctx, r, at, query)
		if err != nil || len(page.Offers) == 0 {
			return page, err
		}
		if query.Object == "" {
			f.progress.reach(at.At, timeOf(&page.Offers[0].Version))
		}
		at.Instance, at.PeerHead = page.Instance, page.PeerHead
		for !f.objects.passed.await(ctx, func(objects cursor) bool { return objects.Instance == page.Instance && objects.At >= page.Log }) {
			if _, err := f.list(ctx, r, at, noVersions); err != nil {
				return page, err
			}
		}
		// The object flow leaves bytes that were replaced during the wait to their later record. A purge waits for that too.
		if fresh || !hasPurge(page.Offers) {
			return page, nil
		}
	}
}

func hasPurge(offers []offer) bool {
	return slices.ContainsFunc(offers, func(o offer) bool { return o.IsPurge() })
}

// carry delivers what it can of a page, and stores the cursor that passes it with holds for the rest.
func (f *versionFlow) carry(ctx context.Context, r versionRoute, at cursor, page versionPage) error {
	if len(page.Offers) == 0 {
		return nil
	}
	var runs [][]offer
	var free []int
	positions := map[string]int{}
	for _, o := range page.Offers {
		key := f.node.repo.Case().Key(o.ObjectID)
		if _, seen := positions[key]; !seen {
			if positions[key] = len(runs); !f.holds.has(key) {
				free = append(free, len(runs))
			}
			runs = append(runs, nil)
		}
		runs[positions[key]] = append(runs[positions[key]], o)
	}
	left, behind := make([]error, len(runs)), f.objects.backlog.oldest()
	sideBySide(free, left, func(i int) error {
		stored, err := f.deliver(ctx, r, delivery{Offers: runs[i], Small: true}, behind, page.Log)
		runs[i] = runs[i][stored:]
		return err
	})
	// If it is the peer that has failed, no object is to blame.
	if slices.ContainsFunc(left, isFailure) {
		if _, err := f.list(ctx, r, at, noVersions); err != nil {
			return err
		}
	}
	return f.holds.addWithCursor(ctx, at, page.Log, runs, left)
}

func isFailure(err error) bool { return err != nil && !errors.Is(err, errLater) }

// deliver returns how many of one object's versions have been dealt with. They follow the sender's log up to log.
func (f *versionFlow) deliver(ctx context.Context, r versionRoute, d delivery, behind backlogged, log int64) (int, error) {
	if hasPurge(d.Offers) {
		log = math.MaxInt64
	}
	if behind.has(f.node.repo.Case().Key(d.Offers[0].ObjectID), log) {
		return 0, errLater
	}
	stored, err := r.deliver(ctx, d)
	if err != nil {
		o := &d.Offers[min(stored, len(d.Offers)-1)]
		err = fmt.Errorf("version %.12s of %.300q: %w", o.Hash, o.ObjectID, err)
	}
	return stored, err
}

// backlogged has, by the key of each object, the ID of its oldest record in a backlog.
type backlogged map[string]int64

func (b backlogged) has(object string, upTo int64) bool {
	id, waits := b[object]
	return waits && id <= upTo
}

func (b *backlog) oldest() backlogged {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := backlogged{}
	for _, record := range b.records {
		if key := b.flow.node.repo.Case().Key(record.ObjectID); !all.has(key, record.ID) {
			all[key] = record.ID
		}
	}
	return all
}

// firstVersionAfter returns the time of the version that follows a cursor here, or 0.
func (n *Node) firstVersionAfter(ctx context.Context, cursor int64) (int64, error) {
	for next, err := range n.repo.VersionLog(ctx, cursor) {
		if err != nil {
			return 0, err
		}
		return timeOf(next).UnixMilli(), nil
	}
	return 0, nil
}
