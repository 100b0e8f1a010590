package bench

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

const (
	smallElement = "content"
	titleKey     = "title"
	title        = "benchmark"
)

func (b *Bench) remember(id string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.created = append(b.created, id)
}

func (b *Bench) create(ctx context.Context, c *client.Client) (string, error) {
	id, err := c.Create(ctx, client.CreateOptions{})
	if err == nil {
		b.remember(id)
	}
	return id, err
}

func (b *Bench) depositOne(ctx context.Context, c *client.Client, attributes map[string]string) (string, error) {
	id, err := b.create(ctx, c)
	if err == nil {
		err = c.Put(ctx, id, smallElement, bytes.NewReader(b.small))
	}
	if err == nil {
		err = c.SetAttributes(ctx, id, "", attributes)
	}
	return id, err
}

func readSmall(ctx context.Context, c *client.Client, id string, size int64) error {
	element, err := c.Get(ctx, id, smallElement)
	if err != nil {
		return err
	}
	defer element.Close()
	return checkContent(element, size)
}

func (b *Bench) deposit(ctx context.Context, concurrency int) ([]Result, error) {
	attributes, last := map[string]string{titleKey: title}, make([]string, concurrency)
	result, err := b.measure(ctx, concurrency, func(ctx context.Context, worker, _ int) error {
		id, err := b.depositOne(ctx, b.client(worker), attributes)
		if err == nil {
			last[worker] = id
		}
		return err
	})
	for _, id := range last {
		if id != "" && err == nil {
			err = readSmall(ctx, b.client(0), id, b.options.SmallBytes)
		}
	}
	return one(result, err)
}

func (b *Bench) read(ctx context.Context, concurrency int) ([]Result, error) {
	id, err := b.depositOne(context.WithoutCancel(ctx), b.client(0), map[string]string{titleKey: title})
	if err != nil {
		return nil, err
	}
	return one(b.measure(ctx, concurrency, func(ctx context.Context, worker, _ int) error {
		return readSmall(ctx, b.client(worker), id, b.options.SmallBytes)
	}))
}

// large stores each element once after the warm-up, not for the duration, since replaced bytes take up disk for a while.
func (b *Bench) large(ctx context.Context, concurrency int) ([]Result, error) {
	id, err := b.create(context.WithoutCancel(ctx), b.client(0))
	if err != nil {
		return nil, err
	}
	size := b.options.LargeBytes
	name := func(n int) string { return fmt.Sprint("large-", n%concurrency) }
	stored, err := b.afterWarmup(func(t *tally, _ time.Duration) error {
		repeat(ctx, t, concurrency, func(_ context.Context, worker, n int) error {
			return b.client(worker).Put(ctx, id, name(n), &pattern{size: size})
		}, func(n int, _ time.Time) bool { return n < concurrency })
		return t.firstError
	})
	if err != nil {
		return nil, err
	}
	// Client.Get would hash the bytes of only those servers that announce a SHA-256.
	read, err := b.measure(ctx, concurrency, func(_ context.Context, worker, n int) error {
		stream, err := b.client(worker).Invoke(ctx, dop.Request{Object: id, Operation: dop.OpGetElement, Params: dop.NewPairs("elementid", name(n))})
		if err != nil {
			return err
		}
		defer stream.Close()
		return checkContent(stream, size)
	})
	stored.Workload, stored.MiBRate = "large-store", stored.Rate*float64(size)/(1<<20)
	read.Workload, read.MiBRate = "large-read", read.Rate*float64(size)/(1<<20)
	return []Result{stored, read}, err
}

func (b *Bench) connections(ctx context.Context, concurrency int) ([]Result, error) {
	clients := make([]*client.Client, b.options.Connections)
	for i := range clients {
		clients[i] = b.target.Client.As(b.target.Auth)
		defer clients[i].Close()
	}
	use := func(ctx context.Context, _, n int) error {
		_, err := clients[n].Operations(ctx, "")
		return err
	}
	if err := use(ctx, 0, 0); err != nil {
		return nil, err
	}
	opened := times(ctx, len(clients), concurrency, use)
	b.note("holding %d connections for %v", opened.Operations, b.options.Duration)
	select {
	case <-time.After(b.options.Duration):
	case <-ctx.Done():
	}
	reused := times(ctx, len(clients), concurrency, use)
	opened.Workload, reused.Workload = "connections-open", "connections-reuse"
	return []Result{opened, reused}, nil
}
