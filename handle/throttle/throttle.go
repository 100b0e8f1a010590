// Package throttle slows down the guessing of secrets, over DOP and over HTTP.
package throttle

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	firstDelay   = 100 * time.Millisecond // doubles with each further failure
	longestDelay = 2 * time.Second
	longestQueue = 10 * time.Second
	maxOffenders = 10_000
)

var seed = maphash.MakeSeed()

// Throttle counts the failed logins of each source, which is an IPv4 address or
// an IPv6 /64, under a name that may be empty. Past the free ones, a protocol
// either refuses an attempt or makes it wait.
type Throttle struct {
	free         float64
	leak, forget time.Duration

	mu        sync.Mutex
	offenders *simplelru.LRU[uint64, offender]
}

type offender struct {
	failures              float64 // as of lastFailure
	lastFailure, lastTurn time.Time
}

// New returns a Throttle that forgives one failure in each leak, and all of them
// once there has been none for forget. Either may be 0, for never.
func New(free int, leak, forget time.Duration) *Throttle {
	offenders, _ := simplelru.NewLRU[uint64, offender](maxOffenders, nil) // fails only for a size below 1
	return &Throttle{free: float64(free), leak: leak, forget: forget, offenders: offenders}
}

// find returns an offender, and those of its failures that still count.
func (t *Throttle) find(address netip.Addr, name string) (key uint64, o offender, failures float64) {
	source, _ := address.Unmap().Prefix(min(address.Unmap().BitLen(), 64)) // one host may own a whole /64
	key = maphash.String(seed, source.String()+" "+name)
	o, _ = t.offenders.Get(key)
	switch quiet := time.Since(o.lastFailure); {
	case t.forget > 0 && quiet > t.forget:
		return key, offender{}, 0
	case t.leak > 0:
		return key, o, max(0, o.failures-float64(quiet)/float64(t.leak))
	}
	return key, o, o.failures
}

// Failed counts a failure. There is no ceiling, so guesses made in parallel are paid for too.
func (t *Throttle) Failed(address netip.Addr, name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	key, o, failures := t.find(address, name)
	t.offenders.Add(key, offender{failures + 1, time.Now(), o.lastTurn})
}

// Allows reports whether a free failure is left.
func (t *Throttle) Allows(address netip.Addr, name string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, _, failures := t.find(address, name)
	return failures+1 <= t.free
}

// Reserve returns how long an attempt must wait for its turn, or false if that is too far off.
func (t *Throttle) Reserve(address netip.Addr, name string) (time.Duration, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	key, o, failures := t.find(address, name)
	if failures < t.free {
		return 0, true
	}
	delay := max(time.Until(o.lastTurn), 0) + min(firstDelay<<int(min(failures-t.free, 8)), longestDelay)
	if delay > longestQueue {
		return 0, false
	}
	o.lastTurn = time.Now().Add(delay)
	t.offenders.Add(key, o)
	return delay, true
}
