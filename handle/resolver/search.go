package resolver

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

const (
	maxDepth = 16  // of aliases, referrals and service handles, each
	maxSteps = 128 // services asked and service handles read, for one request
)

// search is the state of one request's way through the Handle System.
type search struct {
	r     *Resolver
	req   Request
	trail []string // handles whose service is being looked for, outermost first
	steps int
}

func (r *Resolver) newSearch(req Request) *search { return &search{r: r, req: req} }

// descend notes that name is being worked on, until the caller calls leave.
func (s *search) descend(name string) (leave func(), err error) {
	if slices.Contains(s.trail, name) || len(s.trail) >= 2*maxDepth {
		return nil, wire.Errorf(wire.CodeRecursionLimit, "service information forms a loop at %q", name)
	}
	if s.steps++; s.steps > maxSteps {
		return nil, wire.Errorf(wire.CodeRecursionLimit, "finding the service takes over %d steps", maxSteps)
	}
	s.trail = append(s.trail, name)
	return func() { s.trail = s.trail[:len(s.trail)-1] }, nil
}

// ask sends a query about name to its service, and returns the result.
func (s *search) ask(ctx context.Context, name string, lead error, request wire.Message) (body []byte, err error) {
	err = s.route(ctx, name, lead, func(sites []*handle.Site) error {
		if request.Flags.Has(wire.Authoritative) {
			sites = primaries(sites)
		}
		return s.r.failOver(ctx, s.r.endpoints(sites, name, false), func(to Endpoint) error {
			response, err := s.r.exchange(ctx, to, request)
			if err != nil {
				return unanswered{err}
			}
			body, err = response.Result()
			return err
		})
	})
	return body, err
}

// route calls send with each service that may hold name, until one neither
// disowns it nor refers on. lead is what the local store said.
func (s *search) route(ctx context.Context, name string, lead error, send func([]*handle.Site) error) error {
	leave, err := s.descend(name)
	if err != nil {
		return err
	}
	defer leave()
	if !wire.CodeOf(lead).IsReferral() {
		lead = s.start(ctx, name, send)
	}
	for range maxDepth {
		referral, ok := errors.AsType[*wire.Error](lead)
		if !ok || !referral.Code.IsReferral() {
			return lead
		}
		sites, err := s.referred(ctx, name, referral)
		if err != nil {
			return err
		}
		lead = send(sites)
	}
	return wire.Errorf(wire.CodeRecursionLimit, "referrals form a loop, or a chain of over %d", maxDepth)
}

// start tries the configured site, then the service that the prefix names.
func (s *search) start(ctx context.Context, name string, send func([]*handle.Site) error) error {
	var disowned error
	if opts := s.r.opts; opts.Site != nil && (len(opts.SitePrefixes) == 0 || s.r.pinned(name)) {
		disowned = send([]*handle.Site{opts.Site})
		code := wire.CodeOf(disowned)
		missingPrefix := code == wire.CodeNotFound && atRoot(name) && len(opts.Root) > 0
		if code != wire.CodeNotResponsible && !missingPrefix || s.r.pinned(name) || atRoot(name) && len(opts.Root) == 0 {
			return disowned
		}
	}
	sites, err := s.sites(ctx, name)
	if err == nil {
		return send(sites)
	}
	if disowned != nil && wire.CodeOf(err) == wire.CodeNotResponsible {
		return disowned // it may say where to go instead
	}
	return err
}

func (r *Resolver) pinned(name string) bool {
	prefix := handle.Fold(handle.Prefix(name))
	return slices.ContainsFunc(r.opts.SitePrefixes, func(p string) bool {
		p, _ = handle.CutPrefixHandle(p)
		return handle.Fold(p) == prefix
	})
}

func atRoot(name string) bool { return strings.HasPrefix(name, "0.") || strings.HasPrefix(name, "0/") }

