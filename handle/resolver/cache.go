package resolver

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/dorepo/dorepo/handle"
)

// maxCacheAge caps whatever a TTL says.
const maxCacheAge = 48 * time.Hour

// cache holds the certified public values of remote handles.
type cache struct {
	mu      sync.Mutex
	entries *simplelru.LRU[string, cached] // by folded name, so that forget finds every spelling
	free    int                            // bytes
	largest int
}

type cached struct {
	name             string // a remote service may tell cases apart
	values           []handle.Value
	fetched, expires time.Time
	size             int
}

func newCache(bytes int) *cache {
	c := &cache{free: bytes, largest: bytes / 4}
	c.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ string, e cached) { c.free += e.size })
	return c
}

// get returns values whose TTLs are what remains, for the next cache down the line.
func (c *cache) get(name string, maxAge time.Duration) ([]handle.Value, bool) {
	c.mu.Lock()
	e, ok := c.entries.Get(handle.Fold(name))
	c.mu.Unlock()
	now := time.Now()
	age := now.Sub(e.fetched)
	if !ok || !handle.CaseSensitive.Equal(e.name, name) || age >= maxAge || !now.Before(e.expires) {
		return nil, false
	}
	values := slices.Clone(e.values)
	for i, v := range values {
		if !v.AbsoluteTTL {
			values[i].TTL -= min(v.TTL, uint32(age/time.Second))
		}
	}
	return values, true
}

// put keeps values until the first of them expires.
func (c *cache) put(name string, values []handle.Value) {
	const overhead = 128 // of an entry, and of each decoded value
	now := time.Now()
	e := cached{name: name, values: values, fetched: now, expires: now.Add(maxCacheAge), size: overhead + 3*len(name)}
	for _, v := range values {
		expires := now.Add(time.Duration(v.TTL) * time.Second)
		if v.AbsoluteTTL {
			expires = time.Unix(int64(v.TTL), 0)
		}
		if expires.Before(e.expires) {
			e.expires = expires
		}
		e.size += overhead + v.Size()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(handle.Fold(name))
	if e.size > c.largest || !e.expires.After(now) {
		return
	}
	for c.free < e.size {
		c.entries.RemoveOldest()
	}
	c.free -= e.size
	c.entries.Add(handle.Fold(name), e)
}

// Forget drops what is cached about name, for when it has proved out of date.
func (r *Resolver) Forget(name string) {
	r.cache.mu.Lock()
	defer r.cache.mu.Unlock()
	r.cache.entries.Remove(handle.Fold(name))
}
