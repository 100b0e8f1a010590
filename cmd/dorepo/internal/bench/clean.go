package bench

import (
	"context"
	"errors"
	"fmt"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// cleaners is how many deletions run at once.
const cleaners = 32

// Created returns how many objects the workloads have made.
func (b *Bench) Created() int { return len(b.created) }

// Clean deletes the objects that the workloads made and, if the caller may, their versions and handles.
func (b *Bench) Clean(ctx context.Context) error {
	ids := b.created
	if len(ids) == 0 {
		return nil
	}
	b.note("removing %d objects", len(ids))
	remove := forget
	err := remove(ctx, b.client(0), ids[0])
	if errors.Is(err, dop.ErrDenied) {
		b.note("where versions are kept, theirs stay until an administrator purges them")
	}
	if err != nil {
		remove = func(ctx context.Context, c *client.Client, id string) error { return c.Delete(ctx, id) }
		err = remove(ctx, b.client(0), ids[0])
	}
	// A first failure would only be repeated for every object.
	if err != nil && !errors.Is(err, dop.ErrNoSuchObject) {
		return fmt.Errorf("%d objects, from %s on, were not removed: %w", len(ids), ids[0], err)
	}
	removed := times(ctx, len(ids)-1, cleaners, func(ctx context.Context, worker, n int) error {
		if err := remove(ctx, b.client(worker), ids[n+1]); !errors.Is(err, dop.ErrNoSuchObject) {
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

// forget deletes an object with its versions, and spares the server the thorough erasure of a purge.
func forget(ctx context.Context, c *client.Client, id string) error {
	stream, err := c.Invoke(ctx, dop.Request{Object: id, Operation: "dorepo/purge", Params: dop.NewPairs("shallow", "1")})
	if err == nil {
		stream.Close()
	}
	return err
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
