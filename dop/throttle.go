package dop

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	freeFailures   = 3
	firstDelay     = 100 * time.Millisecond // doubles with each further failure
	longestDelay   = 2 * time.Second
	longestQueue   = 10 * time.Second
	forgetFailures = time.Minute
	maxOffenders   = 10_000
)

// throttle spaces out the attempts of an address whose proofs keep failing,
// however many connections it spreads them over.
type throttle struct {
	mu        sync.Mutex
	offenders *simplelru.LRU[netip.Prefix, *offender]
}

type offender struct {
	failures    int
	lastFailure time.Time
	lastTurn    time.Time
}

func newThrottle() *throttle {
	offenders, _ := simplelru.NewLRU[netip.Prefix, *offender](maxOffenders, nil) // fails only for a size below 1
	return &throttle{offenders: offenders}
}

func (t *throttle) failed(origin netip.Prefix) {
	t.mu.Lock()
	defer t.mu.Unlock()
	o, ok := t.offenders.Get(origin)
	if !ok || time.Since(o.lastFailure) > forgetFailures {
		o = &offender{}
		t.offenders.Add(origin, o)
	}
	o.failures++
	o.lastFailure = time.Now()
}

// reserve returns how long an attempt must wait for its turn, or false if that is too far off.
func (t *throttle) reserve(origin netip.Prefix, now time.Time) (time.Duration, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	o, ok := t.offenders.Get(origin)
	if !ok || o.failures < freeFailures || now.Sub(o.lastFailure) > forgetFailures {
		return 0, true
	}
	delay := max(o.lastTurn.Sub(now), 0) + min(firstDelay<<min(o.failures-freeFailures, 8), longestDelay)
	if delay > longestQueue {
		return 0, false
	}
	o.lastTurn = now.Add(delay)
	return delay, true
}

func (t *throttle) wait(ctx context.Context, origin netip.Prefix) error {
	delay, ok := t.reserve(origin, time.Now())
	if !ok {
		return Errorf(ErrDenied, "too many failed proofs from this address; try again in a minute")
	}
	if delay == 0 {
		return nil
	}
	select {
	case <-time.After(delay):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
