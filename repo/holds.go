package repo

import (
	"cmp"
	"container/list"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
)

const (
	holdState = "local/hold/"
	// holdLease is how long the hold of a process that has died goes on counting.
	holdLease = time.Hour
	// holdInterval is how long a purge may have to wait to hear from an idle process.
	holdInterval = 5 * time.Second
)

// holds tracks when the uploads in progress began, and which blobs are being read. The sweeper
// leaves alone those blobs, and whatever became garbage after, or shortly before, the oldest upload.
type holds struct {
	mu      sync.Mutex
	starts  list.List // of int64, oldest first
	readers map[string]int
}

// read is take for the reader of one blob.
func (h *holds) read(key string) (release func()) {
	change := func(by int) {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.readers[key] += by; h.readers[key] == 0 {
			delete(h.readers, key)
		}
	}
	change(1)
	return sync.OnceFunc(func() { change(-1) })
}

func (h *holds) beingRead() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.readers))
}

// take returns a release that may be called more than once.
func (h *holds) take(now int64) (release func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	entry := h.starts.PushBack(now)
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.starts.Remove(entry)
	}
}

func (h *holds) oldest() (since int64, held bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if entry := h.starts.Front(); entry != nil {
		return entry.Value.(int64), true
	}
	return 0, false
}

// publishedHold tells other processes' sweepers that no upload of a process began before Since.
type publishedHold struct {
	Since   int64    `json:"since"`
	Expires int64    `json:"expires"`
	Reading []string `json:"reading,omitempty"`
}

// publishHold speaks also when nothing is in progress, so that a transfer which
// begins a moment later is safe from a sweeper with a much shorter grace.
func (r *Repository) publishHold(ctx context.Context, key string) (expires int64, err error) {
	now := r.now()
	since, held := r.holds.oldest()
	if !held {
		since = now
	}
	expires = now + holdLease.Milliseconds()
	return expires, saveState(ctx, r, key, &publishedHold{Since: since, Expires: expires, Reading: r.holds.beingRead()})
}

// keepPublishing repeats publish until ctx ends, and then withdraws the hold.
func (r *Repository) keepPublishing(ctx context.Context, key string, publish func() error) {
	r.every(ctx, min(r.options.SweepGrace/4, holdInterval), "publishing transfers in progress", publish)
	// If this fails, the lease runs out instead.
	_ = r.SetState(context.WithoutCancel(ctx), key, nil)
}

// Hold keeps every server's sweeper from the bytes that are named now or later,
// while work runs. It is for a process, such as a backup, that does not call Maintain.
func (r *Repository) Hold(ctx context.Context, work func() error) error {
	defer r.holds.take(r.now())()
	key := holdState + uuid.NewString()
	ctx, stop := context.WithCancel(ctx)
	var publisher sync.WaitGroup
	defer publisher.Wait()
	defer stop()
	publish := func() error {
		_, err := r.publishHold(ctx, key)
		return err
	}
	if err := publish(); err != nil {
		return err
	}
	publisher.Go(func() { r.keepPublishing(ctx, key, publish) })
	return work()
}

// lease is the published hold of a server that shares its store.
type lease struct {
	mu      sync.Mutex
	key     string // empty unless Maintain keeps one
	expires int64
	// lapses counts how often it has run out. Bytes that were waiting for a commit then may have been swept.
	lapses int64
}

func (r *Repository) keepLease(ctx context.Context) {
	l, key := &r.lease, holdState+uuid.NewString()
	l.mu.Lock()
	l.key = key
	l.mu.Unlock()
	renew := func() error {
		_, err := r.leaseTerm(ctx, true)
		return err
	}
	_ = renew() // the first upload tries again
	r.keepPublishing(ctx, key, renew)
	l.mu.Lock()
	l.key = ""
	l.mu.Unlock()
}

// leaseTerm renews the lease if it has run out, or if asked to, and returns a number that changes with each lapse.
func (r *Repository) leaseTerm(ctx context.Context, renew bool) (int64, error) {
	l := &r.lease
	l.mu.Lock()
	key, lapsed := l.key, l.expires < r.now()
	if lapsed && l.expires != 0 {
		l.lapses, l.expires = l.lapses+1, 0
	}
	term := l.lapses + 1
	l.mu.Unlock()
	if key == "" || !lapsed && !renew {
		return term, nil
	}
	expires, err := r.publishHold(ctx, key)
	if err == nil {
		l.mu.Lock()
		l.expires = expires
		l.mu.Unlock()
	}
	return term, err
}

func (u *Upload) beginHold(ctx context.Context) error {
	term, err := u.repo.leaseTerm(ctx, false)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.term = cmp.Or(u.term, term)
	return err
}

// checkHeld fails unless the upload's blobs have been safe from every sweeper since they were stored.
func (u *Upload) checkHeld(ctx context.Context) error {
	u.mu.Lock()
	began := u.term
	u.mu.Unlock()
	if began == 0 {
		return nil
	}
	term, err := u.repo.leaseTerm(ctx, false)
	if err == nil && term != began {
		err = storageError(errors.New("the server lost touch with the database for so long that another may have swept the upload; send it again"))
	}
	return err
}

// inUse is what a sweep must leave: the blobs that are being read, and those that were marked after since.
type inUse struct {
	since   int64
	reading map[string]bool
}

// inUse tells of the transfers and unfinished changes of every process.
func (r *Repository) inUse(ctx context.Context) (inUse, error) {
	use := inUse{since: r.now(), reading: map[string]bool{}}
	add := func(since int64, reading []string) {
		use.since = min(use.since, since)
		for _, key := range reading {
			use.reading[key] = true
		}
	}
	since, held := r.holds.oldest()
	if !held {
		since = use.since
	}
	add(since, r.holds.beingRead())
	published, err := r.States(ctx, holdState)
	if err != nil {
		return use, err
	}
	r.lease.mu.Lock()
	delete(published, r.lease.key)
	r.lease.mu.Unlock()
	for key, encoded := range published {
		var hold publishedHold
		if err := json.Unmarshal(encoded, &hold); err != nil {
			return use, err
		}
		if hold.Expires > r.now() {
			add(hold.Since, hold.Reading)
		} else if err := r.SetState(ctx, key, nil); err != nil {
			return use, err
		}
	}
	// Read last: a change passes from its upload's hold to this one.
	unfinished, err := remainders(ctx, r.store)
	for _, rest := range unfinished {
		if rest.Journal.Blob != "" {
			add(rest.Since, nil)
		}
	}
	return use, err
}
