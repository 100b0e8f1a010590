package server

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

var errNoValues error = &wire.Error{Code: wire.CodeValueNotFound}

// Resolve returns the values that q selects; do not modify them. Aliases are
// not followed. Without wire.PublicOnly, private values among them need a who
// that may read them. wire.Recursive, wire.Authoritative and wire.DoNotRefer
// also apply.
//
// In every method, who has been authenticated, and the zero Ref is a stranger,
// who gets wire.CodeAuthNeeded where an identity might help.
func (s *Server) Resolve(ctx context.Context, who handle.Ref, q wire.Query, flags wire.Flags) ([]handle.Value, error) {
	values, err := s.resolveHere(ctx, who, q, flags)
	if s.forwards(q, flags, err) {
		return s.forward(ctx, q, flags, 0, err)
	}
	return values, s.refer(flags, err)
}

func (s *Server) resolveHere(ctx context.Context, who handle.Ref, q wire.Query, flags wire.Flags) ([]handle.Value, error) {
	if q.Name != "" && !strings.Contains(q.Name, "/") {
		q.Name = handle.PrefixHandle(q.Name)
	}
	all, err := local.Lookup(ctx, s.store, q.Name)
	if err != nil {
		return nil, err
	}
	if len(all) > 0 && len(q.Indexes)+len(q.Types) == 0 && !slices.ContainsFunc(all, local.Private) {
		return all, nil
	}
	if len(q.Indexes)+len(q.Types) > s.limits.Values {
		return nil, wire.Errorf(wire.CodeProtocolError, "the query names over %d indexes and types, which is the limit", s.limits.Values)
	}
	values := make([]handle.Value, 0, len(all))
	for _, v := range all {
		switch {
		case !v.Matches(q.Indexes, q.Types), local.Private(v) && flags.Has(wire.PublicOnly):
		case v.Permissions&(handle.PublicRead|handle.AdminRead) != 0:
			values = append(values, v)
		case slices.Contains(q.Indexes, v.Index):
			return nil, wire.Errorf(wire.CodeAccessDenied, "nobody may read value %d", v.Index)
		}
	}
	if len(values) == 0 {
		return nil, errNoValues
	}
	if slices.ContainsFunc(values, local.Private) {
		if err := s.require(ctx, who, holders(all, handle.ReadValue), "no HS_ADMIN of the handle lets you read private values"); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// forwards reports whether the resolver should try where the store gave err.
func (s *Server) forwards(q wire.Query, flags wire.Flags, err error) bool {
	if err == nil {
		return false
	}
	code := wire.CodeOf(err)
	if code == wire.CodePrefixReferral && flags.Has(wire.DoNotRefer) {
		return s.opts.Recursive
	}
	_, isPrefix := handle.CutPrefixHandle(q.Name)
	return s.opts.Recursive && flags.Has(wire.Recursive) && (code == wire.CodeNotResponsible || code == wire.CodeNotFound && isPrefix)
}

// forward resolves elsewhere, always certified. here is what the store said.
func (s *Server) forward(ctx context.Context, q wire.Query, flags wire.Flags, recursion uint8, here error) ([]handle.Value, error) {
	if int(recursion) >= min(s.limits.Recursion, 255) {
		return nil, wire.Errorf(wire.CodeRecursionLimit, "the request has been forwarded %d times, which is the limit", recursion)
	}
	_, values, err := s.opts.Resolver.Lookup(ctx, resolver.Request{
		Name: q.Name, Indexes: q.Indexes, Types: q.Types, Authoritative: flags.Has(wire.Authoritative), Recursion: recursion + 1,
	})
	switch code := wire.CodeOf(err); {
	case err == nil && len(values) == 0:
		return nil, errNoValues
	case code == wire.CodeNotFound:
		return nil, local.ErrNotFound
	case code == wire.CodeNotResponsible && wire.CodeOf(here) == wire.CodeNotFound:
		return nil, here
	case err != nil:
		return nil, wire.Errorf(code, "%v", err)
	}
	return values, nil
}

// refer turns "not here" into the configured referral, if the client takes referrals.
func (s *Server) refer(flags wire.Flags, err error) error {
	switch {
	case err == nil:
	case flags.Has(wire.DoNotRefer):
		if wire.CodeOf(err).IsReferral() {
			return local.ErrNotFound
		}
	case s.opts.Referral != "" && errors.Is(err, local.ErrElsewhere):
		return &wire.Error{Code: wire.CodeReferral, Service: s.opts.Referral}
	}
	return err
}

// List returns up to limit handles of a prefix that follow the handle after.
// Here and below, a prefix may be bare or start with 0.NA/.
func (s *Server) List(ctx context.Context, who handle.Ref, prefix, after string, limit int) ([]string, error) {
	prefix, err := s.mayList(ctx, who, prefix)
	if err != nil {
		return nil, err
	}
	return s.store.List(ctx, prefix, after, limit)
}

// Count returns how many handles a prefix has, to those who may list them.
func (s *Server) Count(ctx context.Context, who handle.Ref, prefix string) (int64, error) {
	prefix, err := s.mayList(ctx, who, prefix)
	if err != nil {
		return 0, err
	}
	return s.store.Count(ctx, prefix)
}

func (s *Server) mayList(ctx context.Context, who handle.Ref, prefix string) (bare string, err error) {
	if bare, err = barePrefix(prefix); err != nil {
		return "", err
	}
	if err := local.Holds(ctx, s.store, bare+"/"); err != nil {
		return "", err
	}
	return bare, s.requireOnPrefix(ctx, who, []string{bare}, "no HS_ADMIN of the prefix lets you list its handles", handle.ListHandles)
}

// listPage is how many names are read from the store at once.
const listPage = 1000

// eachHandle calls each with pages of the handles of a bare prefix, until it returns false.
func (s *Server) eachHandle(ctx context.Context, prefix, after string, each func(page []string) bool) error {
	for {
		page, err := s.store.List(ctx, prefix, after, listPage)
		if err != nil || !each(page) || len(page) < listPage {
			return err
		}
		after = page[len(page)-1]
	}
}

// Derived returns the handles of the prefixes stored here directly below prefix.
func (s *Server) Derived(ctx context.Context, who handle.Ref, prefix string) (names []string, err error) {
	if prefix, err = barePrefix(prefix); err != nil {
		return nil, err
	}
	if err := local.Holds(ctx, s.store, handle.PrefixHandle(prefix)); err != nil {
		return nil, err
	}
	const refusal = "no HS_ADMIN of the prefix lets you list its derived prefixes"
	if err := s.requireOnPrefix(ctx, who, []string{prefix}, refusal, handle.ListPrefixes, handle.ListHandles); err != nil {
		return nil, err
	}
	stem := handle.Fold(handle.PrefixHandle(prefix)) + "."
	err = s.eachHandle(ctx, handle.RootPrefix, stem, func(page []string) bool {
		for _, name := range page {
			rest, below := strings.CutPrefix(handle.Fold(name), stem)
			if !below {
				return false
			}
			if !strings.Contains(rest, ".") {
				names = append(names, name)
			}
		}
		return true
	})
	return names, err
}

// Prefixes returns the homed prefixes, bare, to the server's administrators.
func (s *Server) Prefixes(ctx context.Context, who handle.Ref) ([]string, error) {
	if err := s.requireAdmin(ctx, who); err != nil {
		return nil, err
	}
	return s.store.Prefixes(ctx)
}

func barePrefix(prefix string) (string, error) {
	bare, _ := handle.CutPrefixHandle(prefix)
	if strings.Contains(bare, "/") || handle.CheckName(handle.PrefixHandle(bare)) != nil {
		return "", wire.Errorf(wire.CodeInvalidHandle, "%.100q is not a prefix", prefix)
	}
	return bare, nil
}
