package backup

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/dorepo/dorepo/repo"
)

// restoringState is set from before a restore's first row until all is checked. It names the run.
const restoringState = localState + "restoring"

// Reasons not to use a store.
var (
	ErrNotEmpty   = errors.New("the database already holds a repository")
	ErrUnfinished = errors.New("the database holds a restore that did not finish")
)

// Store is a store that can be restored into.
type Store interface {
	repo.Store
	// Erase removes every row but the state under "local/".
	Erase(ctx context.Context) error
}

// Target is where an archive is restored.
type Target struct {
	Store Store
	// Open opens the repository on Store, with the Prefix and Case of the archive's Server.
	Open func() (*repo.Repository, error)
	// Finish, if set, runs once all is loaded and checked, before the store counts as whole.
	Finish func() error
}

// CheckWhole returns ErrUnfinished for a store that must not be used because a restore into it has not finished.
func CheckWhole(ctx context.Context, store repo.Reader) error {
	state, err := store.State(ctx, restoringState)
	if err == nil && state[restoringState] != nil {
		return ErrUnfinished
	}
	return err
}

// Restore loads the rest of the archive into a store that is empty, or that holds an unfinished restore.
func (a *Archive) Restore(ctx context.Context, target Target) error {
	run := uuid.NewString()
	var wasEmpty bool
	err := target.Store.Write(ctx, func(rows repo.Reader, head repo.Head) (*repo.Batch, error) {
		err := CheckWhole(ctx, rows)
		switch wasEmpty = err == nil; {
		case wasEmpty && head != (repo.Head{}):
			return nil, ErrNotEmpty
		case !wasEmpty && !errors.Is(err, ErrUnfinished):
			return nil, err
		}
		return &repo.Batch{Head: head, State: map[string][]byte{restoringState: []byte(run)}}, nil
	})
	if err != nil {
		return err
	}
	// The bytes of an earlier attempt are left to the sweeper.
	if err := target.Store.Erase(ctx); err != nil {
		return fmt.Errorf("removing what an earlier restore left: %w", err)
	}
	l := &loader{ctx: ctx, archive: a, store: target.Store, run: run}
	whole := &repo.Batch{State: map[string][]byte{restoringState: nil}}
	if l.repo, err = target.Open(); err != nil && wasEmpty {
		return errors.Join(err, l.commit(whole))
	} else if err != nil {
		return err
	}
	if err := l.load(); err != nil {
		return err
	}
	if store, ok := target.Store.(recounter); ok {
		if err := store.Recount(ctx); err != nil {
			return err
		}
	}
	if target.Finish != nil {
		if err := target.Finish(); err != nil {
			return err
		}
	}
	whole.Head = l.head
	return l.commit(whole)
}

func (l *loader) commit(batch *repo.Batch) error {
	return l.store.Write(l.ctx, func(rows repo.Reader, _ repo.Head) (*repo.Batch, error) {
		state, err := rows.State(l.ctx, restoringState)
		if err == nil && string(state[restoringState]) != l.run {
			err = errors.New("another restore into the same database has begun")
		}
		return batch, err
	})
}
