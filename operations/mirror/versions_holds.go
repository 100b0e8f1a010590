package mirror

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/repo"
)

// holdPause is how soon a hold notices that its object has left the object flow's backlog.
const holdPause = 200 * time.Millisecond

// hold is an object with versions that the flow has passed: they are large, have failed, or
// follow a record in the object flow's backlog. However many they are, it is one note.
type hold struct {
	Object string `json:"object"`
	// After is the Seq up to which its versions have been dealt with, and Last is the latest that was passed.
	After int64     `json:"after"`
	Last  milestone `json:"last"`
	Since time.Time `json:"since"`

	// goal is Last as it was a while ago, so that an object that is always in the backlog gets on too.
	goal    milestone
	busy    bool
	failure error
	pause   time.Duration
	due     time.Time
}

// milestone is a version's Seq, and an ID in the same server's log that its transactions do not pass.
type milestone struct {
	Seq int64 `json:"seq"`
	Log int64 `json:"log"`
}

// holds are those of one flow. They are also in the repository's state.
type holds struct {
	flow *versionFlow
	work chan struct{}

	// storing is held from reading a hold's stored fields until the changed ones are stored and set.
	storing sync.Mutex
	mu      sync.Mutex
	objects map[string]*hold // by the object's key
}

func (h *holds) prefix() string { return backlogState + h.flow.key }

func (h *holds) load(ctx context.Context) error {
	stored, err := loadAll[*hold](ctx, h.flow.node, h.prefix())
	if err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.objects = map[string]*hold{}
	for _, held := range stored {
		held.goal, h.objects[h.flow.node.repo.Case().Key(held.Object)] = held.Last, held
	}
	return nil
}

// dropWithCursor makes the flow start again.
func (h *holds) dropWithCursor(ctx context.Context) error {
	stored, err := h.flow.node.repo.States(ctx, h.prefix())
	if err != nil {
		return err
	}
	dropped := map[string][]byte{cursorState + h.flow.key: nil}
	for key := range stored {
		dropped[key] = nil
	}
	return h.flow.node.repo.Merge(ctx, repo.Changes{State: dropped})
}

func (h *holds) get(key string) (held hold, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.objects[key] == nil {
		return held, false
	}
	return *h.objects[key], true
}

func (h *holds) has(key string) bool {
	_, found := h.get(key)
	return found
}

func (h *holds) full() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.objects) >= maxBacklog
}

// addWithCursor stores a cursor, and holds the objects of the runs that it has left, each for its reason.
func (h *holds) addWithCursor(ctx context.Context, at cursor, log int64, runs [][]offer, reasons []error) error {
	h.storing.Lock()
	defer h.storing.Unlock()
	r, notes, changed := h.flow.node.repo, map[string][]byte{cursorState + h.flow.key: encode(at)}, map[string]*hold{}
	for i, run := range runs {
		if len(run) == 0 {
			continue
		}
		key, last := r.Case().Key(run[0].ObjectID), milestone{run[len(run)-1].Seq, log}
		held, found := h.get(key)
		if !found {
			held = hold{Object: run[0].ObjectID, After: run[0].Seq - 1, Since: timeOf(&run[0].Version), goal: last}
		}
		if held.Last = last; isFailure(reasons[i]) && ctx.Err() == nil {
			held.failure = reasons[i]
			h.flow.progress.setback(held.failure)
		}
		notes[h.prefix()+tokenHash(key)], changed[key] = encode(held), &held
	}
	if err := r.Merge(ctx, repo.Changes{State: notes}); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for key, held := range changed {
		h.objects[key] = cmp.Or(h.objects[key], held)
		h.objects[key].Last = held.Last
		signal(h.work)
	}
	return nil
}

// advance notes that an object's versions up to a Seq have been dealt with, and ends the hold if those are all.
func (h *holds) advance(ctx context.Context, key string, through int64) error {
	h.storing.Lock()
	defer h.storing.Unlock()
	held, _ := h.get(key)
	var note []byte
	if held.After = through; through < held.Last.Seq {
		note = encode(held)
	}
	if err := h.flow.node.repo.SetState(ctx, h.prefix()+tokenHash(key), note); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.objects[key].After = through; note == nil {
		delete(h.objects, key)
	} else if through >= held.goal.Seq {
		h.objects[key].goal = held.Last
	}
	return nil
}

// describe adds the holds to a flow's status.
func (h *holds) describe(flow *Flow) {
	h.mu.Lock()
	defer h.mu.Unlock()
	flow.Waiting = len(h.objects)
	var oldest *hold
	for _, held := range h.objects {
		flow.Lag = max(flow.Lag, time.Since(held.Since), time.Millisecond)
		if held.failure != nil && (oldest == nil || held.After < oldest.After) {
			oldest = held
		}
	}
	if oldest != nil && !flow.Failing {
		flow.Failing, flow.Error = true, oldest.failure.Error()
	}
}

// take marks the holds that can get on as busy, and returns them by key.
func (h *holds) take() (ready map[string]*hold, anyHeld bool) {
	behind := h.flow.objects.backlog.oldest()
	h.mu.Lock()
	defer h.mu.Unlock()
	ready = map[string]*hold{}
	for key, held := range h.objects {
		if !held.busy && !held.due.After(time.Now()) && !behind.has(key, held.goal.Log) {
			held.busy, ready[key] = true, held
		}
	}
	return ready, len(h.objects) > 0
}

func (h *holds) finish(held *hold, reason error) {
	if isFailure(reason) {
		h.flow.progress.setback(reason)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	longest := lastPause
	if held.busy, held.failure = false, nil; reason == nil {
		held.pause = 0
		signal(h.work)
		return
	} else if isFailure(reason) {
		held.failure, longest = reason, longestRetry
	}
	held.pause = min(max(2*held.pause, firstPause), longest)
	held.due = time.Now().Add(held.pause)
}

// drain works on the holds, a few at a time, until ctx ends. The cursor names the peer that they were made with.
func (h *holds) drain(ctx context.Context, r versionRoute, at cursor) {
	var workers errgroup.Group
	workers.SetLimit(backlogWorkers)
	defer workers.Wait() //nolint:errcheck // failures are in the holds
	for ctx.Err() == nil {
		ready, anyHeld := h.take()
		for _, key := range slices.Sorted(maps.Keys(ready)) {
			workers.Go(func() error {
				if err := recovered(func() error { return h.carry(ctx, r, at, key) }); ctx.Err() == nil {
					h.finish(ready[key], err)
				}
				return nil
			})
		}
		var again <-chan time.Time
		if anyHeld {
			again = time.After(holdPause)
		}
		select {
		case <-h.work:
		case <-again:
		case <-ctx.Done():
		}
	}
}

// carry delivers a page of an object's versions. They are listed anew, so one that has since been purged fails no more.
func (h *holds) carry(ctx context.Context, r versionRoute, at cursor, key string) error {
	held, _ := h.get(key)
	f := h.flow
	page, err := f.listPassed(ctx, r, at, versionQuery{Object: held.Object, After: held.After, Through: held.goal.Seq})
	if errors.Is(err, errRewound) {
		return errLater // the flow finds that out too, and drops the holds
	} else if err != nil {
		return err
	}
	through := page.Through
	if len(page.Offers) > 0 {
		var stored int
		if stored, err = f.deliver(ctx, r, delivery{Offers: page.Offers}, f.objects.backlog.oldest(), held.goal.Log); err != nil && stored == 0 {
			return err
		} else if err != nil {
			through = page.Offers[stored-1].Seq
		}
	}
	return cmp.Or(h.advance(ctx, key, through), err)
}
