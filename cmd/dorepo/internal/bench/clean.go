package bench

import (
	"context"
	"errors"
	"fmt"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// cleaners is how many deletions run at once.
const cleaners = 32

// Created returns how many objects the workloads have made.
func (b *Bench) Created() int { return len(b.created) }

// Clean deletes the objects that the workloads made and, if the caller may, their handles.
func (b *Bench) Clean(ctx context.Context) error {
	ids := b.created
	if len(ids) == 0 {
		return nil
	}
	b.note("removing %d objects", len(ids))
	remove := func(ctx context.Context, worker, n int) error { return b.client(worker).Delete(ctx, ids[n]) }
	// A first failure for want of rights or of a server would only be repeated for every object.
	if err := remove(ctx, 0, 0); errors.Is(err, dop.ErrDenied) || errors.Is(err, dop.ErrNetwork) {
		return fmt.Errorf("%d objects, from %s on, were not removed: %w", len(ids), ids[0], err)
	}
	removed := times(ctx, len(ids), cleaners, func(ctx context.Context, worker, n int) error {
		if err := remove(ctx, worker, n); !errors.Is(err, dop.ErrNoSuchObject) {
			return err
		}
		return nil
	})
	if removed.Errors > 0 {
		return fmt.Errorf("%d objects were not removed: %s", removed.Errors, removed.FirstError)
	}
	b.created, b.sample = nil, nil
	if err := b.removeHandles(ctx, ids); err != nil {
		b.note("their handles stay: %v", err)
	}
	return nil
}

func (b *Bench) removeHandles(ctx context.Context, names []string) error {
	if _, err := b.target.Resolver.Resolve(ctx, names[0]); errors.Is(err, handle.ErrNotFound) {
		return nil // this server registers none
	}
	if b.target.Credentials.ID.Handle == "" {
		return errors.New("an anonymous caller may not delete them")
	}
	// Requests in one session take turns.
	admins := make([]*resolver.Admin, min(cleaners, 1+len(names)/100))
	for i := range admins {
		admins[i] = b.target.Resolver.Admin(b.target.Credentials)
		defer admins[i].Close()
	}
	if err := admins[0].Delete(ctx, names[0]); err != nil {
		return err
	}
	removed := times(ctx, len(names)-1, len(admins), func(ctx context.Context, worker, n int) error {
		return admins[worker].Delete(ctx, names[n+1])
	})
	if removed.Errors > 0 {
		return fmt.Errorf("%d could not be deleted: %s", removed.Errors, removed.FirstError)
	}
	return nil
}
