package operations

import (
	"context"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// Files are kept by size, so that a few large ones bound the memory as well as many small ones.
const (
	smallRuleBytes = 2 << 10
	smallRuleFiles = 1024
	largeRuleFiles = 8
)

type ruleCaches struct {
	rules  *ruleCache[rights.Rules]
	lists  *ruleCache[rights.Lists]
	routes *ruleCache[rights.Routes]
}

func newRuleCaches(repository *repo.Repository, log zerolog.Logger) ruleCaches {
	return ruleCaches{
		rules:  newRuleCache(repository, log, rights.Parse),
		lists:  newRuleCache(repository, log, rights.ParseLists),
		routes: newRuleCache(repository, log, rights.ParseRoutes),
	}
}

// ruleCache keeps parsed rule elements by their SHA-256, so an entry is never stale.
type ruleCache[T any] struct {
	repo         *repo.Repository
	log          zerolog.Logger
	parse        func([]byte, handle.Case) (*T, error)
	small, large *lru.Cache[string, *T]
}

func newRuleCache[T any](repository *repo.Repository, log zerolog.Logger, parse func([]byte, handle.Case) (*T, error)) *ruleCache[T] {
	// New fails only for a size below 1.
	small, _ := lru.New[string, *T](smallRuleFiles)
	large, _ := lru.New[string, *T](largeRuleFiles)
	return &ruleCache[T]{repo: repository, log: log, parse: parse, small: small, large: large}
}

// get returns an element as parsed, and whether it has any bytes. One that
// does not parse, which only mirroring can bring, is found but nil.
func (c *ruleCache[T]) get(ctx context.Context, id, name string) (parsed *T, found bool, err error) {
	element, err := c.repo.Internal(ctx, id, name)
	if err != nil {
		return nil, false, err
	}
	return c.of(ctx, id, element)
}

// of is get for an element, or nil, of the object id.
func (c *ruleCache[T]) of(ctx context.Context, id string, element *repo.Element) (parsed *T, found bool, err error) {
	if element == nil || element.Size == 0 {
		return nil, false, nil
	}
	files := c.small
	if element.Size > smallRuleBytes {
		files = c.large
	}
	if parsed, ok := files.Get(element.SHA256); ok {
		return parsed, true, nil
	}
	data, err := c.repo.ReadSmall(ctx, element.Content)
	if err != nil {
		return nil, false, err
	}
	if parsed, err = c.parse(data, c.repo.Case()); err != nil {
		c.log.Error().Str("object", id).Str("element", element.Name).Err(err).Msg("rules do not parse, so they deny everything")
		parsed = nil
	}
	files.Add(element.SHA256, parsed)
	return parsed, true, nil
}
