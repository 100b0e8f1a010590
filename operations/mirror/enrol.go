package mirror

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"regexp"
	"slices"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// enrolment is a new server's request to be listed.
type enrolment struct {
	Token  string `json:"token"`
	Member Member `json:"member"`
}

// welcome has all that a new mirror needs in order to check callers and find its source.
type welcome struct {
	listing
	Source   string   `json:"source"`
	Prefixes []string `json:"prefixes"`
	Mode
	// Repository is the creation of the repository's own object.
	Repository repo.Transaction `json:"repository"`
}

// listing is a member as it was published, and the handles that say so.
type listing struct {
	Member  Member         `json:"member"`
	Handles []handleRecord `json:"handles"`
}

var mirrorName = regexp.MustCompile(`^mirror-[0-9a-f]{8}$`)

func checkMember(member *Member) error {
	_, keyErr := handle.UnmarshalPublicKey(member.Key)
	_, infoErr := dop.ParseServerInfo(dop.EncodeServerInfo([]dop.ServerInfo{member.DOP}))
	switch {
	case keyErr != nil || infoErr != nil:
		return dop.Errorf(dop.ErrBadRequest, "the server's entry: %w", cmp.Or(keyErr, infoErr))
	case member.Site == nil || len(member.Site.Servers) != 1 || !mirrorName.MatchString(member.DOP.Label):
		return dop.Errorf(dop.ErrBadRequest, "the server's entry needs a site of one server, and the name of a mirror")
	}
	return nil
}

// enrol spends an invitation. Every step can be repeated by the same server, so one that was cut off can finish.
func (n *Node) enrol(ctx context.Context, e enrolment) (w welcome, err error) {
	own, err := n.role(ctx)
	if err != nil {
		return w, err
	}
	name := e.Member.DOP.Label
	if err := checkMember(&e.Member); err != nil {
		return w, err
	} else if name == own.Name || name == own.Source {
		return w, dop.Errorf(dop.ErrBadRequest, "%s cannot be a mirror of itself, or of its own mirror", name)
	}
	key := invitationState + tokenHash(e.Token)
	invitation, err := n.claim(ctx, key, &e.Member)
	if err != nil {
		return w, err
	}
	e.Member.Number = cmp.Or(invitation.Number, e.Member.Number)
	e.Member.Site.Primary, e.Member.Site.MultiPrimary = invitation.Writable, invitation.Writable
	if w.listing, err = n.list(ctx, e.Member); err != nil {
		return w, err
	}
	invitation.Number = w.Member.Number
	notes := map[string][]byte{key: encode(invitation), mirrorsState + name: encode(invitation.mode())}
	if err := n.repo.Merge(ctx, repo.Changes{State: notes}); err != nil {
		return w, err
	}
	n.wake()
	n.options.Log.Info().Str("peer", name).Str("address", e.Member.DOP.Address()).Msg("enrolled a mirror")

	object, err := n.repo.Object(ctx, n.options.ID)
	if err != nil {
		return w, err
	}
	w.Source, w.Mode = own.Name, invitation.mode()
	w.Repository = repo.Transaction{
		Kind: repo.AddObject, ObjectID: object.ID, Stamp: object.Added,
		Details: repo.Details{Creator: object.Creator, Created: object.Created},
	}
	w.Prefixes, err = n.repo.Handles().Prefixes(ctx)
	return w, err
}

// claim ties an invitation to the first server that asks.
func (n *Node) claim(ctx context.Context, state string, member *Member) (invitation issued, err error) {
	const advice = `get another from "dorepo mirror invite"`
	err = n.repo.UpdateState(ctx, state, func(stored []byte) ([]byte, error) {
		if stored == nil {
			return nil, dop.Errorf(dop.ErrDenied, "the source does not know this invitation: %s", advice)
		}
		switch err := json.Unmarshal(stored, &invitation); {
		case err != nil:
			return nil, err
		case invitation.Key != nil && (!bytes.Equal(invitation.Key, member.Key) || invitation.Name != member.DOP.Label):
			return nil, dop.Errorf(dop.ErrDenied, "the invitation has been used by another server: %s", advice)
		case time.Now().After(invitation.Expires):
			return nil, dop.Errorf(dop.ErrDenied, "the invitation expired at %s: %s", invitation.Expires.Format(time.RFC3339), advice)
		}
		invitation.Key, invitation.Name = member.Key, member.DOP.Label
		return encode(invitation), nil
	})
	return invitation, err
}

