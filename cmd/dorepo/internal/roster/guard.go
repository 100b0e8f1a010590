package roster

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// Guarded returns the Store as callers may write it: without the changes that
// would cut clients off from this server, after which nobody could undo them.
func (r Roster) Guarded(self *Member, ownRoot bool) handle.Store {
	holders := r.siteHolders()
	if !ownRoot {
		holders = holders[:1]
	}
	return guarded{Store: r.Store, roster: r, key: self.Key, holders: holders}
}

type guarded struct {
	handle.Store
	roster  Roster
	key     []byte
	holders []string // the prefix handles that lead here
}

func (g guarded) isHolder(name string) bool {
	return slices.ContainsFunc(g.holders, func(holder string) bool { return g.Case().Equal(name, holder) })
}

// needs says, of each thing that clients need in a handle, whether its values have it.
func (g guarded) needs(name string, values []handle.Value) map[string]bool {
	has := func(test func(handle.Value) bool) bool {
		return slices.ContainsFunc(values, func(v handle.Value) bool { return v.Permissions&handle.PublicRead != 0 && test(v) })
	}
	noAlias := !has(func(v handle.Value) bool { return v.Is(handle.TypeAlias) })
	switch {
	case g.isHolder(name):
		return map[string]bool{
			"needs a public HS_SITE": has(func(v handle.Value) bool { return v.IsSite() || v.Is(handle.TypeServ) }),
			"cannot be an alias":     noAlias,
		}
	case g.Case().Equal(name, g.roster.Repository):
		return map[string]bool{
			"needs this server's key in a public HS_PUBKEY": has(func(v handle.Value) bool {
				return v.Is(handle.TypePublicKey) && bytes.Equal(v.Data, g.key)
			}),
			"needs a public CNRI.OBJECT_SERVER_INFO that lists a server": has(func(v handle.Value) bool {
				servers, err := dop.ParseServerInfo(v.Data)
				return v.Is(handle.TypeObjectServerInfo) && err == nil && len(servers) > 0
			}),
			"needs a public CNRI.OBJECT_SERVER that names itself": has(func(v handle.Value) bool {
				return v.Is(handle.TypeObjectServer) && g.Case().Equal(string(v.Data), name)
			}),
			"cannot be an alias": noAlias,
		}
	}
	return nil
}

func (g guarded) Put(ctx context.Context, name string, values []handle.Value, seq int64) error {
	for need, met := range g.needs(name, values) {
		if met {
			continue
		}
		old, err := g.Get(ctx, name)
		if err == nil && g.needs(name, old.Values)[need] {
			return wire.Errorf(wire.CodeAccessDenied, "clients find this repository by %s, so that handle %s", name, need)
		} else if err != nil && !errors.Is(err, handle.ErrNotFound) {
			return err
		}
	}
	return g.Store.Put(ctx, name, values, seq)
}

func (g guarded) Delete(ctx context.Context, name string, seq int64) error {
	if g.needs(name, nil) != nil || g.Case().Equal(name, g.roster.Admin.Handle) {
		return wire.Errorf(wire.CodeAccessDenied, "%s cannot be deleted: clients need it to find this repository, or to log in to it", name)
	}
	return g.Store.Delete(ctx, name, seq)
}

func (g guarded) SetHomed(ctx context.Context, prefix string, homed bool) error {
	if !homed && g.isHolder(handle.PrefixHandle(prefix)) {
		return wire.Errorf(wire.CodeAccessDenied, "%s is the repository's own prefix or root: without it clients could not log in, even to undo this", prefix)
	}
	return g.Store.SetHomed(ctx, prefix, homed)
}
