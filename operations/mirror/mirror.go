// Package mirror keeps copies of a repository the same. It follows other
// servers' logs or pushes its own, serves 1037/47, and enrols new mirrors.
//
// Each copy has a name, which is the label of its servers in the repository's
// server information, and at most one source; so copies form a tree. Objects
// and handles may flow both ways along a branch. The list of servers is edited
// only at the root, since it is one handle and concurrent edits would lose one.
package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

// originName is the name of the copy that a repository begins as.
const originName = "dorepo"

// Notes in the repository's state. Those under local/ are about this very log,
// so a restored backup starts without them and reads its peers from the start.
const (
	roleState       = "mirror/role"
	mirrorsState    = "mirror/mirrors/"
	invitationState = "local/mirror/invitations/"
	cursorState     = "local/mirror/cursors/"
	backlogState    = "local/mirror/backlog/"
	reportState     = "local/mirror/reports/"
	leaseState      = "local/mirror/lease"
)

// Member is one server of a repository.
type Member struct {
	// Number tells it from the others; Roster.Publish picks one if it is 0.
	Number uint32
	// DOP has the name of the server's copy as its Label.
	DOP  dop.ServerInfo
	Site *handle.Site
	// Key is what it proves the repository's identity with, as HS_PUBKEY data.
	Key []byte
}

// Roster is the list of a repository's servers, which its handles hold.
type Roster interface {
	Members(ctx context.Context) ([]Member, error)
	// Publish adds a member or updates it, and fills in its Number.
	Publish(ctx context.Context, member *Member) error
	Retire(ctx context.Context, number uint32) error
	// Handles names those that hold the list, and the administrator's.
	Handles() []string
}

// Options configures a Node.
type Options struct {
	// ID is the repository's, which all its copies share.
	ID     string
	Roster Roster
	// Key proves ID. OldKey, if set, is the one that it replaced, for peers that do not know yet.
	Key, OldKey *handle.PrivateKey
	// Shared says that other servers use the same store. They then take turns to mirror.
	Shared bool
	// Foreign, if set, is a service to follow that is no part of the tree.
	Foreign *Foreign
	// PushTo lists the TLS addresses of other servers of the repository that are no
	// part of the tree, such as CNRI's. Each must hold one of its public keys.
	PushTo []string
	Log    zerolog.Logger
}

// Node is one server's part in mirroring. It is safe for concurrent use.
type Node struct {
	repo    *repo.Repository
	options Options
	changed chan struct{} // wakes Run when the peers have changed

	inquiries inquiries

	mu       sync.Mutex
	running  map[string]*link // by peer
	unlisted *Member          // this server's entry, until the source has published it
	listErr  error
	writeAt  func() string
}

// New returns a Node that does nothing until Run.
func New(repository *repo.Repository, options Options) *Node {
	return &Node{
		repo: repository, options: options, changed: make(chan struct{}, 1),
		running: map[string]*link{}, writeAt: func() string { return "" },
	}
}

// Mode is how a mirror and its source work together.
type Mode struct {
	// Writable lets the mirror take writes, which its source follows.
	Writable bool `json:"writable,omitempty"`
	// Push has the source make every connection, for a mirror that cannot reach it.
	Push bool `json:"push,omitempty"`
}

// role is this copy's place in the tree. The zero role is that of an origin.
type role struct {
	Name   string `json:"name,omitempty"`
	Source string `json:"source,omitempty"`
	Mode
	// Joining is set from the first attempt to join until one succeeds.
	Joining bool `json:"joining,omitempty"`
	// Used lists the invitations that its servers joined by, so that giving one again does nothing.
	Used map[string]uint32 `json:"used,omitempty"`
}

func (n *Node) role(ctx context.Context) (role, error) {
	r := role{Name: originName}
	return r, n.load(ctx, roleState, &r)
}

// load leaves into as it is if there is no such note.
func (n *Node) load(ctx context.Context, key string, into any) error {
	encoded, err := n.repo.State(ctx, key)
	if err != nil || encoded == nil {
		return err
	}
	return json.Unmarshal(encoded, into)
}

// loadAll returns the notes under a prefix, by the rest of their keys.
func loadAll[T any](ctx context.Context, n *Node, prefix string) (map[string]T, error) {
	notes, err := n.repo.States(ctx, prefix)
	if err != nil {
		return nil, err
	}
	all := make(map[string]T, len(notes))
	for key, encoded := range notes {
		var note T
		if err := json.Unmarshal(encoded, &note); err != nil {
			return nil, fmt.Errorf("the note %s: %w", key, err)
		}
		all[strings.TrimPrefix(key, prefix)] = note
	}
	return all, nil
}

// encode is for this package's own types, which always encode.
func encode[T any](value T) []byte {
	encoded, _ := json.Marshal(value)
	return encoded
}

// members returns the servers of one copy.
func (n *Node) members(ctx context.Context, name string) ([]Member, error) {
	members, err := n.options.Roster.Members(ctx)
	return slices.DeleteFunc(members, func(m Member) bool { return m.DOP.Label != name }), err
}

// rosterRecords returns what a peer needs in order to find and check the repository's servers.
func (n *Node) rosterRecords(ctx context.Context) ([]handleRecord, error) {
	var records []handleRecord
	for _, name := range n.options.Roster.Handles() {
		record, err := n.repo.Handles().Get(ctx, name)
		if errors.Is(err, handle.ErrNotFound) {
			continue
		} else if err != nil {
			return nil, err
		}
		records = append(records, portable(record))
	}
	return records, nil
}

func (n *Node) wake() { signal(n.changed) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
