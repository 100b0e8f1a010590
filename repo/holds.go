package repo

import (
	"container/list"
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/google/uuid"
)

const (
	holdState = "local/hold/"
	// holdLease is how long the hold of a process that has died goes on counting.
	holdLease = time.Hour
)

// holds tracks when the transfers in progress began. The sweeper leaves alone
// whatever became garbage after, or shortly before, the oldest of them.
type holds struct {
	mu     sync.Mutex
	starts list.List // of int64, oldest first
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

// publishedHold tells other processes' sweepers of a process's oldest transfer.
type publishedHold struct {
	Since   int64 `json:"since"`
	Expires int64 `json:"expires"`
}

func (r *Repository) publishHold(ctx context.Context, key string) error {
	since, held := r.holds.oldest()
	if !held {
		return r.SetState(ctx, key, nil)
	}
	return saveState(ctx, r, key, &publishedHold{Since: since, Expires: r.now() + holdLease.Milliseconds()})
}

// publishHolds keeps this process's hold current until ctx ends.
func (r *Repository) publishHolds(ctx context.Context, key string) {
	r.every(ctx, min(r.options.SweepGrace, holdLease)/4, "publishing transfers in progress", func() error {
		return r.publishHold(ctx, key)
	})
	// If this fails, the lease runs out instead.
	_ = r.SetState(context.WithoutCancel(ctx), key, nil)
}

// Hold keeps every server's sweeper from the bytes that are named now or later,
// while work runs. It is for a process, such as a backup, that does not call Maintain.
func (r *Repository) Hold(ctx context.Context, work func() error) error {
	defer r.holds.take(r.now())()
	key := holdState + uuid.NewString()
	if err := r.publishHold(ctx, key); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	var publisher sync.WaitGroup
	publisher.Go(func() { r.publishHolds(ctx, key) })
	defer publisher.Wait()
	defer stop()
	return work()
}

// oldestHold returns when the oldest transfer of any process began, or now.
func (r *Repository) oldestHold(ctx context.Context) (int64, error) {
	oldest := r.now()
	if since, held := r.holds.oldest(); held {
		oldest = since
	}
	published, err := r.States(ctx, holdState)
	if err != nil {
		return 0, err
	}
	for key, encoded := range published {
		var hold publishedHold
		if err := json.Unmarshal(encoded, &hold); err != nil {
			return 0, err
		}
		if hold.Expires > r.now() {
			oldest = min(oldest, hold.Since)
		} else if err := r.SetState(ctx, key, nil); err != nil {
			return 0, err
		}
	}
	return oldest, nil
}
