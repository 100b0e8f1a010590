package mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

// announcePatience is how long a start waits for the source to list a server that has changed.
const announcePatience = 3 * time.Second

// Place is where a copy stands among the others.
type Place struct {
	Name string
	// Source is the name of the copy that it mirrors, or empty.
	Source string
	Mode
}

// Place returns this copy's place. It fails if a Join was begun and never finished.
func (n *Node) Place(ctx context.Context) (Place, error) {
	own, err := n.role(ctx)
	if err == nil && own.Joining {
		err = errors.New("this server began to join as a mirror, and did not finish: start it with --join again")
	}
	return Place{Name: own.Name, Source: own.Source, Mode: own.Mode}, err
}

// Join enrols this server, and fills in self's Number. It does nothing with an
// invitation that this copy has used; a new one gives a mirror another source
// or Mode. A source that pushes is waited for on listener.
func (n *Node) Join(ctx context.Context, invitation *Invitation, self *Member, listener net.Listener) error {
	own, err := n.role(ctx)
	if err != nil {
		return err
	}
	hash := tokenHash(invitation.Token)
	if number, used := own.Used[hash]; used {
		return n.recoverNumber(ctx, self, number)
	}
	if own, err = n.beginJoining(ctx, own, invitation); err != nil {
		return err
	}
	self.DOP.Label = own.Name
	request := enrolment{Token: invitation.Token, Member: *self}
	var w welcome
	if invitation.Push {
		w, err = n.awaitSource(ctx, invitation, request, listener)
	} else {
		w, err = n.callSource(ctx, invitation, request)
	}
	if err != nil {
		return fmt.Errorf("joining %s: %w", invitation.Repository, err)
	}
	self.Number = w.Member.Number
	if own.Used == nil {
		own.Used = map[string]uint32{}
	}
	own.Source, own.Mode, own.Joining, own.Used[hash] = w.Source, w.Mode, false, self.Number

	records, err := stored(w.Handles)
	if err != nil {
		return err
	}
	for _, prefix := range w.Prefixes {
		// The earliest stamp, which loses to the real mark when that arrives.
		records = append(records, &handle.Record{Name: prefix, Home: true, Stamp: 1})
	}
	return n.repo.Merge(ctx, repo.Changes{
		Transactions: []repo.Incoming{{Transaction: w.Repository}}, Handles: records,
		State: map[string][]byte{roleState: encode(own), mirrorsState + w.Source: nil},
	})
}

// recoverNumber is for a server that ended between enrolling and noting its number.
func (n *Node) recoverNumber(ctx context.Context, self *Member, number uint32) error {
	members, err := n.options.Roster.Members(ctx)
	if self.Number == 0 && slices.ContainsFunc(members, func(m Member) bool { return m.Number == number && bytes.Equal(m.Key, self.Key) }) {
		self.Number = number
	}
	return err
}

// beginJoining names a new mirror. It keeps two repositories that only share a prefix from being mixed.
func (n *Node) beginJoining(ctx context.Context, own role, invitation *Invitation) (role, error) {
	members, err := n.options.Roster.Members(ctx)
	switch {
	case err != nil:
		return own, err
	case len(members) == 0:
		own = role{Name: "mirror-" + n.repo.Instance()[:8], Joining: true}
		return own, n.repo.SetState(ctx, roleState, encode(own))
	case own.Name == originName:
		return own, errors.New("this server holds a repository of its own, which cannot become a mirror: join with a new --data folder")
	}
	for _, server := range invitation.Servers {
		if slices.ContainsFunc(members, func(m Member) bool { return bytes.Equal(m.Key, server.Key) }) {
			return own, nil
		}
	}
	return own, errors.New("the invitation is from a server whose key this mirror does not know, so perhaps of another repository: join with a new --data folder")
}

func (n *Node) callSource(ctx context.Context, invitation *Invitation, request enrolment) (w welcome, err error) {
	for _, server := range invitation.Servers {
		source := Member{DOP: dop.ServerInfo{Host: server.Host, Port: server.Port, TLSPort: server.Port}, Key: server.Key}
		if w, err = askServer[welcome](ctx, n, source, nil, opEnrol, request); !unreachable(err) {
			break
		}
	}
	return w, err
}

