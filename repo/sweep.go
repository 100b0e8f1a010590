package repo

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
)

const sweptState = "local/swept"

// Maintain does a server's housekeeping until ctx ends: it finishes interrupted changes and purges, sweeps,
// expires stages, versions and audit records, and tells other servers of the transfers in progress here.
func (r *Repository) Maintain(ctx context.Context) {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	if r.store.Shared() {
		jobs.Go(func() { r.keepLease(ctx) })
	}
	jobs.Go(func() {
		_ = r.settleAll(ctx) // the next try reports a failure
		r.every(ctx, time.Minute, "finishing interrupted changes", func() error { return r.settleAll(ctx) })
	})
	jobs.Go(func() {
		r.every(ctx, min(r.options.SweepGrace, holdInterval), "finishing purges", func() error { return r.finishTidying(ctx) })
	})
	if retention := r.options.AuditRetention; retention > 0 {
		jobs.Go(func() {
			r.every(ctx, min(retention/2, 10*time.Second), "expiring audit records", func() error { return r.expireAudit(ctx) })
		})
	}
	interval := r.options.SweepGrace / 2
	r.every(ctx, min(interval, time.Minute), "sweeping", func() error {
		if due, err := r.claim(ctx, sweptState, interval); err != nil || !due {
			return err
		}
		removed, err := r.Sweep(ctx)
		if removed > 0 {
			r.options.Log.Info().Int("blobs", removed).Msg("swept")
		}
		return err
	})
}

// every runs job at each interval until ctx ends. A failure is logged, and the next run tries again.
func (r *Repository) every(ctx context.Context, interval time.Duration, what string, job func() error) {
	ticks := time.Tick(max(interval, time.Millisecond))
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		if err := job(); err != nil && ctx.Err() == nil {
			r.options.Log.Error().Err(err).Msg(what + " failed")
		}
	}
}

// claim lets one server run a periodic job once per interval, however often servers restart.
func (r *Repository) claim(ctx context.Context, key string, interval time.Duration) (due bool, err error) {
	err = r.UpdateState(ctx, key, func(old []byte) ([]byte, error) {
		last, _ := strconv.ParseInt(string(old), 10, 64) // never run reads as 0
		if due = r.now()-last >= interval.Milliseconds() || r.inFuture(last); !due {
			return old, nil
		}
		return strconv.AppendInt(nil, r.now(), 10), nil
	})
	return due, err
}

// inFuture reports whether a time was noted by a clock that has since been put back.
func (r *Repository) inFuture(noted int64) bool { return noted > r.now()+time.Minute.Milliseconds() }

// Sweep removes the blobs that nothing has named for the grace period, and
// returns how many. A commit marks the bytes that it replaces or deletes; bytes
// of uploads that never committed are marked here, and go in a later sweep.
// A blob that cannot be removed is an error, but only after all the others.
func (r *Repository) Sweep(ctx context.Context) (removed int, err error) {
	failed := cmp.Or(r.expireStages(ctx), r.expireHistory(ctx))
	// Taken first: a transfer that begins later can only need bytes that are marked later.
	use, err := r.inUse(ctx)
	if err != nil {
		return 0, err
	}
	use.since -= r.options.SweepGrace.Milliseconds()
	removed, err = r.sweep(ctx, use)
	return removed, cmp.Or(err, failed)
}

func (r *Repository) sweep(ctx context.Context, use inUse) (removed int, failed error) {
	if err := r.checkMarker(ctx); err != nil {
		return 0, err
	}
	for key, err := range r.blobs.Keys(ctx) {
		if err != nil {
			return removed, storageError(err)
		}
		if id, ours := strings.CutSuffix(key, r.blobSuffix()); !ours || uuid.Validate(id) != nil || use.reading[key] {
			continue
		}
		doomed, err := r.condemn(ctx, key, use.since)
		if err != nil {
			return removed, storageError(err)
		}
		if doomed {
			err = r.blobs.Delete(ctx, key)
			removed, failed = removed+int(count(err == nil)), cmp.Or(failed, storageError(err))
		}
	}
	return removed, failed
}

// condemn brings a blob's mark up to date, and reports whether the blob is to be removed.
func (r *Repository) condemn(ctx context.Context, key string, cutoff int64) (doomed bool, err error) {
	mark := func(since int64) error {
		return r.commit(ctx, func(d *draft) error {
			set(d, &d.garbage, key, since)
			return nil
		})
	}
	named, since, err := r.store.BlobUse(ctx, key)
	switch {
	case err != nil:
		return false, err
	case named && since != 0:
		return false, mark(0) // it was still being uploaded when it was marked
	case named:
		return false, nil
	case since == 0 || r.inFuture(since):
		return false, mark(r.now())
	case since > cutoff:
		return false, nil
	}
	// The mark goes first: a crash in between leaves a blob to mark again, not a mark for ever.
	return true, mark(0)
}
