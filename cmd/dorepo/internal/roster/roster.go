// Package roster keeps the list of a repository's servers. The list is the
// handles themselves: each server has an entry in CNRI.OBJECT_SERVER_INFO, an
// HS_PUBKEY in the repository's handle, and an HS_SITE in the prefix's.
package roster

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations/mirror"
	"github.com/dorepo/dorepo/operations/web"
)

const (
	objectServerIndex = 1
	serverInfoIndex   = 2
	adminIndex        = 100
	firstKeyIndex     = 300
	// maxServers keeps a server's number, which is the index of its HS_SITE, below adminIndex.
	maxServers = adminIndex - 1
	// ttl is short, so that clients soon learn of a server that was added or moved.
	ttl = 300

	maxConflicts = 100
)

// Roster is the servers of one repository.
type Roster struct {
	Store      handle.Store
	Repository string
	Admin      handle.Ref
}

// Member is one server.
type Member = mirror.Member

// KeyIndex is the index of a member's Key in the repository's handle.
func KeyIndex(number uint32) uint32 { return firstKeyIndex + number - 1 }

// ObjectValues is what the handle of each of the repository's objects holds.
func (r Roster) ObjectValues() []handle.Value {
	return []handle.Value{handle.NewValue(objectServerIndex, handle.TypeObjectServer, []byte(r.Repository)), r.adminValue()}
}

func (r Roster) adminValue() handle.Value {
	return handle.NewValue(adminIndex, handle.TypeAdmin, handle.Admin{Ref: r.Admin, Rights: handle.AllRights}.Marshal())
}

// siteHolders are the handles that list the sites. The second matters only to a repository that is its own root.
func (r Roster) siteHolders() []string {
	return []string{handle.PrefixHandle(handle.Prefix(r.Repository)), handle.PrefixHandle(handle.RootPrefix)}
}

// Servers returns the members' entries in the server information.
func (r Roster) Servers(ctx context.Context) ([]dop.ServerInfo, error) {
	values, err := r.values(ctx, r.Repository)
	if err != nil {
		return nil, err
	}
	return servers(values)
}

func servers(values []handle.Value) ([]dop.ServerInfo, error) {
	if i := position(values, serverInfoIndex); i >= 0 {
		return dop.ParseServerInfo(values[i].Data)
	}
	return nil, nil
}

