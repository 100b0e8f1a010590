package repo

import (
	"context"
	"iter"
	"math"
	"time"
)

// sharedPollInterval is how soon a waiter notices another server's commit.
const sharedPollInterval = 50 * time.Millisecond

// Head returns the ends of the logs, and the totals.
func (r *Repository) Head(ctx context.Context) (Head, error) {
	head, err := r.store.Head(ctx)
	return head, storageError(err)
}

// Transactions lists the log from just past the ID after, up to where it ended
// when the listing began. Whoever has seen an ID never later finds a smaller one.
func (r *Repository) Transactions(ctx context.Context, after int64) iter.Seq2[*Transaction, error] {
	return r.transactions(ctx, after, r.store.Log)
}

// objectLogReader is a Store that has an index of its log by object.
type objectLogReader interface {
	// ObjectLog is Log for the records whose ObjectID equals id without ASCII case.
	ObjectLog(ctx context.Context, id string, after int64, limit int) ([]*Transaction, error)
}

// ObjectTransactions is Transactions for the objects that have had one ID.
func (r *Repository) ObjectTransactions(ctx context.Context, id string, after int64) iter.Seq2[*Transaction, error] {
	page := r.store.Log
	if index, ok := r.store.(objectLogReader); ok {
		page = func(ctx context.Context, after int64, limit int) ([]*Transaction, error) {
			return index.ObjectLog(ctx, asStorable(id), after, limit)
		}
	}
	return only(func(t *Transaction) bool { return r.options.Case.Equal(t.ObjectID, id) }, r.transactions(ctx, after, page))
}

func (r *Repository) transactions(ctx context.Context, after int64, page func(context.Context, int64, int) ([]*Transaction, error)) iter.Seq2[*Transaction, error] {
	return func(yield func(*Transaction, error) bool) {
		head, err := r.Head(ctx)
		if err != nil {
			yield(nil, err)
			return
		}
		if head.Log <= after {
			return
		}
		for t, err := range paged(ctx, after, page, func(t *Transaction) int64 { return t.ID }) {
			if err == nil && t.ID > head.Log || !yield(t, err) || err != nil || t.ID == head.Log {
				return
			}
		}
	}
}

// RecentTransactions returns up to limit of the latest transactions, newest first.
func (r *Repository) RecentTransactions(ctx context.Context, limit int) ([]*Transaction, error) {
	recent, err := r.store.LogBefore(ctx, math.MaxInt64, limit)
	return recent, storageError(err)
}

// Wait returns the Head as soon as reached accepts it, or fails when ctx ends.
func (r *Repository) Wait(ctx context.Context, reached func(Head) bool) (Head, error) {
	var poll <-chan time.Time
	if r.store.Shared() {
		poll = time.Tick(sharedPollInterval)
	}
	for {
		committed := r.commits.next()
		head, err := r.Head(ctx)
		if err == nil && reached(head) {
			return head, nil
		} else if err != nil && ctx.Err() == nil {
			return head, err
		}
		select {
		case <-committed:
		case <-poll:
		case <-ctx.Done():
			return head, ctx.Err()
		}
	}
}
