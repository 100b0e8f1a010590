package server

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

// Create makes a handle. With wire.Mint it appends a UUID to name. With
// wire.Overwrite it replaces an existing handle's values, which takes the rights
// on that handle that the differences call for.
func (s *Server) Create(ctx context.Context, who handle.Ref, name string, values []handle.Value, flags wire.Flags) (created string, replaced bool, err error) {
	if flags.Has(wire.Mint) {
		name += uuid.Must(uuid.NewV7()).String() // fails only if the system has no randomness
	}
	err = s.write(ctx, name, func(old *handle.Record) error {
		if err := s.checkValues(values); err != nil {
			return err
		}
		if replaced = old != nil; !replaced {
			if err := s.mayCreate(ctx, who, name); err != nil {
				return err
			}
			e := newEdit(name, nil)
			e.set(values)
			return s.save(ctx, who, e)
		}
		if !flags.Has(wire.Overwrite) {
			return &wire.Error{Code: wire.CodeExists}
		}
		e := newEdit(name, old)
		e.replace(values)
		return s.commit(ctx, who, e)
	})
	if err != nil {
		return "", false, err
	}
	return name, replaced, nil
}

func (s *Server) mayCreate(ctx context.Context, who handle.Ref, name string) error {
	if prefix, ok := handle.CutPrefixHandle(name); ok {
		return s.requireOnPrefix(ctx, who, ancestors(prefix), "no HS_ADMIN of the parent prefix lets you derive prefixes", handle.AddPrefix)
	}
	return s.requireOnPrefix(ctx, who, []string{handle.Prefix(name)}, "no HS_ADMIN of the prefix lets you create handles", handle.AddHandle)
}

// Delete removes a handle, unless it has a value that nobody may change.
func (s *Server) Delete(ctx context.Context, who handle.Ref, name string) error {
	return s.write(ctx, name, func(old *handle.Record) error {
		if old == nil {
			return local.ErrNotFound
		}
		err := s.require(ctx, who, holders(old.Values, handle.DeleteHandle), "no HS_ADMIN of the handle lets you delete it")
		if prefix, ok := handle.CutPrefixHandle(name); ok && wire.CodeOf(err) == wire.CodeNotAuthorized {
			err = s.requireOnPrefix(ctx, who, ancestors(prefix), "no HS_ADMIN of the prefix or its parent lets you delete it", handle.DeletePrefix)
		}
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(old.Values, immutable); i >= 0 {
			return errImmutable(old.Values[i])
		}
		if err := s.store.Delete(ctx, name, old.Seq); err != nil {
			return err
		}
		s.opts.Log.Info().Str("handle", name).Stringer("by", who).Msg("handle deleted")
		return nil
	})
}

// Add adds values to a handle. With wire.Overwrite it replaces those whose index
// is in use, and reports whether there were any.
func (s *Server) Add(ctx context.Context, who handle.Ref, name string, values []handle.Value, flags wire.Flags) (replaced bool, err error) {
	err = s.change(ctx, who, name, len(values), func(e *edit) error {
		if len(values) == 0 {
			return wire.Errorf(wire.CodeInvalidValue, "the request names no value")
		}
		if flags.Has(wire.Overwrite) {
			replaced = e.set(values)
		} else {
			for _, v := range values {
				e.add(v)
			}
		}
		return s.checkValues(values)
	})
	return replaced && err == nil, err
}

// Modify replaces the values of a handle that have the same indexes.
func (s *Server) Modify(ctx context.Context, who handle.Ref, name string, values []handle.Value) error {
	return s.change(ctx, who, name, len(values), func(e *edit) error {
		if len(values) == 0 {
			e.need = handle.ModifyValue
		}
		for _, v := range values {
			if e.has(v.Index) {
				e.put(v)
			} else {
				e.missing(v.Index, handle.ModifyValue)
			}
		}
		return s.checkValues(values)
	})
}

