package server

import (
	"context"
	"errors"
	"slices"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

// What one check may look at while it walks groups.
const (
	maxMembers       = 100_000
	maxRemoteLookups = 256
)

var errAuthNeeded error = &wire.Error{Code: wire.CodeAuthNeeded}

func (s *Server) requireAdmin(ctx context.Context, who handle.Ref) error {
	return s.require(ctx, who, nil, "only the server's administrators may do that")
}

// require passes who if it is among refs or the server's administrators.
func (s *Server) require(ctx context.Context, who handle.Ref, refs []handle.Ref, refusal string) error {
	if who.Handle == "" {
		return errAuthNeeded
	}
	ok, err := s.among(ctx, who, slices.Concat(refs, s.opts.Admins))
	if ok || err != nil {
		return err
	}
	return wire.Errorf(wire.CodeNotAuthorized, "%v: %s", who, refusal)
}

// holders returns who has all the rights in need. They must come from one HS_ADMIN.
func holders(values []handle.Value, need handle.Rights) (refs []handle.Ref) {
	for _, v := range values {
		if !v.Is(handle.TypeAdmin) {
			continue
		}
		if admin, err := handle.UnmarshalAdmin(v.Data); err == nil && admin.Rights&need == need {
			refs = append(refs, admin.Ref)
		}
	}
	return refs
}

// requireOnPrefix passes who if it has any one of the rights on the first of
// the prefixes whose handle exists, here or at the root.
func (s *Server) requireOnPrefix(ctx context.Context, who handle.Ref, prefixes []string, refusal string, anyOf ...handle.Rights) error {
	if who.Handle == "" {
		return errAuthNeeded
	}
	if len(prefixes) > 0 { // what is stored here may suffice, without waiting for a root
		refs, _ := s.prefixHolders(ctx, prefixes[:1], anyOf, false)
		if ok, _ := s.walk(ctx, who, append(refs, s.opts.Admins...), 0); ok {
			return nil
		}
	}
	refs, unknown := s.prefixHolders(ctx, prefixes, anyOf, true)
	err := s.require(ctx, who, refs, refusal)
	if err != nil && unknown != nil {
		return unknown
	}
	return err
}

func (s *Server) prefixHolders(ctx context.Context, prefixes []string, anyOf []handle.Rights, remote bool) (refs []handle.Ref, err error) {
	var values []handle.Value
	for i := 0; i < len(prefixes) && len(values) == 0 && err == nil; i++ {
		values, _, err = s.valuesOf(ctx, handle.PrefixHandle(prefixes[i]), remote)
	}
	for _, right := range anyOf {
		refs = append(refs, holders(values, right)...)
	}
	return refs, err
}

// ancestors returns the prefixes that govern the handle of a prefix, nearest first.
func ancestors(prefix string) []string {
	const most = 16
	lineage := slices.Collect(local.Lineage(prefix))
	if handle.Fold(prefix) == handle.Fold(handle.RootPrefix) || len(lineage) > most {
		return nil
	}
	return append(lineage[min(1, len(lineage)):], handle.RootPrefix)
}

// valuesOf returns the values of a handle that grants rights, or none if there
// is no such handle. It goes to the network only if remote is set.
func (s *Server) valuesOf(ctx context.Context, name string, remote bool) (values []handle.Value, isLocal bool, err error) {
	if handle.CheckName(name) != nil {
		return nil, true, nil
	}
	if err = local.Holds(ctx, s.store, name); err == nil {
		var record *handle.Record
		if record, err = s.store.Get(ctx, name); err == nil {
			values = record.Values
		}
	}
	_, isPrefix := handle.CutPrefixHandle(name)
	switch missing := errors.Is(err, handle.ErrNotFound); {
	case err == nil && !local.IsCopy(ctx, s.store, name), missing && !isPrefix:
		return values, true, nil
	case err != nil && !missing && !errors.Is(err, local.ErrElsewhere):
		return nil, true, err
	case !remote:
		return values, false, nil
	}
	_, more, err := s.opts.Resolver.Lookup(ctx, resolver.Request{Name: name, Recent: true, SkipLocal: true})
	if code := wire.CodeOf(err); err != nil && code != wire.CodeNotFound && code != wire.CodeNotResponsible {
		return values, false, wire.Errorf(wire.CodeCannotAuth, "the rights could not be checked: %v", err)
	}
	return slices.Concat(values, more), false, nil
}

// among reports whether refs name who, directly or through groups. Local groups
// are tried first, so that a silent remote one delays nobody who is in them.
func (s *Server) among(ctx context.Context, who handle.Ref, refs []handle.Ref) (bool, error) {
	if ok, err := s.walk(ctx, who, refs, 0); ok || err != nil {
		return ok, err
	}
	return s.walk(ctx, who, refs, maxRemoteLookups)
}

// walk searches groups breadth first, visiting each once, so cycles are harmless.
func (s *Server) walk(ctx context.Context, who handle.Ref, refs []handle.Ref, remoteLookups int) (bool, error) {
	if who.Handle == "" {
		return false, nil
	}
	// Another service may tell cases apart, so only its exact spelling is that identity.
	spelling := handle.CaseSensitive
	if local.Holds(ctx, s.store, who.Handle) == nil {
		spelling = s.store.Case()
	}
	names := func(ref handle.Ref) bool {
		return (ref.Index == who.Index || ref.Index == 0) && spelling.Equal(ref.Handle, who.Handle)
	}
	if slices.ContainsFunc(refs, names) {
		return true, nil
	}
	var failure error
	visited := map[handle.Ref]bool{}
	for queue := slices.Clone(refs); len(queue) > 0; queue = queue[1:] {
		group := queue[0]
		if visited[group] || group.Index == 0 {
			continue
		}
		if visited[group] = true; len(visited)+len(queue) > maxMembers {
			return false, wire.Errorf(wire.CodeCannotAuth, "the groups have over %d members, which is the limit", maxMembers)
		}
		values, isLocal, err := s.valuesOf(ctx, group.Handle, remoteLookups > 0)
		if !isLocal {
			remoteLookups--
		}
		if err != nil {
			failure = err
		}
		for _, v := range values {
			if v.Index != group.Index || !v.Is(handle.TypeVList) {
				continue
			}
			members, _ := handle.UnmarshalVList(v.Data) // a damaged group has none
			if slices.ContainsFunc(members, names) {
				return true, nil
			}
			queue = append(queue, members...)
		}
	}
	return false, failure
}
