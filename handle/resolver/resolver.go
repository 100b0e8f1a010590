// Package resolver is the Handle System's client. It finds the service that
// holds a handle, resolves with signed responses, checks identities, and
// administers handles. It contacts only the sites that its Options lead to.
//
// Refusals are *wire.Error; a missing handle also matches handle.ErrNotFound.
package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

// Options say where a resolver looks. The zero value finds nothing and contacts nobody.
type Options struct {
	// Local answers for its homed prefixes, at once and never from a cache.
	Local handle.Store
	// Site is asked next: for SitePrefixes, or first for every prefix if there
	// are none. It also stands in for a missing Root.
	Site         *handle.Site
	SitePrefixes []string
	// Root holds the handles of prefixes. ParseRoot reads it from a file.
	Root []*handle.Site

	// Protocols are the transports to use, in order. Default: UDP, TCP, HTTP, HTTPS.
	Protocols []handle.Protocol
	// Timeout bounds the wait for one server.
	Timeout time.Duration
	// CacheBytes bounds the cache of remote handles; negative for none.
	CacheBytes int
	// KeyAge is the longest that remote keys and groups are cached.
	KeyAge time.Duration
	// MaxRounds limits the PBKDF2 rounds of a proof. Default: handle.MaxRounds.
	MaxRounds int
}

// What applies where Options has zero.
const (
	DefaultTimeout    = 10 * time.Second
	DefaultCacheBytes = 16 << 20
	DefaultKeyAge     = time.Minute
)

// Resolver resolves handles. It is safe for concurrent use, and needs no closing.
type Resolver struct {
	opts   Options
	cache  *cache
	failed *lru.Cache[string, time.Time] // endpoints, and when they last did not answer
	http   *http.Transport
}

// New returns a resolver.
func New(opts Options) *Resolver {
	if len(opts.Protocols) == 0 {
		opts.Protocols = []handle.Protocol{handle.UDP, handle.TCP, handle.HTTP, handle.HTTPS}
	}
	opts.Timeout = cmp.Or(opts.Timeout, DefaultTimeout)
	opts.KeyAge = cmp.Or(opts.KeyAge, DefaultKeyAge)
	opts.MaxRounds = cmp.Or(opts.MaxRounds, handle.MaxRounds)
	failed, _ := lru.New[string, time.Time](1024) // fails only for a size below 1
	return &Resolver{opts: opts, cache: newCache(cmp.Or(opts.CacheBytes, DefaultCacheBytes)), failed: failed, http: newTunnel()}
}

// Request is a resolution with all of its options.
type Request struct {
	Name    string
	Indexes []uint32 // with Types, a union; neither means every value
	Types   []string

	// FollowAliases resolves the target of an HS_ALIAS in its place.
	FollowAliases bool
	// Authoritative skips the cache, and asks a primary site.
	Authoritative bool
	// Uncertified accepts a response without a signature, which is not cached.
	Uncertified bool
	// Recent accepts nothing cached for longer than Options.KeyAge.
	Recent bool
	// SkipLocal asks the network even for a handle that Options.Local has.
	SkipLocal bool
	// Recursion counts the servers that have forwarded this request.
	Recursion uint8
}

// Resolve returns the public values of name that have one of the types, or all.
// It follows aliases and checks signatures. No matching value is not an error.
// The values' data is shared: do not modify it.
func (r *Resolver) Resolve(ctx context.Context, name string, types ...string) ([]handle.Value, error) {
	_, values, err := r.Lookup(ctx, Request{Name: name, Types: types, FollowAliases: !slices.Contains(types, handle.TypeAlias)})
	return values, err
}

// Lookup is Resolve with options. It also returns the name that aliases led to.
func (r *Resolver) Lookup(ctx context.Context, req Request) (string, []handle.Value, error) {
	s := r.newSearch(req)
	name := req.Name
	if !strings.Contains(name, "/") {
		name = handle.PrefixHandle(name)
	}
	for seen := []string{name}; ; seen = append(seen, name) {
		values, err := s.values(ctx, name)
		if err != nil {
			return "", nil, fmt.Errorf("resolve %q: %w", name, err)
		}
		alias := slices.IndexFunc(values, func(v handle.Value) bool { return v.Is(handle.TypeAlias) })
		if alias < 0 || !req.FollowAliases {
			return name, handle.Select(values, req.Indexes, req.Types), nil
		}
		if name = string(values[alias].Data); slices.Contains(seen, name) || len(seen) > maxDepth {
			return "", nil, wire.Errorf(wire.CodeRecursionLimit, "the aliases of %q form a loop, or a chain of over %d", req.Name, maxDepth)
		}
	}
}

// Sites returns the sites of the service that name's prefix points to.
func (r *Resolver) Sites(ctx context.Context, name string) ([]*handle.Site, error) {
	return r.newSearch(Request{}).sites(ctx, name)
}

// values returns all public values of name.
func (s *search) values(ctx context.Context, name string) ([]handle.Value, error) {
	outermost := len(s.trail) == 0 // the options are about the handle, not about its prefix
	values, err := s.r.localValues(ctx, name)
	if outermost && s.req.SkipLocal && err == nil {
		err = local.ErrElsewhere
	}
	if !leadsOn(err) {
		return local.Public(values), err
	}
	if !outermost || !s.req.Authoritative {
		maxAge := maxCacheAge
		if outermost && s.req.Recent {
			maxAge = s.r.opts.KeyAge
		}
		if values, ok := s.r.cache.get(name, maxAge); ok {
			return values, nil
		}
	}
	request := wire.Message{Op: wire.OpResolve, Flags: wire.DefaultFlags, Recursion: s.req.Recursion, Body: wire.Query{Name: name}.Append(nil)}
	if outermost && s.req.Authoritative {
		request.Flags |= wire.Authoritative
	}
	if !outermost || !s.req.Uncertified {
		request.Flags |= wire.Certify | wire.RequestDigest
	}
	body, err := s.ask(ctx, name, err, request)
	if wire.CodeOf(err) == wire.CodeValueNotFound {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if _, values, err = wire.ParseRecord(body); err == nil && request.Flags.Has(wire.Certify) {
		s.r.cache.put(name, values)
	}
	return values, err
}

// localValues returns all values of a handle in the local store, private ones too.
func (r *Resolver) localValues(ctx context.Context, name string) ([]handle.Value, error) {
	if r.opts.Local == nil {
		if err := handle.CheckName(name); err != nil {
			return nil, wire.Errorf(wire.CodeInvalidHandle, "%v", err)
		}
		return nil, local.ErrElsewhere
	}
	values, err := local.Lookup(ctx, r.opts.Local, name)
	_, isPrefix := handle.CutPrefixHandle(name)
	if isPrefix && errors.Is(err, handle.ErrNotFound) && r.joined() {
		return nil, local.ErrElsewhere // a store that began as its own root has joined another
	}
	return values, err
}

// joined reports whether there is somewhere else to ask for prefixes' handles.
func (r *Resolver) joined() bool {
	return len(r.opts.Root) > 0 || r.opts.Site != nil && len(r.opts.SitePrefixes) == 0
}

// leadsOn reports whether err says that another service may have the handle.
func leadsOn(err error) bool {
	code := wire.CodeOf(err)
	return code == wire.CodeNotResponsible || code.IsReferral()
}
