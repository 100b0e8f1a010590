package rest

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

// A token starts with the name of its ticket's drawer. Each write tidies its
// drawer, which bounds the tickets without a sweeper.
const (
	drawerPrefix       = "local/web/tickets/"
	maxTicketsOfOne    = 16
	maxTicketsInDrawer = 128
)

// notes is where the drawers are kept. A repository is one.
type notes interface {
	State(ctx context.Context, key string) ([]byte, error)
	UpdateState(ctx context.Context, key string, update func(old []byte) ([]byte, error)) error
}

// Tickets keeps HTTP sessions, and the links that are exchanged for one. Each
// ends when it expires, and when the key behind it is removed or replaced.
type Tickets struct {
	notes    notes
	resolver *resolver.Resolver
	handles  handle.Store // if set, its secrets can be watched without a proof of them
}

// NewTickets returns the tickets in a repository's state, which every server on one database honours.
func NewTickets(state notes, handles handle.Store, resolver *resolver.Resolver) *Tickets {
	return &Tickets{state, resolver, handles}
}

// ticket is a proved identity, and what it takes to check that again. It holds neither a secret nor its token.
type ticket struct {
	Who handle.Ref `json:"who"`
	// Keys is a digest of the key at Who's index, or of all if that is 0. Proof is one made with a secret.
	Keys  string             `json:"keys,omitempty"`
	Proof *wire.Verification `json:"proof,omitempty"`

	Hash    string    `json:"hash"`
	Link    bool      `json:"link,omitempty"`
	Checked time.Time `json:"checked,omitzero"`
	Expires time.Time `json:"expires"`
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

func drawerOf(token string) string {
	drawer, _, _ := strings.Cut(token, "-")
	return drawerPrefix + drawer
}

func indexOf(held []ticket, token string) int {
	hash := digest(token)
	return slices.IndexFunc(held, func(each ticket) bool { return each.Hash == hash })
}

func (t ticket) expired() bool { return time.Now().After(t.Expires) }

func unexpired(stored []byte) (held []ticket) {
	if json.Unmarshal(stored, &held) != nil {
		return nil // an empty drawer
	}
	return slices.DeleteFunc(held, ticket.expired)
}

// get returns a token's ticket, or nil.
func (t *Tickets) get(ctx context.Context, token string) (*ticket, error) {
	stored, err := t.notes.State(ctx, drawerOf(token))
	held := unexpired(stored)
	if at := indexOf(held, token); at >= 0 {
		return &held[at], nil
	}
	return nil, err
}

// edit atomically changes a token's ticket. One that is absent starts as the zero ticket, which has expired.
func (t *Tickets) edit(ctx context.Context, token string, change func(*ticket)) error {
	return t.notes.UpdateState(ctx, drawerOf(token), func(stored []byte) ([]byte, error) {
		held := unexpired(stored)
		at := indexOf(held, token)
		if at < 0 {
			at, held = len(held), append(held, ticket{})
		}
		change(&held[at])
		held[at].Hash = cmp.Or(held[at].Hash, digest(token))
		if held = slices.DeleteFunc(held, ticket.expired); len(held) == 0 {
			return nil, nil
		}
		return json.Marshal(t.evict(held))
	})
}

func (t *Tickets) owner(of ticket) string {
	if t.handles == nil {
		return of.Who.Handle
	}
	return t.handles.Case().Key(of.Who.Handle)
}

// evict makes room at the cost of whoever holds the most, and takes their links before their sessions.
func (t *Tickets) evict(held []ticket) []ticket {
	counts, greediest := map[string]int{}, ""
	for _, each := range held {
		owner := t.owner(each)
		if counts[owner]++; counts[owner] > counts[greediest] {
			greediest = owner
		}
	}
	if counts[greediest] <= maxTicketsOfOne && len(held) <= maxTicketsInDrawer {
		return held
	}
	older := held[:len(held)-1]
	at := slices.IndexFunc(older, func(each ticket) bool { return each.Link && t.owner(each) == greediest })
	if at < 0 {
		at = slices.IndexFunc(older, func(each ticket) bool { return t.owner(each) == greediest })
	}
	return slices.Delete(held, at, at+1)
}

// check returns ErrLogin once a ticket's key or secret has been removed or changed.
func (t *Tickets) check(ctx context.Context, held *ticket) error {
	if p := held.Proof; p != nil {
		return verdict(t.resolver.VerifySecret(ctx, p.ID, p.Nonce, p.Digest, p.Proof))
	}
	keys, _, err := t.keysOf(ctx, held.Who)
	if err == nil && held.Keys != "" && held.Keys != digestKeys(keys...) {
		return errNotVerified
	}
	return verdict(err)
}

// verdict tells a login that failed from one that could not be checked.
func verdict(err error) error {
	switch code := wire.CodeOf(err); {
	case err == nil:
		return nil
	case errors.Is(err, handle.ErrSignature), code == wire.CodeNotFound, code == wire.CodeInvalidHandle, code == wire.CodeNotResponsible:
		return errNotVerified
	}
	return fmt.Errorf("check the login: %w", err)
}

// keysOf returns the keys that who names. Of a handle that is not local, only the public ones show.
func (t *Tickets) keysOf(ctx context.Context, who handle.Ref) (keys []handle.Value, local bool, err error) {
	record, err := (*handle.Record)(nil), handle.ErrNotFound
	if t.handles != nil {
		record, err = t.handles.Get(ctx, who.Handle)
	}
	if local = err == nil; local {
		keys = handle.Select(record.Values, nil, []string{handle.TypePublicKey, handle.TypeSecretKey})
		slices.SortFunc(keys, func(a, b handle.Value) int { return cmp.Compare(a.Index, b.Index) })
	} else if errors.Is(err, handle.ErrNotFound) {
		var public map[uint32]*handle.PublicKey
		public, err = t.resolver.PublicKeys(ctx, who.Handle)
		for _, index := range slices.Sorted(maps.Keys(public)) {
			keys = append(keys, handle.Value{Index: index, Data: public[index].Marshal()})
		}
	}
	return slices.DeleteFunc(keys, func(key handle.Value) bool { return who.Index != 0 && key.Index != who.Index }), local, err
}

func digestKeys(keys ...handle.Value) string {
	var all strings.Builder
	for _, key := range keys {
		fmt.Fprintf(&all, "%d %x\n", key.Index, key.Data)
	}
	return digest(all.String())
}
