package repo

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"runtime/debug"
	"sync"
)

const maxWritesPerCommit = 256

// write is one atomic change, waiting for a commit.
type write struct {
	ctx    context.Context
	change func(*draft) error
	err    error
	done   chan struct{}
}

// commit runs change under the store's write lock, and returns once what it
// drafted is on disk. Concurrent callers share a commit: whoever gets the turn
// commits for all who are waiting, so that a lone writer waits for nobody.
func (r *Repository) commit(ctx context.Context, change func(*draft) error) error {
	w := &write{ctx: ctx, change: change, done: make(chan struct{})}
	select {
	case r.writes <- w:
	case <-ctx.Done():
		return ctx.Err()
	}
	// From here on ctx is not watched: the store bounds the wait, and the caller
	// must not release the bytes of a change that may yet commit.
	for {
		select {
		case <-w.done:
			return w.err
		case r.turn <- struct{}{}:
			r.takeTurn(w)
		}
	}
}

func (r *Repository) takeTurn(own *write) {
	defer func() { <-r.turn }()
	select {
	case <-own.done:
		return
	default:
	}
	group := make([]*write, len(r.writes))
	for i := range group {
		group[i] = <-r.writes
	}
	err := storageError(r.commitGroup(group))
	for _, w := range group {
		// A refusal may rest on an earlier change of the group, so it falls with it.
		if err != nil {
			w.err = err
		}
		close(w.done)
	}
}

func (r *Repository) commitGroup(group []*write) (err error) {
	ctx := context.Background()
	var d *draft
	defer func() {
		if d != nil {
			// The next request about a new object usually follows at once.
			r.objects.end(d.objects, err == nil)
			r.elements.end(d.elements, false)
			r.briefs.end(d.elements, false)
			r.handles.end(d.handles, false)
			r.commits.raise()
		}
	}()
	defer r.recoverAs(&err)
	return r.store.Write(ctx, func(rows Reader, head Head) (*Batch, error) {
		d = newDraft(ctx, r, rows, head)
		for _, w := range group {
			if w.err = w.ctx.Err(); w.err == nil {
				w.err = d.attempt(w.change)
			}
			if errors.Is(w.err, ErrStorage) {
				return nil, w.err
			}
		}
		r.objects.begin(d.objects)
		r.elements.begin(d.elements)
		r.briefs.begin(d.elements)
		r.handles.begin(d.handles)
		return d.batch(), nil
	})
}

// awaitRoom keeps the heavy writes of one commit, and in memory, to about stepRows. Light ones never wait.
func (r *Repository) awaitRoom(ctx context.Context, rows int64) (leave func(), err error) {
	if rows <= lightRows {
		return func() {}, nil
	}
	rows = min(rows, stepRows)
	return func() { r.room.Release(rows) }, r.room.Acquire(ctx, rows)
}

// inSteps writes any number of rows, in as many commits as that takes.
func inSteps[T any](ctx context.Context, r *Repository, items iter.Seq2[T, error], weigh func(T) int64, write func(*draft, T) error) error {
	next, stop := iter.Pull2(items)
	defer stop()
	item, failure, more := next()
	takeStep := func() error {
		var step []T
		var rows int64
		gather := func(limit int64) {
			for ; more && failure == nil && rows < limit; item, failure, more = next() {
				step, rows = append(step, item), rows+weigh(item)
			}
		}
		if gather(lightRows); more {
			leave, err := r.awaitRoom(ctx, stepRows)
			if err != nil {
				return err
			}
			defer leave()
			gather(stepRows)
		}
		return r.commit(ctx, func(d *draft) error {
			for _, item := range step {
				if err := write(d, item); err != nil {
					return err
				}
			}
			return nil
		})
	}
	for more && failure == nil {
		if err := takeStep(); err != nil {
			return err
		}
	}
	return failure
}

// one weighs a row of no great size.
func one[T any](T) int64 { return 1 }

func listed[T any](items []T) iter.Seq2[T, error] {
	return (&queue[T]{held: items}).all()
}

// once runs a job, or waits for the run of it that is under way. The job goes on even if ctx ends.
func (r *Repository) once(ctx context.Context, key string, job func(context.Context) error) error {
	done := r.jobs.DoChan(key, func() (_ any, err error) {
		defer r.recoverAs(&err)
		return nil, job(context.WithoutCancel(ctx))
	})
	select {
	case result := <-done:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// recoverAs turns a panic into an error, so that other writers are not left waiting.
func (r *Repository) recoverAs(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("internal error: %v", cause)
		r.options.Log.Error().Err(*err).Bytes("stack", debug.Stack()).Msg("panic during a commit")
	}
}

// signal wakes everyone who waits for the next commit.
type signal struct {
	mu     sync.Mutex
	raised chan struct{}
}

func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.raised == nil {
		s.raised = make(chan struct{})
	}
	return s.raised
}

func (s *signal) raise() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.raised != nil {
		close(s.raised)
		s.raised = nil
	}
}
