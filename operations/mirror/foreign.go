package mirror

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/repo"
)

// DefaultInterval is how often a Foreign service is asked for changes unless it says otherwise.
const DefaultInterval = 5 * time.Second

const (
	foreignName = "followed"
	// kindComment is a record of CNRI's that changes nothing. What its server has pulled is logged as one.
	kindComment repo.Kind = "comment"
	// orderSlack is how far a change's time may precede its place in CNRI's log and still have been made there.
	orderSlack = 10_000
)

// Foreign is a service that is followed without enrolling, such as CNRI's servers.
type Foreign struct {
	// Site is its Handle server, and Resolver finds handles through that.
	Site     *handle.Site
	Resolver *resolver.Resolver
	// Handles says to copy the site's handles.
	Handles bool
	// Repository, if set, is the ID of the repository whose objects are copied.
	Repository string
	// Credentials must be allowed to read everything that is copied.
	Credentials resolver.Credentials
	Security    dop.Security
	Interval    time.Duration
}

func (f *Foreign) interval() time.Duration { return cmp.Or(f.Interval, DefaultInterval) }

func (l *link) foreignFlows() (work []func(context.Context)) {
	foreign := l.node.options.Foreign
	if foreign.Repository != "" {
		work = append(work, l.objectFlow(MethodPull, l.connectToForeign))
		l.flows[0].flow.Address = foreign.Repository
	}
	for i := 0; foreign.Handles && i < len(foreign.Site.Servers); i++ {
		server := &foreign.Site.Servers[i]
		// A server is known by its key: another's transactions are numbered differently.
		work = append(work, l.handleFlow(MethodPull, tokenHash(string(server.PublicKey))[:16]+strconv.Itoa(i),
			func(ctx context.Context, f *handleFlow, _ int) error { return f.followForeign(ctx, server) }))
		l.flows[len(l.flows)-1].flow.Address = server.Address.String() + "#" + strconv.Itoa(i+1)
	}
	return work
}

func (l *link) connectToForeign(ctx context.Context, _ int) (route, error) {
	foreign := l.node.options.Foreign
	// Each server has a log of its own, so only ever the first is followed.
	foreign.Resolver.Forget(foreign.Repository)
	values, err := foreign.Resolver.Resolve(ctx, foreign.Repository, handle.TypeObjectServerInfo)
	if err != nil {
		return nil, err
	} else if len(values) == 0 {
		return nil, dop.Errorf(dop.ErrCannotLocate, "%s is not a repository: its handle has no %s", foreign.Repository, handle.TypeObjectServerInfo)
	}
	servers, err := dop.ParseServerInfo(values[0].Data)
	if err != nil {
		return nil, err
	}
	id := foreign.Credentials
	auth := dop.SecretAuth(id.ID.Handle, id.Secret)
	if id.Key != nil {
		auth = dop.KeyAuth(id.ID.Handle, id.Key)
	}
	c, err := client.New(client.Options{
		Resolver: foreign.Resolver, Auth: auth, Repository: foreign.Repository, Server: &servers[0], Security: foreign.Security,
	})
	if err != nil {
		return nil, err
	}
	return pull{&foreignSource{&remote{client: c, poll: foreign.interval()}, l.node}, l.node.repo}, nil
}

// foreignSource makes up for what CNRI's log leaves out.
type foreignSource struct {
	*remote
	node *Node
}

func (s *foreignSource) changes(ctx context.Context, at *cursor) iter.Seq2[repo.Transaction, error] {
	return func(yield func(repo.Transaction, error) bool) {
		var stored elementID // the last to get bytes, which need not have been applied yet
		for t, err := range s.remote.changes(ctx, at) {
			if err == nil {
				s.adapt(&t)
			}
			id := elementID{t.ObjectID, t.Element}
			if err == nil && s.plain && t.Kind == repo.UpdateAttribute && t.Element != "" && id != stored {
				var absent bool
				if absent, err = s.node.lacks(ctx, &t); absent {
					// Setting an attribute creates the element, with no record. The lower ID keeps the cursor short of t.
					made := repo.Transaction{ID: t.ID - 1, Kind: repo.UpdateElement, ObjectID: t.ObjectID, Element: t.Element, Stamp: t.Stamp}
					if !yield(made, nil) {
						return
					}
				}
			}
			if !yield(t, err) || err != nil {
				return
			}
			if t.Kind == repo.UpdateElement {
				stored = id
			} else if t.Kind != repo.UpdateAttribute {
				stored = elementID{}
			}
		}
	}
}

func (s *foreignSource) adapt(t *repo.Transaction) {
	t.Kind = repo.Kind(strings.ToLower(string(t.Kind)))
	if t.Kind == repo.DeleteObject && s.node.isOwn(t.ObjectID) {
		s.node.options.Log.Warn().Str("object", t.ObjectID).Msg("kept this server's own object, which the followed repository deleted")
		t.Kind = kindComment
	}
	// CNRI gives some records the clock's time and others none, and its IDs run
	// ahead of the clock in a burst. Only the IDs are sure to be in order.
	if s.plain && t.Stamp < t.ID && t.ID-t.Stamp < orderSlack {
		t.Stamp = t.ID
	}
}

// isOwn reports whether a handle or object is one that this server cannot do without.
func (n *Node) isOwn(name string) bool {
	for _, own := range n.options.Roster.Handles() {
		if n.repo.Case().Equal(own, name) {
			return true
		}
	}
	return false
}

// lacks reports whether the element that t names does not exist here.
func (n *Node) lacks(ctx context.Context, t *repo.Transaction) (bool, error) {
	object, err := n.repo.Lookup(ctx, t.ObjectID)
	if err != nil || object == nil {
		return err == nil, err
	}
	_, err = n.repo.Element(ctx, object, t.Element)
	if errors.Is(err, repo.ErrNoElement) {
		return true, nil
	}
	return false, err
}

// describeElement gives t the size and times of an element whose server does not
// announce them. CNRI's ends a read that fails as it ends one that is complete.
func (r *remote) describeElement(ctx context.Context, t *repo.Transaction) error {
	attributes, err := r.client.Attributes(ctx, t.ObjectID, t.Element)
	if err != nil {
		return err
	}
	number := func(key string) int64 {
		n, _ := strconv.ParseInt(attributes[key], 10, 64) // what is absent is 0
		return max(n, 0)
	}
	t.Details = repo.Details{Size: number(repo.AttributeSize), Created: number(repo.AttributeCreated), Modified: number(repo.AttributeModified)}
	return nil
}
