package cnri

import (
	"bytes"
	"context"
	"fmt"
	"hash/maphash"
	"slices"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// CompareHandles compares a dump of each server of the site with the handles here.
func (c *Check) CompareHandles(ctx context.Context, admin *resolver.Admin, site *handle.Site) error {
	seed, same := maphash.MakeSeed(), true
	hash := func(name string) uint64 { return maphash.String(seed, c.Repo.Case().Key(name)) }
	var dumped []uint64 // eight bytes a handle
	for _, server := range site.Servers {
		err := admin.Dump(ctx, alone(site, &server), func(batch resolver.Batch) error {
			for _, theirs := range batch.Records {
				equal, err := c.compareRecord(ctx, theirs)
				if err != nil {
					return err
				}
				dumped, same = append(dumped, hash(theirs.Name)), same && equal
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("the handles of %v: %w", server.Address, err)
		}
	}
	slices.Sort(dumped)
	for r, err := range c.records(ctx) {
		if err != nil {
			return err
		}
		if _, found := slices.BinarySearch(dumped, hash(r.Name)); !found {
			same = false
			c.report(Extra, r.Name, "", "the old server does not have the handle")
		}
	}
	if c.Repair && !same {
		return c.askForDump(ctx)
	}
	return nil
}

// compareRecord reports false if copying the record again would mend something.
func (c *Check) compareRecord(ctx context.Context, theirs *handle.Record) (same bool, err error) {
	if err := checkName(theirs); err != nil {
		c.report(Missing, fmt.Sprintf("%.100s", theirs.Name), "", fmt.Sprintf("it cannot be copied, so delete it there: %v", err))
		return true, nil
	}
	if theirs.Home {
		homed, err := c.Repo.Handles().Homed(ctx, theirs.Name)
		if same = homed || c.isOwnPrefix(theirs.Name); !same && err == nil {
			c.report(Missing, handle.PrefixHandle(theirs.Name), "", "the prefix is not homed here")
		}
		return same, err
	}
	c.Handles.Add(1)
	ours, err := c.lookup(ctx, theirs.Name)
	switch {
	case err != nil:
		return false, err
	case ours == nil:
		c.report(Missing, theirs.Name, "", "the handle is not here")
		return false, nil
	case c.isOwn(theirs.Name):
		if same, err = c.compareOwn(ctx, ours, theirs.Values); err != nil {
			return false, err
		}
	case bytes.Equal(handle.MarshalValues(ours.Values), handle.MarshalValues(theirs.Values)):
		same = true
	case ours.Name != theirs.Name && !inCapitals(theirs.Name):
		c.report(Differs, theirs.Name, "", "the values differ; if the old server tells letter cases apart, start again with --case-sensitive and an empty data folder")
	default:
		c.report(Differs, ours.Name, "", "the values differ")
	}
	return same, c.reviewValues(ctx, ours)
}

func describeValue(v handle.Value) string { return fmt.Sprintf("value %d (%.100s)", v.Index, v.Type) }

func (c *Check) compareOwn(ctx context.Context, ours *handle.Record, theirs []handle.Value) (same bool, err error) {
	isRoot, err := c.isRoot(ctx)
	if err != nil {
		return false, err
	}
	same = true
	for _, v := range theirs {
		if holds(ours.Values, v) {
			continue
		}
		kind, reason := c.objection(ours, v, isRoot)
		if reason == "" {
			kind, reason, same = Missing, "the value is not here", false
		}
		c.report(kind, ours.Name, describeValue(v), reason)
	}
	return same, nil
}

// reviewValues reports the values that Handle.Net guards in another way, and administrators who cannot log in here.
func (c *Check) reviewValues(ctx context.Context, record *handle.Record) error {
	for _, v := range record.Values {
		if v.Permissions&handle.PublicWrite != 0 {
			c.report(Wider, record.Name, describeValue(v), "the value is publicly writable, which here needs no login")
		} else if v.Permissions&handle.AdminWrite == 0 {
			c.report(Narrower, record.Name, describeValue(v), "the value is not writable, so here neither it nor its handle can be removed")
		}
		if v.Permissions&(handle.AdminRead|handle.PublicRead) == 0 {
			c.report(Narrower, record.Name, describeValue(v), "the value is not readable, which here holds for administrators too")
		}
		for _, ref := range references(v) {
			if lost, err := c.outOfReach(ctx, ref); err != nil {
				return err
			} else if lost {
				c.report(Narrower, record.Name, describeValue(v), needsRoot(ref.String()))
			}
		}
	}
	return nil
}

// references returns whom a value gives rights to. A damaged one gives none, there or here.
func references(v handle.Value) (refs []handle.Ref) {
	if v.Is(handle.TypeVList) {
		refs, _ = handle.UnmarshalVList(v.Data)
	} else if v.Is(handle.TypeAdmin) {
		if admin, err := handle.UnmarshalAdmin(v.Data); err == nil {
			refs = append(refs, admin.Ref)
		}
	}
	return refs
}
