package resolver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

// Credentials are an identity, and either its private key or its secret.
type Credentials struct {
	ID     handle.Ref
	Key    *handle.PrivateKey
	Secret []byte
}

// Admin makes requests as one identity, always over the network. It opens a
// session with each server, in which private values travel encrypted. It is
// safe for concurrent use; requests to one server take turns.
type Admin struct {
	r           *Resolver
	credentials Credentials

	mu       sync.Mutex
	sessions map[string]*session // by endpoint
}

// Admin returns a client that acts as the given identity.
func (r *Resolver) Admin(c Credentials) *Admin {
	return &Admin{r: r, credentials: c, sessions: map[string]*session{}}
}

// Create makes a handle and returns its name. flags may hold wire.Overwrite, to
// replace an existing one, or wire.Mint, to have the server complete the name.
func (a *Admin) Create(ctx context.Context, name string, values []handle.Value, flags wire.Flags) (string, error) {
	created := name
	err := a.change(ctx, name, withValues(wire.OpCreate, flags, name, values), func(body []byte) (err error) {
		if len(body) > 0 { // old servers do not repeat the name
			created, err = wire.ParseName(body)
		}
		return err
	})
	return created, err
}

// Delete removes a handle.
func (a *Admin) Delete(ctx context.Context, name string) error {
	return a.change(ctx, name, wire.Message{Op: wire.OpDelete, Body: wire.AppendName(nil, name)}, nil)
}

// Add adds values. With wire.Overwrite in flags, it replaces those whose index is in use.
func (a *Admin) Add(ctx context.Context, name string, values []handle.Value, flags wire.Flags) error {
	return a.change(ctx, name, withValues(wire.OpAdd, flags, name, values), nil)
}

// Modify replaces the values that have the same indexes.
func (a *Admin) Modify(ctx context.Context, name string, values []handle.Value) error {
	return a.change(ctx, name, withValues(wire.OpModify, 0, name, values), nil)
}

// Remove removes values.
func (a *Admin) Remove(ctx context.Context, name string, indexes []uint32) error {
	return a.change(ctx, name, wire.Message{Op: wire.OpRemove, Body: wire.AppendRemoval(nil, name, indexes)}, nil)
}

func withValues(op wire.Opcode, flags wire.Flags, name string, values []handle.Value) wire.Message {
	m := wire.Message{Op: op, Flags: flags & (wire.Overwrite | wire.Mint), Body: wire.AppendRecord(nil, name, values)}
	if slices.ContainsFunc(values, local.Private) {
		m.Flags |= wire.Encrypt
	}
	return m
}

func (a *Admin) change(ctx context.Context, name string, request wire.Message, result func([]byte) error) error {
	defer a.r.Forget(name)
	s := a.r.newSearch(Request{})
	return describe(request.Op, name, s.route(ctx, name, nil, func(sites []*handle.Site) error {
		return a.call(ctx, a.r.endpoints(s.writers(ctx, name, sites), name, true), request, bodies(result))
	}))
}

// Resolve returns the matching values of a handle, private ones included.
func (a *Admin) Resolve(ctx context.Context, q wire.Query) (values []handle.Value, err error) {
	request := wire.Message{Op: wire.OpResolve, Flags: wire.Encrypt, Body: q.Append(nil)}
	err = a.r.newSearch(Request{}).route(ctx, q.Name, nil, func(sites []*handle.Site) error {
		return a.call(ctx, a.r.endpoints(primaries(sites), q.Name, true), request, bodies(func(body []byte) (err error) {
			_, values, err = wire.ParseRecord(body)
			return err
		}))
	})
	if wire.CodeOf(err) == wire.CodeValueNotFound {
		return nil, nil
	}
	return values, describe(request.Op, q.Name, err)
}

// List calls each with every handle of a prefix, as they arrive. Here and
// below, a prefix may be bare or start with 0.NA/.
func (a *Admin) List(ctx context.Context, prefix string, each func(name string) error) error {
	return a.list(ctx, wire.OpList, prefix, each)
}

