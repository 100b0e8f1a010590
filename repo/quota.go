package repo

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/dorepo/dorepo/handle"
)

// Quota bounds stored bytes: those of elements, of their history, and those that are staged. Zero is no bound.
type Quota struct {
	// Owner bounds the objects that one identity created, and what it has staged.
	Owner, Repository int64
}

// Usage returns the bytes that count against an identity's Quota.
func (r *Repository) Usage(ctx context.Context, owner string) (int64, error) {
	used, err := r.history.Usage(ctx, handle.Fold(asStorable(owner)))
	return used, storageError(err)
}

// Room returns how many more bytes an owner may store, and the error for storing more than that.
func (r *Repository) Room(ctx context.Context, owner string, quota Quota) (bytes int64, exceeded, err error) {
	var owned int64
	var head Head
	if quota.Owner > 0 {
		owned, err = r.Usage(ctx, owner)
	}
	if quota.Repository > 0 && err == nil {
		head, err = r.Head(ctx)
	}
	bytes, exceeded = quota.room(owner, owned, head.Stored)
	return bytes, exceeded, err
}

func (q Quota) room(owner string, owned, stored int64) (bytes int64, exceeded error) {
	bytes = DefaultMaxElementBytes << 20
	for _, bound := range [...]struct {
		whose       string
		quota, used int64
	}{{owner, q.Owner, owned}, {"the repository", q.Repository, stored}} {
		if bound.quota > 0 && bound.quota-bound.used < bytes {
			bytes = bound.quota - bound.used
			exceeded = fmt.Errorf("%w: %s has used %s of %s, history included, and this does not fit",
				ErrQuota, bound.whose, humanize.IBytes(uint64(max(bound.used, 0))), humanize.IBytes(uint64(bound.quota)))
		}
	}
	return max(bytes, 0), exceeded
}

func (d *draft) charge(owner string, bytes int64) {
	if bytes != 0 {
		owner = handle.Fold(owner)
		d.head.Stored += bytes
		set(d, &d.history.Usage, owner, d.history.Usage[owner]+bytes)
	}
}

// checkQuota refuses a write that has added grown bytes to the draft, and will add later more, if they do not fit.
func (d *draft) checkQuota(quota Quota, owner string, grown, later int64) error {
	if quota == (Quota{}) || grown+later <= 0 {
		return nil
	}
	var owned int64
	if key := handle.Fold(owner); quota.Owner > 0 {
		stored, err := historyOf(d.rows).Usage(d.ctx, key)
		if err != nil {
			return storageError(err)
		}
		owned = stored + d.history.Usage[key]
	}
	if room, exceeded := quota.room(owner, owned-grown, d.head.Stored-grown); grown+later > room {
		return exceeded
	}
	return nil
}
