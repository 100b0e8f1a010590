package server

import (
	"container/list"
	"hash/maphash"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dorepo/dorepo/handle/wire"
)

// sourceOf returns the unit that limits count by: one host may own a whole IPv6 /64.
func sourceOf(address netip.Addr) netip.Addr {
	address = address.Unmap()
	if !address.Is6() || address.IsLoopback() {
		return address
	}
	network, _ := address.Prefix(64)
	return network.Addr()
}

// gate admits a bounded amount of work at once, in all and from each source.
type gate struct {
	what             string
	limit, perSource int
	limitLoopback    bool

	mu       sync.Mutex
	total    int
	bySource map[netip.Addr]int
}

func newGate(what string, limit, perSource int, limitLoopback bool) *gate {
	return &gate{what: what, limit: limit, perSource: perSource, limitLoopback: limitLoopback, bySource: map[netip.Addr]int{}}
}

func (g *gate) enter(source netip.Addr, amount int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.total+amount > g.limit {
		return wire.Errorf(wire.CodeBusy, "the server is at its limit of %d %s", g.limit, g.what)
	}
	if g.bySource[source]+amount > g.perSource && (g.limitLoopback || !source.IsLoopback()) {
		return wire.Errorf(wire.CodeBusy, "your address is at its limit of %d %s", g.perSource, g.what)
	}
	g.total += amount
	g.bySource[source] += amount
	return nil
}

func (g *gate) leave(source netip.Addr, amount int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.total -= amount
	if g.bySource[source] -= amount; g.bySource[source] == 0 {
		delete(g.bySource, source)
	}
}

// turns lets each source keep one processor busy with cryptography, however many
// requests it has open. Sources that hash alike share their turns.
type turns struct {
	limitLoopback bool
	seed          maphash.Seed
	locks         [1024]sync.Mutex
}

// take runs work, which must not wait for the network.
func (t *turns) take(source netip.Addr, work func()) {
	if t.limitLoopback || !source.IsLoopback() {
		lock := &t.locks[maphash.Comparable(t.seed, source.As16())%uint64(len(t.locks))]
		lock.Lock()
		defer lock.Unlock()
	}
	work()
}

// rateLimit is a leaky bucket per source. Sources hash into a fixed array, so
// forged addresses can neither grow it nor push a victim's entry out.
type rateLimit struct {
	interval      time.Duration // that one datagram costs
	limitLoopback bool
	seed          maphash.Seed
	epoch         time.Time
	drained       []atomic.Int64 // when each bucket will be empty, since epoch
}

// burst is how far ahead of its rate a source may run.
const burst = 2 * time.Second

func newRateLimit(perSecond int, limitLoopback bool) *rateLimit {
	if perSecond < 0 {
		return nil
	}
	return &rateLimit{
		interval: time.Second / time.Duration(perSecond), limitLoopback: limitLoopback,
		seed: maphash.MakeSeed(), epoch: time.Now(), drained: make([]atomic.Int64, 1<<15),
	}
}

// allow charges source for some datagrams, unless it is over its rate already.
func (r *rateLimit) allow(source netip.Addr, datagrams int) bool {
	if r == nil || !r.limitLoopback && source.IsLoopback() {
		return true
	}
	bucket := &r.drained[maphash.Comparable(r.seed, source.As16())%uint64(len(r.drained))]
	now := int64(time.Since(r.epoch))
	for {
		old := bucket.Load()
		if old-now >= int64(burst) {
			return false
		}
		if bucket.CompareAndSwap(old, max(old, now)+int64(datagrams)*int64(r.interval)) {
			return true
		}
	}
}

// table holds state that strangers create. When it is full, a source that has
// more than an eighth of it loses its own oldest entries, so a flood harms the
// flooder first; otherwise the oldest of all go.
type table[K comparable, V any] struct {
	capacity int

	mu       sync.Mutex
	entries  map[K]*entry[K, V]
	all      queue
	bySource map[netip.Addr]*queue
}

// queue is entries, oldest first, and their total weight.
type queue struct {
	list.List
	weight int
}

type entry[K comparable, V any] struct {
	key             K
	value           V
	source          netip.Addr
	weight          int
	expires         time.Time
	inAll, inSource *list.Element
}

func newTable[K comparable, V any](capacity int) *table[K, V] {
	return &table[K, V]{capacity: capacity, entries: map[K]*entry[K, V]{}, bySource: map[netip.Addr]*queue{}}
}

// weigh counts an entry once, and again for each 4 KiB that it holds.
func weigh(bytes int) int { return 1 + bytes>>12 }

func (t *table[K, V]) put(key K, value V, source netip.Addr, weight int, life time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if old := t.entries[key]; old != nil {
		t.drop(old)
	}
	now := time.Now()
	for t.all.Len() > 0 {
		victim := t.all.Front().Value.(*entry[K, V])
		if victim.expires.After(now) {
			if t.all.weight+weight <= t.capacity {
				break
			}
			if own := t.bySource[source]; own != nil && own.weight > t.capacity/8 {
				victim = own.Front().Value.(*entry[K, V])
			}
		}
		t.drop(victim)
	}
	own := t.bySource[source]
	if own == nil {
		own = new(queue)
		t.bySource[source] = own
	}
	e := &entry[K, V]{key: key, value: value, source: source, weight: weight, expires: now.Add(life)}
	e.inAll, e.inSource = t.all.PushBack(e), own.PushBack(e)
	t.all.weight += weight
	own.weight += weight
	t.entries[key] = e
}

func (t *table[K, V]) get(key K) (value V, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[key]; e != nil && e.expires.After(time.Now()) {
		return e.value, true
	}
	return value, false
}

func (t *table[K, V]) remove(key K) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[key]; e != nil {
		t.drop(e)
	}
}

func (t *table[K, V]) drop(e *entry[K, V]) {
	delete(t.entries, e.key)
	t.all.Remove(e.inAll)
	t.all.weight -= e.weight
	own := t.bySource[e.source]
	own.Remove(e.inSource)
	if own.weight -= e.weight; own.Len() == 0 {
		delete(t.bySource, e.source)
	}
}
