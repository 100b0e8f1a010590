package operations

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
	"github.com/dorepo/dorepo/repo"
)

// checkChosenID keeps a depositor, who will own the object, from taking an
// identifier that already stands for somebody or something else.
func (s *Service) checkChosenID(ctx context.Context, caller Caller, id string) error {
	old, err := s.repo.Lookup(ctx, id)
	switch {
	case err != nil:
		return err
	case old.Live():
		return fmt.Errorf("%w: %q", repo.ErrExists, old.ID)
	case isAnonymous(id):
		return dop.Errorf(dop.ErrBadRequest, "%s cannot be the ID of an object", dop.AnonymousID)
	}
	key, identities := s.repo.Case().Key(id), s.identities(caller)
	if key == identities[0] || s.anySuperuser(identities) {
		return nil
	}
	refuse := func(why string) error {
		return dop.Errorf(dop.ErrDenied, "only an administrator may give an object the ID %q: %s", clip(id), why)
	}
	if _, isPrefix := handle.CutPrefixHandle(id); isPrefix || slices.Contains(s.superusers, key) {
		return refuse("it is reserved")
	}
	if old != nil && (old.Creator == "" || !slices.Contains(identities, s.repo.Case().Key(old.Creator))) {
		return refuse("it belonged to somebody else's object")
	}
	values, err := s.handleValues(ctx, id)
	switch {
	case errors.Is(err, handle.ErrNotFound):
		return nil
	case err != nil:
		return err
	case slices.ContainsFunc(values, isIdentityValue):
		return refuse("it is somebody's identity")
	case old == nil && !slices.ContainsFunc(values, s.namesThisRepository):
		return refuse("its handle exists, and has no " + handle.TypeObjectServer + " value that names this repository")
	}
	return nil
}

func isIdentityValue(v handle.Value) bool {
	return v.Is(handle.TypePublicKey) || v.Is(handle.TypeSecretKey) || v.Is(handle.TypeVList)
}

func (s *Service) namesThisRepository(v handle.Value) bool {
	return v.Is(handle.TypeObjectServer) && s.repo.Case().Key(string(v.Data)) == s.key
}

// handleValues looks here first, where secret keys show too.
func (s *Service) handleValues(ctx context.Context, name string) ([]handle.Value, error) {
	if handle.CheckName(name) != nil {
		return nil, handle.ErrNotFound
	}
	record, err := s.repo.Handles().Get(ctx, name)
	if err == nil {
		return record.Values, nil
	}
	if !errors.Is(err, handle.ErrNotFound) || s.options.Directory == nil {
		return nil, err
	}
	if homed, err := s.repo.Handles().Homed(ctx, handle.Prefix(name)); err != nil {
		return nil, err
	} else if homed {
		return nil, handle.ErrNotFound
	}
	values, err := s.options.Directory.Resolve(ctx, name)
	if unregistered(err) {
		return nil, handle.ErrNotFound
	} else if err != nil {
		return nil, dop.Errorf(dop.ErrCannotLocate, "cannot tell whose handle %q is: %w", name, err)
	}
	return values, nil
}

// unregistered reports whether a resolution failed because the handle, or its whole prefix, does not exist.
func unregistered(err error) bool {
	return err != nil && (errors.Is(err, handle.ErrNotFound) || wire.CodeOf(err) == wire.CodeNotResponsible)
}