// Announce has a mirror's source list this server as it now is, and fills in
// what self lacks. If the source cannot be reached, Run keeps trying.
func (n *Node) Announce(ctx context.Context, self *Member) error {
	own, err := n.role(ctx)
	if err != nil {
		return err
	}
	self.DOP.Label, self.Site.Primary, self.Site.MultiPrimary = own.Name, own.Writable, own.Writable
	if listed, err := n.adoptEntry(ctx, self); listed || err != nil {
		return err
	}
	patient, cancel := context.WithTimeout(ctx, announcePatience)
	defer cancel()
	l, err := n.list(patient, *self)
	switch {
	case err == nil:
		*self = l.Member
	case self.Number == 0:
		return fmt.Errorf("%w\nA further server of a mirror needs an invitation of its own (--join), or a copy of the first one's keys", err)
	default:
		waiting := *self
		n.unlisted, n.listErr = &waiting, err
		n.options.Log.Warn().Err(err).Msg("this server's address or keys have changed, and its source does not know yet")
	}
	return nil
}

// adoptEntry reports whether self is listed as it is, apart from what publishing adds, which it takes over.
func (n *Node) adoptEntry(ctx context.Context, self *Member) (bool, error) {
	members, err := n.members(ctx, self.DOP.Label)
	i := slices.IndexFunc(members, func(m Member) bool { return m.Number == self.Number && m.Site != nil })
	if i < 0 {
		return false, err
	}
	listed := members[i]
	self.DOP.ID, self.Site.Serial, self.Site.Servers[0].ID = listed.DOP.ID, listed.Site.Serial, listed.Site.Servers[0].ID
	return bytes.Equal(encode(self), encode(listed)), nil
}

// keepAnnouncing finishes an Announce that could not reach the source.
func (n *Node) keepAnnouncing(ctx context.Context) {
	for pause := (backoff{}); pause.sleep(ctx); {
		n.mu.Lock()
		self := n.unlisted
		n.mu.Unlock()
		if self == nil {
			return
		}
		_, err := n.list(ctx, *self)
		n.mu.Lock()
		if n.listErr = err; err == nil {
			n.unlisted = nil
		}
		n.mu.Unlock()
	}
}

// Promote makes a mirror the root of its tree, and takes its source's servers
// off the list. The caller then publishes this server as a primary.
func (n *Node) Promote(ctx context.Context) error {
	own, err := n.role(ctx)
	if err != nil || own.Source == "" {
		return err
	}
	lost, err := n.members(ctx, own.Source)
	if err != nil {
		return err
	}
	for _, server := range lost {
		if err := n.options.Roster.Retire(ctx, server.Number); err != nil {
			return err
		}
	}
	missing, err := loadAll[waiting](ctx, n, backlogState+own.Source+"/")
	if err != nil {
		return err
	}
	for _, record := range missing {
		n.options.Log.Warn().Str("change", describe(&record.Transaction)).Msg("a change never arrived from the lost source")
	}
	if err := n.forget(ctx, own.Source); err != nil {
		return err
	}
	own.Source, own.Mode = "", Mode{}
	return n.repo.SetState(ctx, roleState, encode(own))
}

// WriteAt says where the clients of a read-only mirror should write.
func (n *Node) WriteAt(ctx context.Context) (string, error) {
	members, err := n.options.Roster.Members(ctx)
	i := slices.IndexFunc(members, func(m Member) bool { return m.Site != nil && m.Site.Primary })
	if i < 0 {
		return "the source of this mirror", err
	}
	server := members[i].Site.Servers[0]
	ports := []string{fmt.Sprintf("DOP port %d", members[i].DOP.Port)}
	for _, offered := range server.Interfaces {
		switch offered.Protocol {
		case handle.TCP:
			ports = append(ports, fmt.Sprintf("Handle port %d", offered.Port))
		case handle.HTTP:
			ports = append(ports, fmt.Sprintf("HTTP port %d", offered.Port))
		}
	}
	return fmt.Sprintf("%s (%s)", members[i].DOP.Host, strings.Join(ports, ", ")), nil
}
