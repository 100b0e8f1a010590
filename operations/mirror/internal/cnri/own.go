package cnri

import (
	"bytes"
	"context"
	"slices"

	"github.com/dorepo/dorepo/handle"
)

// firstSpareIndex is above those at which servers list their sites.
const firstSpareIndex = 101

// serverTypes say where a handle's servers are, which is here from now on.
var serverTypes = []string{
	handle.TypeSite, handle.TypeSite6, handle.TypeServ, handle.TypePrimary, handle.TypeAlias, handle.TypeObjectServer, handle.TypeObjectServerInfo,
}

func isKey(v handle.Value) bool { return v.Is(handle.TypePublicKey) || v.Is(handle.TypeSecretKey) }

// isNamed reports whether others refer to v by its index, so that it cannot move.
func isNamed(v handle.Value) bool { return isKey(v) || v.Is(handle.TypeVList) }

func hasIndex(values []handle.Value, index uint32) bool {
	return slices.ContainsFunc(values, func(v handle.Value) bool { return v.Index == index })
}

// holds reports whether values have v, or what does the same.
func holds(values []handle.Value, v handle.Value) bool {
	return slices.ContainsFunc(values, func(own handle.Value) bool {
		return own.Is(v.Type) && bytes.Equal(own.Data, v.Data) && (own.Index == v.Index || !isNamed(v))
	})
}

// isRoot reports whether this server answers for all prefixes, and so asks no other.
func (l *Local) isRoot(ctx context.Context) (bool, error) {
	return l.Repo.Handles().Homed(ctx, handle.RootPrefix)
}

// objection says why a value of the followed server's cannot join those of this server's own handle, if it cannot.
func (l *Local) objection(own *handle.Record, v handle.Value, isRoot bool) (kind Kind, reason string) {
	equal := l.Repo.Case().Equal
	_, isPrefix := handle.CutPrefixHandle(own.Name)
	isRepository := equal(own.Name, l.ID)
	switch {
	case v.Matches(nil, serverTypes), isRepository && isKey(v):
		return Note, "the value is left out, since it describes the old servers"
	case isRepository && !equal(own.Name, l.Followed), !isRepository && !isPrefix && !equal(own.Name, l.Admin):
		return Narrower, "the value is left out, since the handle has every right here, and had not there"
	case isPrefix && isKey(v) && !isRoot:
		return Note, "the key is left out, since the root's keys count"
	case isNamed(v) && hasIndex(own.Values, v.Index):
		return Narrower, "the key or group is left out, since this server has its own value at that index"
	}
	return "", ""
}

// blend returns one of this server's own handles with the values that the
// followed server has under that name, in place of those taken from it before.
func (h *Handles) blend(ctx context.Context, stored *handle.Record, theirs []handle.Value) ([]handle.Value, error) {
	isRoot, err := h.isRoot(ctx)
	if err != nil {
		return nil, err
	}
	own := handle.Record{Name: stored.Name, Values: slices.DeleteFunc(slices.Clone(stored.Values), func(v handle.Value) bool {
		return slices.Contains(h.At.Taken[stored.Name], v.Index)
	})}
	var taken []uint32
	for _, v := range theirs {
		if holds(own.Values, v) {
			continue
		}
		if _, reason := h.objection(&own, v, isRoot); reason != "" {
			h.Log.Warn().Str("handle", own.Name).Uint32("index", v.Index).Str("type", v.Type).Msg(reason)
			continue
		}
		if hasIndex(own.Values, v.Index) {
			for v.Index = firstSpareIndex; hasIndex(own.Values, v.Index) || hasIndex(theirs, v.Index); {
				v.Index++
			}
		}
		own.Values, taken = append(own.Values, v), append(taken, v.Index)
	}
	if h.At.Taken == nil {
		h.At.Taken = map[string][]uint32{}
	}
	h.At.Taken[stored.Name] = taken
	return own.Values, nil
}