// sites finds the service of name through its prefix's handle. A prefix that
// does not exist is not reported as a handle that does not.
func (s *search) sites(ctx context.Context, name string) ([]*handle.Site, error) {
	opts := s.r.opts
	switch {
	case opts.Site != nil && s.r.pinned(name):
		return []*handle.Site{opts.Site}, nil
	case !atRoot(name):
		return s.service(ctx, handle.PrefixHandle(handle.Prefix(name)))
	case len(opts.Root) > 0:
		return opts.Root, nil
	case opts.Site != nil && len(opts.SitePrefixes) == 0:
		return []*handle.Site{opts.Site}, nil
	}
	return nil, wire.Errorf(wire.CodeNotResponsible, "no root service is configured")
}

var serviceTypes = []string{handle.TypeSite, handle.TypeSite6, handle.TypeServ, handle.TypeAlias}

// service returns the sites that a prefix's or a service's handle describes.
func (s *search) service(ctx context.Context, name string) ([]*handle.Site, error) {
	leave, err := s.descend("the service " + name)
	if err != nil {
		return nil, err
	}
	defer leave()
	values, err := s.values(ctx, name)
	if errors.Is(err, handle.ErrNotFound) {
		return nil, wire.Errorf(wire.CodeNotResponsible, "no service is known: %q does not exist", name)
	} else if err != nil {
		return nil, fmt.Errorf("find the service in %q: %w", name, err)
	}
	return s.described(ctx, name, handle.Select(values, nil, serviceTypes))
}

// described merges the sites in values with those of the service handles there.
// One broken value does not hide the others.
func (s *search) described(ctx context.Context, name string, values []handle.Value) ([]*handle.Site, error) {
	var direct, indirect []*handle.Site
	failure := wire.Errorf(wire.CodeNotResponsible, "%q names no site", name)
	for _, v := range values {
		if v.IsSite() {
			if site, err := handle.UnmarshalSite(v.Data); err == nil {
				direct = append(direct, site)
			}
		} else if sites, err := s.service(ctx, string(v.Data)); err == nil {
			indirect = append(indirect, sites...)
		} else {
			failure = err
		}
	}
	if len(direct)+len(indirect) == 0 {
		return nil, failure
	}
	return append(direct, indirect...), nil
}

func (s *search) referred(ctx context.Context, name string, referral *wire.Error) ([]*handle.Site, error) {
	types := serviceTypes
	if referral.Code == wire.CodePrefixReferral {
		if _, isPrefix := handle.CutPrefixHandle(name); !isPrefix {
			return nil, wire.Errorf(wire.CodeProtocolError, "a prefix referral came for %q, which is not a prefix", name)
		}
		types = local.DelegationTypes
	}
	values := referral.Values
	if len(values) == 0 {
		if handle.CaseInsensitive.Equal(referral.Service, rootHandle) {
			return s.sites(ctx, name) // "start again at the root"
		}
		var err error
		if values, err = s.values(ctx, referral.Service); err != nil {
			return nil, wire.Errorf(wire.CodeNotResponsible, "follow the referral to %q: %v", referral.Service, err)
		}
	}
	return s.described(ctx, "the referral", handle.Select(values, nil, types))
}

// primaries returns the primary sites, or all if none is marked: a mirror's
// refusal says more than "no site".
func primaries(sites []*handle.Site) []*handle.Site {
	marked := slices.DeleteFunc(slices.Clone(sites), func(s *handle.Site) bool { return !s.Primary })
	if len(marked) == 0 {
		return sites
	}
	return marked
}

// writers returns the sites at which name may be changed. In a service with
// several primaries, the handle's HS_PRIMARY may narrow them.
func (s *search) writers(ctx context.Context, name string, sites []*handle.Site) []*handle.Site {
	sites = primaries(sites)
	if len(sites) < 2 || !sites[0].MultiPrimary {
		return sites
	}
	var named []*handle.Site
	_, lists, _ := s.r.Lookup(ctx, Request{Name: name, Types: []string{handle.TypePrimary}})
	for _, list := range lists[:min(1, len(lists))] {
		refs, _ := handle.UnmarshalVList(list.Data)
		for _, ref := range refs[:min(maxDepth, len(refs))] {
			_, values, _ := s.r.Lookup(ctx, Request{Name: ref.Handle, Indexes: []uint32{ref.Index}})
			for _, v := range values {
				if site, err := handle.UnmarshalSite(v.Data); err == nil {
					named = append(named, site)
				}
			}
		}
	}
	if len(named) == 0 {
		return sites
	}
	return named
}
