package roster

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
)

// Handles names those that hold the list of servers, and the administrator's.
func (r Roster) Handles() []string { return append(r.siteHolders(), r.Repository, r.Admin.Handle) }

// Members returns the servers, in the order in which clients try them. An entry
// that was added by hand may lack its Key or its Site.
func (r Roster) Members(ctx context.Context) ([]Member, error) {
	own, err := r.values(ctx, r.Repository)
	if err != nil {
		return nil, err
	}
	sites, err := r.values(ctx, r.siteHolders()[0])
	if err != nil {
		return nil, err
	}
	list, err := servers(own)
	members := make([]Member, len(list))
	for i, server := range list {
		number, _ := strconv.ParseUint(server.ID, 10, 32) // 0 for an entry that is not ours
		member := Member{Number: uint32(number), DOP: server}
		if at := position(own, KeyIndex(member.Number)); at >= 0 {
			member.Key = own[at].Data
		}
		if at := position(sites, member.Number); at >= 0 {
			member.Site, _ = handle.UnmarshalSite(sites[at].Data)
		}
		members[i] = member
	}
	return members, err
}

func (r Roster) values(ctx context.Context, name string) ([]handle.Value, error) {
	record, err := r.Store.Get(ctx, name)
	if errors.Is(err, handle.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return record.Values, nil
}

// Prefer puts the servers with a label first, so that clients try them before any mirror.
func (r Roster) Prefer(ctx context.Context, label string) error {
	return r.edit(ctx, r.Repository, nil, func(values []handle.Value) ([]handle.Value, error) {
		list, err := servers(values)
		if err != nil {
			return nil, err
		}
		first := slices.DeleteFunc(slices.Clone(list), func(s dop.ServerInfo) bool { return s.Label != label })
		rest := slices.DeleteFunc(list, func(s dop.ServerInfo) bool { return s.Label == label })
		return with(values, serverInfoIndex, handle.TypeObjectServerInfo, dop.EncodeServerInfo(append(first, rest...))), nil
	})
}