// ListDerived calls each with the handle of every prefix that the service of a
// prefix holds directly below it. Handle.Net's servers do not offer this: the
// error then has wire.CodeUnsupported.
func (a *Admin) ListDerived(ctx context.Context, prefix string, each func(name string) error) error {
	err := a.list(ctx, wire.OpListDerived, prefix, each)
	if errors.Is(err, errCrashed) || wire.CodeOf(err) == wire.CodeUnsupported {
		return wire.Errorf(wire.CodeUnsupported, "the server of %s cannot list derived prefixes (opcode %d, which Handle.Net lacks)",
			prefix, uint32(wire.OpListDerived))
	}
	return err
}

func (a *Admin) list(ctx context.Context, op wire.Opcode, prefix string, each func(string) error) error {
	prefix, _ = handle.CutPrefixHandle(prefix)
	return describe(op, prefix, a.r.newSearch(Request{}).route(ctx, prefix+"/", nil, func(sites []*handle.Site) error {
		return a.everyServer(ctx, primaries(sites), op, handle.PrefixHandle(prefix), names(each))
	}))
}

// Find calls each with every handle at a site that has all the wanted values,
// where "*" stands for any bytes. An empty prefix means all. Only dorepo offers this.
func (a *Admin) Find(ctx context.Context, site *handle.Site, prefix string, wanted []handle.Value, each func(name string) error) error {
	request := wire.Message{Op: wire.OpFind, Flags: wire.Encrypt, Body: wire.AppendRecord(nil, prefix, wanted)}
	err := a.call(ctx, a.r.endpoints([]*handle.Site{site}, prefix+"/", true), request, bodies(names(each)))
	if code := wire.CodeOf(err); errors.Is(err, errCrashed) || code == wire.CodeUnsupported {
		return wire.Errorf(wire.CodeUnsupported, "the server cannot find handles by value: it is not dorepo, or is an older one")
	}
	return err
}

// Home makes every server of a site responsible for a prefix.
func (a *Admin) Home(ctx context.Context, site *handle.Site, prefix string) error {
	return a.home(ctx, wire.OpHome, site, prefix)
}

// Unhome undoes Home. The prefix's handles stay stored.
func (a *Admin) Unhome(ctx context.Context, site *handle.Site, prefix string) error {
	return a.home(ctx, wire.OpUnhome, site, prefix)
}

func (a *Admin) home(ctx context.Context, op wire.Opcode, site *handle.Site, prefix string) error {
	prefix, _ = handle.CutPrefixHandle(prefix)
	return describe(op, prefix, a.everyServer(ctx, []*handle.Site{site}, op, handle.PrefixHandle(prefix), nil))
}

// Prefixes returns the bare prefixes that are homed at a site.
func (a *Admin) Prefixes(ctx context.Context, site *handle.Site) (prefixes []string, err error) {
	err = a.everyServer(ctx, []*handle.Site{site}, wire.OpListHomed, "/", names(func(name string) error {
		prefix, _ := handle.CutPrefixHandle(name)
		prefixes = append(prefixes, prefix)
		return nil
	}))
	slices.Sort(prefixes)
	return slices.Compact(prefixes), err
}

// everyServer sends a request to each server of a site, since each holds only a
// share. Sites of one server can stand in for each other.
func (a *Admin) everyServer(ctx context.Context, sites []*handle.Site, op wire.Opcode, name string, result func([]byte) error) error {
	request := wire.Message{Op: op, Body: wire.AppendName(nil, name)}
	if !slices.ContainsFunc(sites, func(s *handle.Site) bool { return len(s.Servers) > 1 }) {
		return a.call(ctx, a.r.endpoints(sites, name, true), request, bodies(result))
	}
	for _, server := range sites[0].Servers {
		one := *sites[0]
		one.Servers = []handle.Server{server}
		if err := a.call(ctx, a.r.endpoints([]*handle.Site{&one}, name, true), request, bodies(result)); err != nil {
			return err
		}
	}
	return nil
}

// consumer takes each successful response to a request.
type consumer func(response *wire.Message, body []byte, conn net.Conn) error

func bodies(result func([]byte) error) consumer {
	return func(_ *wire.Message, body []byte, _ net.Conn) error {
		if result == nil {
			return nil
		}
		return result(body)
	}
}

func names(each func(string) error) func([]byte) error {
	return func(body []byte) error {
		page, err := wire.ParseNames(body)
		for i := 0; i < len(page) && err == nil; i++ {
			err = each(page[i])
		}
		return err
	}
}

func describe(op wire.Opcode, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%v %q: %w", op, name, err)
}
