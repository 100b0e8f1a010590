package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/dorepo/dorepo/repo"
)

const (
	batchRecords = 256
	batchBytes   = 16 << 20
	// transfers is how many small elements of a batch travel at once.
	transfers = 16
	// smallBytes is the most that an element may have and still hold up what follows it.
	smallBytes = 1 << 20
	anySize    = math.MaxInt64 - 1
)

// errLarge is why an element was left for the backlog, though nothing failed.
var errLarge = errors.New("the element is large")

// cursor is how far a flow has come in the sender's log.
type cursor struct {
	At int64 `json:"at"`
	// Instance is the peer's. A restored server has a new one, and then the flow starts again.
	Instance string `json:"instance,omitempty"`
	// PeerHead is how far the recipient of a push had come, to notice if it is put back.
	PeerHead int64 `json:"peerHead,omitempty"`
	// Review is of a read-only mirror's deletions, once for each start from the beginning.
	Review review `json:"review,omitzero"`

	asOf time.Time // when the sender was last asked what follows
	// hasVersions says that the peer has the version flow, as one of the first release has not.
	hasVersions bool
}

// allowance says which elements a delivery may carry.
type allowance struct {
	maxBytes int64
	// asLogged is for records that may be far behind the end of their log. Bytes that have
	// been replaced since are left to their own record, lest they overtake a change of rules.
	asLogged bool
}

// admits reports whether a record may bring the bytes that its element has now.
// Rules always may: without them, more would be open.
func (a allowance) admits(logged, now *repo.Transaction) bool {
	return !a.asLogged || logged.SHA256 == "" || logged.SHA256 == now.SHA256 || repo.IsInternal(logged.Element)
}

// outcome makes the notes that go with a delivery, given why each record was not applied, or nil if it was.
type outcome func(left []error) (notes map[string][]byte, err error)

// route is a connection over which transactions travel one way.
type route interface {
	// changes lists what follows at, which it first winds back if the peer is not what it
	// was. Except the first time, it waits a while for there to be something.
	changes(ctx context.Context, at *cursor) iter.Seq2[repo.Transaction, error]
	// deliver applies records, and stores the notes with them or after.
	deliver(ctx context.Context, records []repo.Transaction, allowed allowance, notes outcome) error
	close()
}

// objectFlow carries transactions in order, a batch at a time. What is large or
// fails goes into a backlog, in the same commit as the cursor that passes it.
type objectFlow struct {
	node     *Node
	key      string
	connect  func(ctx context.Context, attempt int) (route, error)
	progress *progress
	backlog  *backlog
	passed   passage
}

func (l *link) objectFlow(method string, connect func(context.Context, int) (route, error)) func(context.Context) {
	return l.newObjectFlow(method, connect).run
}

func (l *link) newObjectFlow(method string, connect func(context.Context, int) (route, error)) *objectFlow {
	f := &objectFlow{node: l.node, key: l.flowKey(method, LogObjects), connect: connect, progress: l.newProgress(LogObjects, method)}
	f.backlog = newBacklog(f)
	f.progress.backlog = f.backlog
	return f
}

func (f *objectFlow) run(ctx context.Context) {
	defer startJob(ctx, f.backlog.workers()...).stop()
	retry(ctx, f.progress, f.follow)
}

// flowKey names a flow in the repository's state.
func (l *link) flowKey(method, log string) string {
	key := l.name + "/" + method + "-" + log + "/"
	if l.name == foreignName && log == LogObjects {
		key += tokenHash(l.node.options.Foreign.Repository)[:16] + "/"
	}
	return key
}

func (f *objectFlow) follow(ctx context.Context, attempt int) error {
	// Both are read anew, the cursor first: a commit that failed may have been applied, and so may another server's.
	var at cursor
	if err := errors.Join(f.node.load(ctx, cursorState+f.key, &at), f.backlog.load(ctx)); err != nil {
		return err
	}
	f.progress.resume(at.At)
	r, err := f.connect(ctx, attempt)
	if err != nil {
		return err
	}
	defer r.close()
	for err == nil {
		if err = f.backlog.awaitRoom(ctx); err == nil {
			err = f.catchUp(ctx, r, &at)
		}
	}
	return err
}

// catchUp carries all that the sender has, or as much as the backlog has room for.
func (f *objectFlow) catchUp(ctx context.Context, r route, at *cursor) error {
	var batch []repo.Transaction
	var bytes int64
	for t, err := range r.changes(ctx, at) {
		if err != nil {
			return err
		}
		batch, bytes = append(batch, t), bytes+weight(&t)
		if len(batch) < batchRecords && bytes < batchBytes {
			continue
		}
		if err := f.carry(ctx, r, at, batch, allowance{maxBytes: smallBytes, asLogged: true}); err != nil {
			return err
		}
		f.passed.note(*at)
		if f.progress.reach(at.At, time.UnixMilli(at.At)); f.backlog.full() {
			return nil
		}
		batch, bytes = nil, 0
	}
	// At the log's end the latest bytes will do, or an element that is rewritten all the time would never arrive.
	if err := f.carry(ctx, r, at, batch, allowance{maxBytes: smallBytes}); err != nil {
		return err
	}
	if toReadOnly, ok := r.(oneWay); ok {
		if err := f.revive(ctx, toReadOnly, at); err != nil {
			return err
		}
	}
	f.passed.note(*at)
	f.progress.reach(at.At, time.Time{})
	f.progress.confirm(at.asOf)
	return nil
}

func weight(t *repo.Transaction) (bytes int64) {
	for key, value := range t.Attributes {
		bytes += int64(len(key) + len(value))
	}
	if t.Size <= smallBytes {
		bytes += t.Size
	}
	return bytes
}

func (f *objectFlow) carry(ctx context.Context, r route, at *cursor, batch []repo.Transaction, allowed allowance) error {
	if len(batch) == 0 {
		return nil
	}
	f.progress.update(func() { f.progress.behind = time.UnixMilli(batch[0].ID) })
	next := *at
	next.At = batch[len(batch)-1].ID
	var deferred map[string]*waiting
	err := r.deliver(ctx, batch, allowed, func(left []error) (map[string][]byte, error) {
		notes := map[string][]byte{cursorState + f.key: encode(next)}
		deferred = map[string]*waiting{}
		for i, reason := range left {
			if reason == nil {
				continue
			}
			failure := fmt.Errorf("%s: %w", describe(&batch[i]), reason)
			// Content must not get ahead of the rules that protect it.
			if repo.IsInternal(batch[i].Element) && !errors.Is(reason, errLarge) {
				return nil, failure
			}
			record := &waiting{Transaction: batch[i]}
			if !errors.Is(reason, errLarge) {
				record.failure = failure
			}
			key := f.backlog.keyOf(record)
			notes[key], deferred[key] = encode(record), record
		}
		return notes, ctx.Err()
	})
	if err != nil {
		return err
	}
	*at = next
	f.backlog.add(deferred)
	return nil
}

func describe(t *repo.Transaction) string {
	if t.Element != "" {
		return fmt.Sprintf("%.40s of %.300q in %.300q", t.Kind, t.Element, t.ObjectID)
	}
	return fmt.Sprintf("%.40s of %.300q", cmp.Or(t.Kind, "a change"), t.ObjectID)
}
