package rest

import (
	"hash/maphash"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/dorepo/dorepo/handle"
)

// A source may fail freeFailures times for one identity, then once in each
// interval. For all identities together it gets sharedFactor times as much, so
// that one broken script does not lock out the others at its address.
const (
	freeFailures    = 10
	failureInterval = 2 * time.Second
	sharedFactor    = 10
	maxOffenders    = 20_000
)

type throttle struct {
	seed maphash.Seed

	mu      sync.Mutex
	budgets *simplelru.LRU[offender, *rate.Limiter]
}

type offender struct {
	source   netip.Addr
	identity uint64 // a hash; 0 for all of them
}

func newThrottle() *throttle {
	budgets, _ := simplelru.NewLRU[offender, *rate.Limiter](maxOffenders, nil) // fails only for a size below 1
	return &throttle{seed: maphash.MakeSeed(), budgets: budgets}
}

func clientAddress(r *http.Request) netip.Addr {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	return peer.Addr().Unmap()
}

// sourceOf counts an IPv6 /64 as one source, since one host may own it all.
func sourceOf(r *http.Request) netip.Addr {
	address := clientAddress(r)
	if network, err := address.Prefix(64); err == nil {
		return network.Addr()
	}
	return address
}

func (t *throttle) offenders(source netip.Addr, name string) [2]offender {
	return [2]offender{{source, 0}, {source, maphash.String(t.seed, handle.Fold(name)) | 1}}
}

func (t *throttle) allows(source netip.Addr, name string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, o := range t.offenders(source, name) {
		if budget, ok := t.budgets.Get(o); ok && budget.Tokens() < 1 {
			return false
		}
	}
	return true
}

// failed may overdraw a budget, so guesses made in parallel are paid for too.
func (t *throttle) failed(source netip.Addr, name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, o := range t.offenders(source, name) {
		budget, ok := t.budgets.Get(o)
		if !ok {
			budget = rate.NewLimiter(rate.Every(failureInterval), freeFailures)
			if o.identity == 0 {
				budget = rate.NewLimiter(rate.Every(failureInterval/sharedFactor), freeFailures*sharedFactor)
			}
			t.budgets.Add(o, budget)
		}
		budget.Reserve()
	}
}
