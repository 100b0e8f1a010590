package search

import (
	"context"
	"strings"
	"time"
)

const (
	maxCommonLookups = 4096
	commonLifetime   = time.Hour
)

// count counts a lookup's candidates until they are no longer few. It remembers
// the lookups that have many, since Postgres reads them all to count a few. To
// be wrong about one makes a search slower, but changes no answer.
func (e *Engine) count(ctx context.Context, lookup Lookup) (int, error) {
	key := strings.Join(lookup.Terms, " ") + "*" + lookup.Prefix
	if counted, ok := e.common.Get(key); ok && time.Since(counted) < commonLifetime {
		return few, nil
	}
	candidates, err := e.index.Count(ctx, lookup, few)
	if candidates >= few {
		e.common.Add(key, time.Now())
	}
	return candidates, err
}
