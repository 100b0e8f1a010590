package repo

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/dorepo/dorepo/handle"
)

const (
	objectCacheBytes  = 2 << 20
	elementCacheBytes = 4 << 20
	handleCacheBytes  = 8 << 20

	// sharedCacheLifetime is how long another server's write may go unnoticed.
	sharedCacheLifetime = 500 * time.Millisecond

	// entryOverhead is roughly what an entry takes besides its text.
	entryOverhead = 256
)

// cache holds recently used rows, and the absence of rows, within a budget of
// bytes. Unlike a general cache, it never keeps a row that was loaded while a
// commit was changing it.
type cache[K comparable, V any] struct {
	budget   int
	lifetime time.Duration // 0 keeps an entry until it changes
	cost     func(K, *V) int
	// differs, if set, lets current drop an entry that it has seen to be stale.
	differs func(cached, loaded *V) bool
	seed    maphash.Seed

	mu sync.Mutex
	// When young has used half the budget it becomes old, and old is dropped.
	young, old map[K]cacheEntry[V]
	used       int
	// versions counts the starts and ends of commits, by hash of key; odd means one is under way.
	versions [256]uint64
}

type cacheEntry[V any] struct {
	row    *V
	loaded time.Time
}

func newCache[K comparable, V any](budget int, lifetime time.Duration, cost func(K, *V) int) *cache[K, V] {
	return &cache[K, V]{budget: budget, lifetime: lifetime, cost: cost, seed: maphash.MakeSeed(), young: map[K]cacheEntry[V]{}}
}

// get returns the cached row, or else loads it.
func (c *cache[K, V]) get(key K, load func() (*V, error)) (*V, error) {
	if row, ok := c.peek(key); ok {
		return row, nil
	}
	c.mu.Lock()
	version := c.version(key)
	before := *version
	c.mu.Unlock()

	loaded := time.Now()
	row, err := load()
	if err != nil {
		return nil, storageError(err)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if *version == before && before%2 == 0 {
		c.add(key, cacheEntry[V]{row, loaded})
	}
	return row, nil
}

// current is get for callers that must see other servers' writes at once.
func (c *cache[K, V]) current(key K, load func() (*V, error)) (*V, error) {
	if c.lifetime == 0 {
		return c.get(key, load)
	}
	row, err := load()
	if cached, ok := c.peek(key); ok && err == nil && c.differs != nil && c.differs(cached, row) {
		c.forget(key)
	}
	return row, storageError(err)
}

func (c *cache[K, V]) peek(key K) (*V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry, ok := c.young[key]
	if !ok {
		if entry, ok = c.old[key]; ok {
			c.add(key, entry)
		}
	}
	return entry.row, ok && (c.lifetime == 0 || time.Since(entry.loaded) < c.lifetime)
}

// begin drops the rows that a commit is about to change, and keeps them out until end.
func (c *cache[K, V]) begin(changed map[K]*V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for key := range changed {
		*c.version(key) |= 1
		c.remove(key)
	}
}

// end follows begin. With keep, the rows are known to be stored, and are cached.
func (c *cache[K, V]) end(changed map[K]*V, keep bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for key, row := range changed {
		version := c.version(key)
		*version += *version % 2
		if keep && c.lifetime == 0 {
			c.add(key, cacheEntry[V]{row: row})
		}
	}
}

// forget drops a row that turned out to be stale.
func (c *cache[K, V]) forget(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*c.version(key) += 2
	c.remove(key)
}

func (c *cache[K, V]) version(key K) *uint64 {
	return &c.versions[maphash.Comparable(c.seed, key)%uint64(len(c.versions))]
}

func (c *cache[K, V]) add(key K, entry cacheEntry[V]) {
	cost := entryOverhead + c.cost(key, entry.row)
	if c.used += cost; c.used > c.budget/2 {
		c.old, c.young, c.used = c.young, map[K]cacheEntry[V]{}, cost
	}
	c.young[key] = entry
}

func (c *cache[K, V]) remove(key K) {
	delete(c.young, key)
	delete(c.old, key)
}

func objectCost(key string, o *Object) int {
	if o == nil {
		return len(key)
	}
	return 2*len(key) + attributesCost(o.Attributes)
}

func elementCost(key elementKey, e *Element) int {
	if e == nil {
		return len(key.name)
	}
	return len(key.name) + len(e.Data) + attributesCost(e.Attributes)
}

func handleCost(key string, record *handle.Record) int {
	cost := 2 * len(key)
	if record != nil {
		for _, value := range record.Values {
			cost += 96 + len(value.Type) + len(value.Data) + 64*len(value.References)
		}
	}
	return cost
}

func attributesCost(attributes Attributes) int {
	cost := 0
	for key, attribute := range attributes {
		cost += 128 + len(key) + len(attribute.Value)
	}
	return cost
}