// Remove removes values from a handle.
func (s *Server) Remove(ctx context.Context, who handle.Ref, name string, indexes []uint32) error {
	return s.change(ctx, who, name, len(indexes), func(e *edit) error {
		if len(indexes) == 0 {
			e.need = handle.RemoveValue
		}
		for _, index := range slices.Compact(slices.Sorted(slices.Values(indexes))) {
			e.remove(index)
		}
		return nil
	})
}

// SetHomed homes or unhomes a prefix. Its handles stay stored either way.
func (s *Server) SetHomed(ctx context.Context, who handle.Ref, prefix string, homed bool) error {
	prefix, err := barePrefix(prefix)
	if err == nil {
		err = s.writable()
	}
	if err == nil {
		err = s.requireAdmin(ctx, who)
	}
	if err == nil {
		err = s.store.SetHomed(ctx, prefix, homed)
	}
	if err == nil {
		s.opts.Log.Info().Str("prefix", prefix).Bool("homed", homed).Stringer("by", who).Msg("prefix changed")
	}
	return err
}

func (s *Server) writable() error {
	if s.opts.ReadOnly != "" {
		return wire.Errorf(wire.CodeNotResponsible, "this server is a read-only mirror: write to %s", s.opts.ReadOnly)
	}
	return nil
}

// change edits count values of an existing handle.
func (s *Server) change(ctx context.Context, who handle.Ref, name string, count int, apply func(*edit) error) error {
	return s.write(ctx, name, func(old *handle.Record) error {
		switch {
		case old == nil:
			return local.ErrNotFound
		case count > s.limits.Values:
			return s.errTooMany(count)
		}
		e := newEdit(name, old)
		if err := apply(e); err != nil {
			return err
		}
		return s.commit(ctx, who, e)
	})
}

const maxAttempts = 100

// write calls attempt with the current record, or nil, until its write meets no
// conflict. Rights are therefore always judged on the state that is replaced.
func (s *Server) write(ctx context.Context, name string, attempt func(old *handle.Record) error) error {
	if err := handle.CheckName(name); err != nil {
		return wire.Errorf(wire.CodeInvalidHandle, "%v", err)
	}
	if err := s.writable(); err != nil {
		return err
	}
	if err := local.Holds(ctx, s.store, name); err != nil {
		return err
	}
	for tries := range maxAttempts {
		old, err := s.store.Get(ctx, name)
		if err == nil || errors.Is(err, handle.ErrNotFound) {
			err = attempt(old)
		}
		if errors.Is(err, handle.ErrQuota) {
			return wire.Errorf(wire.CodeAccessDenied, "%v", err)
		}
		if !errors.Is(err, handle.ErrConflict) {
			return err
		}
		select {
		case <-time.After(rand.N(time.Duration(1+tries) * time.Millisecond)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return wire.Errorf(wire.CodeBusy, "others changed the handle during each of %d attempts", maxAttempts)
}

// commit authorises an edit of an existing handle, and stores it. What is wrong
// with it is said only afterwards, since that tells of private values.
func (s *Server) commit(ctx context.Context, who handle.Ref, e *edit) error {
	if e.need != 0 {
		if err := s.require(ctx, who, holders(e.old, e.need), "no HS_ADMIN of the handle has all the rights that this change needs"); err != nil {
			return err
		}
	}
	if e.refusal != nil {
		return e.refusal
	}
	return s.save(ctx, who, e)
}

func (s *Server) save(ctx context.Context, who handle.Ref, e *edit) error {
	values := e.result()
	if err := s.checkRecord(e.old, values); err != nil {
		return err
	}
	if err := local.CheckTemplates(ctx, s.store, e.old, values); err != nil {
		return err
	}
	if err := s.store.Put(ctx, e.name, values, e.seq); err != nil {
		return err
	}
	s.opts.Log.Info().Str("handle", e.name).Stringer("by", who).Bool("new", e.seq == 0).Msg("handle written")
	return nil
}
