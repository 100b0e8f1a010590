package mirror

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/dorepo/dorepo/repo"
)

const (
	// maxBacklog is how many records may wait before the flow itself does.
	maxBacklog     = 10_000
	backlogWorkers = 4
	longestRetry   = time.Minute
	// hugeBytes is the size from which an element may not take the last free worker.
	hugeBytes = 256 << 20
)

// waiting is a record that a flow has passed without applying it.
type waiting struct {
	repo.Transaction

	failure error
	pause   time.Duration
	due     time.Time
}

// elementID tells which records would fetch the same bytes.
type elementID struct{ object, element string }

// backlog holds a flow's waiting records, which are also in the repository's
// state, and carries them one by one on connections of their own.
type backlog struct {
	flow       *objectFlow
	work, room chan struct{}

	mu      sync.Mutex
	records map[string]*waiting // by state key
	busy    map[elementID]int64 // to its size
}

func newBacklog(f *objectFlow) *backlog {
	return &backlog{
		flow: f, work: make(chan struct{}, 1), room: make(chan struct{}, 1),
		records: map[string]*waiting{}, busy: map[elementID]int64{},
	}
}

func (b *backlog) keyOf(record *waiting) string {
	return backlogState + b.flow.key + tokenHash(string(encode(record)))
}

// load adds the stored records that it lacks. One that has just been finished may come back, and then changes nothing.
func (b *backlog) load(ctx context.Context) error {
	stored, err := loadAll[*waiting](ctx, b.flow.node, backlogState+b.flow.key)
	b.mu.Lock()
	defer b.mu.Unlock()
	for name, record := range stored {
		if key := backlogState + b.flow.key + name; b.records[key] == nil {
			b.records[key] = record
			signal(b.work)
		}
	}
	return err
}

func (b *backlog) add(records map[string]*waiting) {
	for key, record := range records {
		if record.failure != nil {
			b.flow.progress.setback(record.failure)
		}
		b.mu.Lock()
		b.records[key] = record
		b.mu.Unlock()
		signal(b.work)
	}
}

func (b *backlog) full() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.records) >= maxBacklog
}

func (b *backlog) awaitRoom(ctx context.Context) error {
	for b.full() && ctx.Err() == nil {
		select {
		case <-b.room:
			sleep(ctx, time.Second) // so that a listing is not begun for each record
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// describe adds the backlog to a flow's status.
func (b *backlog) describe(flow *Flow) {
	b.mu.Lock()
	defer b.mu.Unlock()
	flow.Waiting = len(b.records)
	var oldest *waiting
	for _, record := range b.records {
		flow.Lag = max(flow.Lag, time.Since(time.UnixMilli(record.ID)), time.Millisecond)
		if record.failure != nil && (oldest == nil || record.ID < oldest.ID) {
			oldest = record
		}
	}
	if oldest != nil && !flow.Failing {
		flow.Failing, flow.Error = true, oldest.failure.Error()
	}
}

// take returns the smallest record that is due, or else how long there will be none.
func (b *backlog) take() (key string, next *waiting, idle time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	huge := 0
	for _, size := range b.busy {
		if size >= hugeBytes {
			huge++
		}
	}
	now, idle := time.Now(), time.Hour
	for k, record := range b.records {
		_, busy := b.busy[elementID{record.ObjectID, record.Element}]
		switch {
		case busy || record.Size >= hugeBytes && huge >= backlogWorkers-1:
		case record.due.After(now):
			idle = min(idle, record.due.Sub(now))
		case next == nil || cmp.Or(cmp.Compare(record.Size, next.Size), cmp.Compare(next.Stamp, record.Stamp)) < 0:
			key, next = k, record
		}
	}
	if next != nil {
		b.busy[elementID{next.ObjectID, next.Element}] = next.Size
		signal(b.work) // there may be more, for another worker
	}
	return key, next, idle
}

func (b *backlog) finish(key string, record *waiting, failure error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.busy, elementID{record.ObjectID, record.Element})
	if failure == nil {
		delete(b.records, key)
		signal(b.room)
		return
	}
	record.failure, record.pause = failure, min(max(2*record.pause, firstPause), longestRetry)
	record.due = time.Now().Add(record.pause)
}

func (b *backlog) workers() []func(context.Context) {
	return slices.Repeat([]func(context.Context){b.drain}, backlogWorkers)
}

func (b *backlog) drain(ctx context.Context) {
	var r route
	disconnect := func() {
		if r != nil {
			r.close()
			r = nil
		}
	}
	defer disconnect()
	var pause backoff
	for failures := 0; ctx.Err() == nil; {
		key, record, idle := b.take()
		if record == nil {
			disconnect()
			select {
			case <-b.work:
			case <-time.After(idle):
			case <-ctx.Done():
			}
			continue
		}
		err := recovered(func() (err error) {
			if r == nil {
				if r, err = b.flow.connect(ctx, failures); err != nil {
					return err
				}
			}
			allowed := allowance{maxBytes: anySize, asLogged: true}
			return r.deliver(ctx, []repo.Transaction{record.Transaction}, allowed, func(left []error) (map[string][]byte, error) {
				return map[string][]byte{key: nil}, left[0]
			})
		})
		if err == nil {
			b.finish(key, record, nil)
			pause = backoff{}
		} else if ctx.Err() == nil {
			err = fmt.Errorf("%s: %w", describe(&record.Transaction), err)
			b.flow.progress.setback(err)
			b.finish(key, record, err)
			if failures++; unreachable(err) {
				disconnect()
				pause.sleep(ctx) // the other records would fare no better
			}
		}
	}
}
