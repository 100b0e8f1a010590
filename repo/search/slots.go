package search

import (
	"context"
	"hash/maphash"

	"golang.org/x/sync/semaphore"
)

// slots limits the searches that run at a time. Viewers queue first by the hash
// of their names, so a flood from one holds only its share and a short place in line.
type slots struct {
	all    *semaphore.Weighted
	shares [64]*semaphore.Weighted
	seed   maphash.Seed
}

func newSlots(count int) *slots {
	s := &slots{all: semaphore.NewWeighted(int64(count)), seed: maphash.MakeSeed()}
	for i := range s.shares {
		s.shares[i] = semaphore.NewWeighted(int64(max(count/2, 1)))
	}
	return s
}

func (s *slots) take(ctx context.Context, viewer *Viewer) (release func(), err error) {
	releaseShare := func() {}
	if viewer != nil {
		share := s.shares[maphash.String(s.seed, viewer.Name)%uint64(len(s.shares))]
		if err := share.Acquire(ctx, 1); err != nil {
			return nil, err
		}
		releaseShare = func() { share.Release(1) }
	}
	if err := s.all.Acquire(ctx, 1); err != nil {
		releaseShare()
		return nil, err
	}
	return func() { s.all.Release(1); releaseShare() }, nil
}
