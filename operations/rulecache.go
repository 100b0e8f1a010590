package operations

import (
	"context"
	"math"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"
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

	excerptBytes    = 16 << 20
	excerptOverhead = 256
)

type ruleCaches struct {
	rules    *ruleCache[rights.Rules]
	lists    *ruleCache[rights.Lists]
	routes   *ruleCache[rights.Routes]
	excerpts *excerpts
}

func newRuleCaches(repository *repo.Repository, log zerolog.Logger) ruleCaches {
	return ruleCaches{
		rules:    newRuleCache(repository, log, rights.Parse),
		lists:    newRuleCache(repository, log, rights.ParseLists),
		routes:   newRuleCache(repository, log, rights.ParseRoutes),
		excerpts: newExcerpts(),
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
	if !hasBytes(element) {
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

func hasBytes(element *repo.Element) bool { return element != nil && element.Size > 0 }

// lists returns the repository's named lists; they are not usable if they do not parse.
func (s *Service) lists(ctx context.Context) (lists rights.Lists, usable bool, err error) {
	element, err := s.repo.Internal(ctx, s.options.ID, rights.ListsElement)
	if err != nil {
		return lists, false, err
	}
	return s.listsOf(ctx, element)
}

func (s *Service) listsOf(ctx context.Context, element *repo.Element) (lists rights.Lists, usable bool, err error) {
	parsed, found, err := s.rules.lists.of(ctx, s.options.ID, element)
	if parsed == nil {
		return lists, !found && err == nil, err
	}
	return *parsed, true, nil
}

// rulesFor returns what an element of the object id says to one caller. It is
// nil if the element or the lists do not parse. The element may lack its Data.
func (s *Service) rulesFor(ctx context.Context, identities []string, id string, element *repo.Element) (*rights.Rules, rights.Lists, error) {
	named, err := s.repo.Internal(ctx, s.options.ID, rights.ListsElement)
	if err != nil {
		return nil, rights.Lists{}, err
	}
	lists, usable, err := s.listsOf(ctx, named)
	if !usable {
		return nil, lists, err
	}
	if element.Size <= smallRuleBytes && len(element.Data) > 0 {
		rules, _, err := s.rules.rules.of(ctx, id, element)
		return rules, lists, err
	}
	key := excerptKey{rules: element.SHA256, identities: strings.Join(identities, "\x00")}
	if named != nil {
		key.lists = named.SHA256
	}
	found, ok := s.rules.excerpts.get(key)
	if !ok {
		if len(element.Data) == 0 {
			// It may have been replaced since, or removed, which denies this one request.
			if element, err = s.repo.Internal(ctx, id, element.Name); !hasBytes(element) {
				return nil, lists, err
			}
			key.rules = element.SHA256
		}
		whole, _, err := s.rules.rules.of(ctx, id, element)
		if err != nil {
			return nil, lists, err
		}
		found.rules, found.size = whole.For(identities, lists, s.ruledOperations())
		s.rules.excerpts.add(key, found)
	}
	return found.rules, lists, nil
}

// excerpts keeps the few lines of large files that concern a caller. A listing
// meets more such files than memory can hold whole, and any depositor can write them.
type excerpts struct {
	mu   sync.Mutex
	kept *simplelru.LRU[excerptKey, excerpt]
	size int
}

type excerptKey struct{ rules, lists, identities string }

type excerpt struct {
	rules *rights.Rules
	size  int
}

func newExcerpts() *excerpts {
	c := new(excerpts)
	c.kept, _ = simplelru.NewLRU(math.MaxInt, func(_ excerptKey, gone excerpt) { c.size -= gone.size })
	return c
}

func (c *excerpts) get(key excerptKey) (excerpt, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.kept.Get(key)
}

func (c *excerpts) add(key excerptKey, e excerpt) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.kept.Remove(key)
	e.size += excerptOverhead + len(key.identities)
	c.kept.Add(key, e)
	for c.size += e.size; c.size > excerptBytes; {
		c.kept.RemoveOldest()
	}
}