// Publish adds a member, or brings its entries up to date. It fills in the
// member's Number, and the IDs and serial number that follow from it.
func (r Roster) Publish(ctx context.Context, member *Member) error {
	given := member.Number
	// Values that came from another Handle server may hold an index that a site would need.
	var foreign []handle.Value
	for _, name := range r.siteHolders() {
		values, err := r.values(ctx, name)
		if err != nil {
			return err
		}
		foreign = append(foreign, slices.DeleteFunc(slices.Clone(values), func(v handle.Value) bool { return v.Is(handle.TypeSite) })...)
	}
	err := r.edit(ctx, r.Repository, r.ObjectValues(), func(values []handle.Value) ([]handle.Value, error) {
		list, err := servers(values)
		if err != nil {
			return nil, err
		}
		if member.Number = given; given == 0 {
			if member.Number, err = freeNumber(list, values, foreign); err != nil {
				return nil, err
			}
		}
		member.DOP.ID = serverID(member.Number)
		if i := slices.IndexFunc(list, is(member.Number)); i >= 0 {
			list[i] = member.DOP
		} else {
			list = append(list, member.DOP)
		}
		values = with(values, serverInfoIndex, handle.TypeObjectServerInfo, dop.EncodeServerInfo(list))
		return with(values, KeyIndex(member.Number), handle.TypePublicKey, member.Key), nil
	})
	if err != nil {
		return err
	}
	member.Site.Servers[0].ID = member.Number
	for _, name := range r.siteHolders() {
		err := r.edit(ctx, name, []handle.Value{r.adminValue()}, func(values []handle.Value) ([]handle.Value, error) {
			if i := position(values, member.Number); i >= 0 {
				if !values[i].IsSite() {
					return nil, fmt.Errorf("index %d is needed for this server's HS_SITE, but holds a %s", member.Number, values[i].Type)
				}
				continueSerial(member.Site, values[i].Data)
			}
			return with(values, member.Number, handle.TypeSite, member.Site.Marshal()), nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// continueSerial gives site the serial number that was published, or the next if it has changed since.
func continueSerial(site *handle.Site, published []byte) {
	if old, err := handle.UnmarshalSite(published); err == nil && old.Serial >= site.Serial {
		if site.Serial = old.Serial; !bytes.Equal(site.Marshal(), published) {
			site.Serial++
		}
	}
}

// Retire removes a member's entries, and so its right to act as the repository.
func (r Roster) Retire(ctx context.Context, number uint32) error {
	without := func(values []handle.Value, index uint32) []handle.Value {
		return slices.DeleteFunc(values, func(v handle.Value) bool { return v.Index == index })
	}
	for _, name := range r.siteHolders() {
		err := r.edit(ctx, name, nil, func(values []handle.Value) ([]handle.Value, error) {
			if i := position(values, number); i >= 0 && values[i].IsSite() {
				values = without(values, number)
			}
			return values, nil
		})
		if err != nil {
			return err
		}
	}
	return r.edit(ctx, r.Repository, nil, func(values []handle.Value) ([]handle.Value, error) {
		list, err := servers(values)
		if err != nil || !slices.ContainsFunc(list, is(number)) {
			return nil, cmp.Or(err, fmt.Errorf("there is no server number %d", number))
		}
		info := dop.EncodeServerInfo(slices.DeleteFunc(list, is(number)))
		return with(without(values, KeyIndex(number)), serverInfoIndex, handle.TypeObjectServerInfo, info), nil
	})
}

// PublishAdmin gives the administrator a key, and reports whether it now has
// that one. Unless replace is set, an administrator who exists is left alone.
func (r Roster) PublishAdmin(ctx context.Context, key []byte, replace bool) (published bool, err error) {
	initial := with(r.ObjectValues(), r.Admin.Index, handle.TypePublicKey, key)
	err = r.edit(ctx, r.Admin.Handle, initial, func(values []handle.Value) ([]handle.Value, error) {
		if replace {
			values = with(values, r.Admin.Index, handle.TypePublicKey, key)
		}
		i := position(values, r.Admin.Index)
		published = i >= 0 && bytes.Equal(values[i].Data, key)
		return values, nil
	})
	return published, err
}

// PublishURL adds a public URL to those that the repository has had. They have a handle
// to themselves, or a writable mirror that is behind would undo changes to the list of servers.
func (r Roster) PublishURL(ctx context.Context, url string) error {
	return r.edit(ctx, handle.Prefix(r.Repository)+"/"+web.TypePublicURL, []handle.Value{r.adminValue()}, func(values []handle.Value) ([]handle.Value, error) {
		if slices.ContainsFunc(values, func(v handle.Value) bool { return v.Is(web.TypePublicURL) && string(v.Data) == url }) {
			return values, nil
		}
		index := uint32(1)
		for position(values, index) >= 0 {
			index++
		}
		return with(values, index, web.TypePublicURL, []byte(url)), nil
	})
}

// edit changes a handle, which starts as initial if it is absent. It writes nothing if nothing changes.
func (r Roster) edit(ctx context.Context, name string, initial []handle.Value, change func([]handle.Value) ([]handle.Value, error)) error {
	err := handle.ErrConflict
	for try := 0; errors.Is(err, handle.ErrConflict) && try < maxConflicts; try++ {
		var record *handle.Record
		if record, err = r.Store.Get(ctx, name); errors.Is(err, handle.ErrNotFound) {
			record = &handle.Record{Values: initial}
		} else if err != nil {
			break
		}
		var values []handle.Value
		values, err = change(slices.Clone(record.Values))
		unchanged := record.Seq != 0 && bytes.Equal(handle.MarshalValues(values), handle.MarshalValues(record.Values))
		if err != nil || unchanged || len(values) == 0 {
			break
		}
		for i := range values {
			values[i].Timestamp = cmp.Or(values[i].Timestamp, uint32(time.Now().Unix()))
		}
		err = r.Store.Put(ctx, name, values, record.Seq)
	}
	if err != nil {
		return fmt.Errorf("updating the handle %s: %w", name, err)
	}
	return nil
}

// with returns values in which index holds data.
func with(values []handle.Value, index uint32, typ string, data []byte) []handle.Value {
	value := handle.NewValue(index, typ, data)
	value.TTL = ttl
	switch i := position(values, index); {
	case i < 0:
		return append(values, value)
	case !bytes.Equal(values[i].Data, data):
		values[i] = value
	}
	return values
}

func position(values []handle.Value, index uint32) int {
	return slices.IndexFunc(values, func(v handle.Value) bool { return v.Index == index })
}

func serverID(number uint32) string { return strconv.FormatUint(uint64(number), 10) }

func is(number uint32) func(dop.ServerInfo) bool {
	return func(server dop.ServerInfo) bool { return server.ID == serverID(number) }
}

func freeNumber(list []dop.ServerInfo, values, foreign []handle.Value) (uint32, error) {
	for number := uint32(1); number <= maxServers; number++ {
		if !slices.ContainsFunc(list, is(number)) && position(values, KeyIndex(number)) < 0 && position(foreign, number) < 0 {
			return number, nil
		}
	}
	return 0, fmt.Errorf("the repository already has %d servers, which is the limit: retire one with --retire-server", maxServers)
}
