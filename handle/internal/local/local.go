// Package local answers for the handles in a store, without the network. The
// server and the resolver share it, so that both see the same handles.
package local

import (
	"context"
	"errors"
	"iter"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// The two usual failures are shared values, which cost nothing to return.
var (
	ErrNotFound  error = &wire.Error{Code: wire.CodeNotFound}
	ErrElsewhere error = &wire.Error{Code: wire.CodeNotResponsible, Message: "the prefix is not homed on this server"}
)

// DelegationTypes are the values by which a prefix hands its derived prefixes to a service.
var DelegationTypes = []string{handle.TypeSitePrefix, handle.TypeDelegate, handle.TypeServPrefix}

// Lineage yields a bare prefix, then each one that it is derived from.
func Lineage(prefix string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for p := prefix; p != "" && yield(p); {
			p = p[:max(0, strings.LastIndexByte(p, '.'))]
		}
	}
}

// maxDepth bounds the store lookups that one name with many dots can cause.
const maxDepth = 16

// Holds returns ErrElsewhere unless name belongs in store. 0.NA/P belongs at a
// root, and wherever P or a prefix that it derives from is homed.
func Holds(ctx context.Context, store handle.Store, name string) error {
	if homed, err := store.Homed(ctx, handle.Prefix(name)); homed || err != nil {
		return err
	}
	if prefix, ok := handle.CutPrefixHandle(name); ok && strings.Count(prefix, ".") < maxDepth {
		for p := range Lineage(prefix) {
			if homed, err := store.Homed(ctx, p); homed || err != nil {
				return err
			}
		}
	}
	return ErrElsewhere
}

// IsCopy reports whether name is a prefix's handle in a store that is no root.
// The root then has its own version, with the keys and administrators that the
// prefix was registered with, and both count.
func IsCopy(ctx context.Context, store handle.Store, name string) bool {
	if _, isPrefix := handle.CutPrefixHandle(name); !isPrefix {
		return false
	}
	root, err := store.Homed(ctx, handle.RootPrefix)
	return !root && err == nil
}

// Lookup returns all values of name, private ones too; do not modify them. For
// a handle that is not stored it tries delegations and templates.
func Lookup(ctx context.Context, store handle.Store, name string) ([]handle.Value, error) {
	if err := handle.CheckName(name); err != nil {
		return nil, wire.Errorf(wire.CodeInvalidHandle, "%v", err)
	}
	if err := Holds(ctx, store, name); err != nil {
		return nil, err
	}
	record, err := store.Get(ctx, name)
	if err == nil {
		return record.Values, nil
	}
	if !errors.Is(err, handle.ErrNotFound) {
		return nil, err
	}
	if prefix, ok := handle.CutPrefixHandle(name); ok {
		return nil, delegation(ctx, store, prefix)
	}
	return fromTemplate(ctx, store, name)
}

// delegation refers a missing prefix to the service that its nearest ancestor names.
func delegation(ctx context.Context, store handle.Store, prefix string) error {
	root, err := store.Homed(ctx, handle.RootPrefix)
	if err != nil {
		return err
	}
	if strings.Count(prefix, ".") >= maxDepth {
		return ErrNotFound
	}
	for p := range Lineage(prefix) {
		homed, err := store.Homed(ctx, p)
		if err != nil {
			return err
		}
		if homed && !root {
			break // this is the service that p delegates to
		}
		values, err := publicValues(ctx, store, handle.PrefixHandle(p))
		if err != nil && !errors.Is(err, handle.ErrNotFound) {
			return err
		}
		if values = handle.Select(values, nil, DelegationTypes); len(values) > 0 {
			return &wire.Error{Code: wire.CodePrefixReferral, Values: values}
		}
	}
	return ErrNotFound
}

func publicValues(ctx context.Context, store handle.Store, name string) ([]handle.Value, error) {
	record, err := store.Get(ctx, name)
	if errors.Is(err, handle.ErrNotFound) {
		return nil, ErrNotFound
	} else if err != nil {
		return nil, err
	}
	return Public(record.Values), nil
}

// Public returns, in a new slice, the values that anyone may read.
func Public(values []handle.Value) []handle.Value {
	var public []handle.Value
	for _, v := range values {
		if !Private(v) {
			public = append(public, v)
		}
	}
	return public
}

// Private reports whether v is closed to the public.
func Private(v handle.Value) bool { return v.Permissions&handle.PublicRead == 0 }