// list has the root of the tree publish a mirror's entry.
func (n *Node) list(ctx context.Context, member Member) (l listing, err error) {
	own, err := n.role(ctx)
	if err != nil {
		return l, err
	}
	if own.Source != "" {
		if l, err = askPeer[listing](ctx, n, own.Source, opCheckIn, checkIn{Member: &member}); err != nil {
			return l, dop.Errorf(dop.ErrReplication, "only the source of %s can change the list of servers: %s", own.Name, err.Error())
		}
		return l, n.mergeHandles(ctx, l.Handles)
	}
	siblings, err := n.members(ctx, member.DOP.Label)
	if err != nil {
		return l, err
	}
	// A mirror may take over only entries of its own.
	if !slices.ContainsFunc(siblings, func(m Member) bool { return m.Number == member.Number }) {
		member.Number = 0
		if i := slices.IndexFunc(siblings, func(m Member) bool { return m.DOP.Address() == member.DOP.Address() }); i >= 0 {
			member.Number = siblings[i].Number
		}
	}
	if err := n.options.Roster.Publish(ctx, &member); err != nil {
		return l, dop.Errorf(dop.ErrReplication, "list the server: %w", err)
	}
	l.Member = member
	l.Handles, err = n.rosterRecords(ctx)
	return l, err
}

// Remove has the client's server take a mirror's servers off the list, which ends their rights.
func Remove(ctx context.Context, c *client.Client, name string) error {
	_, err := ask[listing](ctx, c, opRemove, name)
	return err
}

func (n *Node) serveRemove(ctx context.Context, _ *operations.Task, name string) (l listing, err error) {
	own, err := n.role(ctx)
	switch {
	case err != nil:
	case name == own.Name || name == own.Source:
		err = dop.Errorf(dop.ErrBadRequest, "%s is this server or its source: remove a mirror at its source", name)
	case own.Source != "":
		if l, err = askPeer[listing](ctx, n, own.Source, opRemove, name); err == nil {
			err = n.mergeHandles(ctx, l.Handles)
		}
	default:
		if err = n.retire(ctx, name); err == nil {
			l.Handles, err = n.rosterRecords(ctx)
		}
	}
	if err != nil {
		return l, err
	}
	defer n.wake()
	return l, n.forget(ctx, name)
}

func (n *Node) retire(ctx context.Context, name string) error {
	servers, err := n.members(ctx, name)
	if err == nil && len(servers) == 0 {
		return dop.Errorf(dop.ErrBadRequest, `there is no mirror named %.100q; "dorepo mirror status" lists them`, name)
	}
	for _, server := range servers {
		err = cmp.Or(err, n.options.Roster.Retire(ctx, server.Number))
	}
	return err
}

// forget drops the notes about a peer, and the invitations that its servers could repeat.
func (n *Node) forget(ctx context.Context, peer string) error {
	dropped := map[string][]byte{mirrorsState + peer: nil, reportState + peer: nil}
	for _, prefix := range []string{cursorState, backlogState} {
		notes, err := n.repo.States(ctx, prefix+peer+"/")
		if err != nil {
			return err
		}
		for key := range notes {
			dropped[key] = nil
		}
	}
	invitations, err := loadAll[issued](ctx, n, invitationState)
	if err != nil {
		return err
	}
	members, err := n.options.Roster.Members(ctx)
	if err != nil {
		return err
	}
	for hash, invitation := range invitations {
		if invitation.Number != 0 && !slices.ContainsFunc(members, func(m Member) bool { return m.Number == invitation.Number }) {
			dropped[invitationState+hash] = nil
		}
	}
	return n.repo.Merge(ctx, repo.Changes{State: dropped})
}
