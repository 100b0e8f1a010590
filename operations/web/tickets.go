package web

import (
	"cmp"
	"context"
	"crypto/rand"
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
	"github.com/dorepo/dorepo/repo"
)

// Tickets are kept in the repository's state, so that every server on one
// database honours them. They lie in 256 drawers, chosen by identity. Each write
// tidies its drawer, which bounds them without a sweeper.
const (
	drawerPrefix       = "local/web/tickets/"
	maxTicketsOfOne    = 16
	maxTicketsInDrawer = 128
	// unwatchedLife bounds a session whose secret is on another Handle service, where its removal cannot be seen.
	unwatchedLife = 15 * time.Minute
)

var errNoTicket = errors.New("the ticket is unknown, used or expired")

// credential is an identity, and the keys of which it has proved one.
type credential struct {
	Who handle.Ref `json:"who"`
	// Keys is a digest of the key at Who's index, or of all if that is 0. It is empty for a secret held elsewhere.
	Keys string `json:"keys,omitempty"`
}

// ticket is a session, or a link that can be exchanged for one. Its token is not kept.
type ticket struct {
	credential
	Hash    string    `json:"hash"`
	Link    bool      `json:"link,omitempty"`
	Expires time.Time `json:"expires"`
}

type tickets struct {
	repo     *repo.Repository
	resolver *resolver.Resolver
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

// drawerOf returns the key of the drawer that a token starts with.
func drawerOf(token string) (key string, ok bool) {
	drawer, _, found := strings.Cut(token, "-")
	_, err := hex.DecodeString(drawer)
	return drawerPrefix + drawer, found && len(drawer) == 2 && err == nil
}

// issue returns the token of a new ticket. If spent is not empty, that token ends in the same commit, or nothing is issued.
func (t *tickets) issue(ctx context.Context, fresh ticket, life time.Duration, spent string) (string, error) {
	if fresh.Keys == "" {
		life = min(life, unwatchedLife)
	}
	token := digest(t.owner(fresh))[:2] + "-" + rand.Text()
	fresh.Hash, fresh.Expires = digest(token), time.Now().Add(life)
	return token, t.edit(ctx, token, func(held []ticket) ([]ticket, error) {
		if spent != "" {
			at := indexOf(held, spent)
			if at < 0 {
				return nil, errNoTicket
			}
			held = slices.Delete(held, at, at+1)
		}
		return t.evict(append(held, fresh)), nil
	})
}

func (t *tickets) owner(of ticket) string { return t.repo.Case().Key(of.Who.Handle) }

// evict makes room at the cost of whoever holds the most, and takes their links before their sessions.
func (t *tickets) evict(held []ticket) []ticket {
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

func indexOf(held []ticket, token string) int {
	hash := digest(token)
	return slices.IndexFunc(held, func(each ticket) bool { return each.Hash == hash })
}

// find returns a token's ticket, if that is in date and its key is still in place.
func (t *tickets) find(ctx context.Context, token string, link bool) (ticket, error) {
	key, ok := drawerOf(token)
	if !ok {
		return ticket{}, errNoTicket
	}
	stored, err := t.repo.State(ctx, key)
	if err != nil {
		return ticket{}, err
	}
	held := unexpired(stored)
	at := indexOf(held, token)
	if at < 0 || held[at].Link != link {
		return ticket{}, errNoTicket
	}
	found := held[at]
	keys, _, err := t.keysOf(ctx, found.Who)
	switch {
	case errors.Is(err, handle.ErrNotFound), err == nil && found.Keys != "" && found.Keys != digestKeys(keys):
		return ticket{}, cmp.Or(t.end(ctx, token), errNoTicket)
	case err != nil:
		return ticket{}, err
	}
	return found, nil
}

func (t *tickets) end(ctx context.Context, token string) error {
	return t.edit(ctx, token, func(held []ticket) ([]ticket, error) {
		if at := indexOf(held, token); at >= 0 {
			held = slices.Delete(held, at, at+1)
		}
		return held, nil
	})
}

func (t *tickets) edit(ctx context.Context, token string, change func([]ticket) ([]ticket, error)) error {
	key, _ := drawerOf(token)
	return t.repo.UpdateState(ctx, key, func(stored []byte) ([]byte, error) {
		held, err := change(unexpired(stored))
		if err != nil || len(held) == 0 {
			return nil, err
		}
		return json.Marshal(held)
	})
}

func unexpired(stored []byte) (held []ticket) {
	if json.Unmarshal(stored, &held) != nil {
		return nil // an empty drawer
	}
	return slices.DeleteFunc(held, func(each ticket) bool { return time.Now().After(each.Expires) })
}

// pin describes an identity that has just been proved. Where only one key can
// have done that, the identity gets its index, and so its rights over handles.
func (t *tickets) pin(ctx context.Context, who handle.Ref, bySecret bool) (credential, error) {
	keys, local, err := t.keysOf(ctx, who)
	switch {
	case err != nil:
		return credential{}, err
	case !local && (bySecret || len(keys) == 0):
		return credential{Who: who}, nil
	case len(keys) == 0:
		return credential{}, fmt.Errorf("%s has no key", who)
	}
	candidates := keys
	if bySecret {
		candidates = handle.Select(keys, nil, []string{handle.TypeSecretKey})
	}
	if len(candidates) == 1 {
		who.Index, keys = candidates[0].Index, candidates
	}
	return credential{Who: who, Keys: digestKeys(keys)}, nil
}

// keysOf returns the keys that who names. Of a handle that is not local, only the public ones show.
func (t *tickets) keysOf(ctx context.Context, who handle.Ref) (keys []handle.Value, local bool, err error) {
	record, err := t.repo.Handles().Get(ctx, who.Handle)
	if local = err == nil; local {
		keys = handle.Select(record.Values, nil, []string{handle.TypePublicKey, handle.TypeSecretKey})
		slices.SortFunc(keys, func(a, b handle.Value) int { return cmp.Compare(a.Index, b.Index) })
	} else if errors.Is(err, handle.ErrNotFound) {
		var public map[uint32]*handle.PublicKey
		public, err = t.resolver.PublicKeys(ctx, who.Handle)
		for _, index := range slices.Sorted(maps.Keys(public)) {
			keys = append(keys, handle.NewValue(index, handle.TypePublicKey, public[index].Marshal()))
		}
	}
	return slices.DeleteFunc(keys, func(key handle.Value) bool { return who.Index != 0 && key.Index != who.Index }), local, err
}

func digestKeys(keys []handle.Value) string {
	var all strings.Builder
	for _, key := range keys {
		fmt.Fprintf(&all, "%d %x\n", key.Index, key.Data)
	}
	return digest(all.String())
}
