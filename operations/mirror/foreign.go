package mirror

import (
	"cmp"
	"context"
	"iter"
	"strconv"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/operations/mirror/internal/cnri"
	"github.com/dorepo/dorepo/repo"
)

// DefaultInterval is how often a Foreign service is asked for changes unless it says otherwise.
const DefaultInterval = 5 * time.Second

// foreignName is the Foreign service as a peer.
const foreignName = "followed"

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

func (n *Node) local() cnri.Local {
	return cnri.Local{
		Repo: n.repo, ID: n.options.ID, Own: n.options.Roster.Handles(), ReadOnly: n.writeAt() != "", Log: n.options.Log,
		Followed: n.options.Foreign.Repository, Admin: n.options.Foreign.Credentials.ID.Handle,
	}
}

func (f *handleFlow) followForeign(ctx context.Context, server *handle.Server) error {
	foreign := f.node.options.Foreign
	h := cnri.Handles{
		Local: f.node.local(), Client: foreign.Resolver.Admin(foreign.Credentials), Site: foreign.Site, Server: server,
		State: f.state, Skipped: f.progress.skip,
	}
	defer closeUnlessStopping(ctx, h.Client)
	if err := f.node.load(ctx, f.state, &h.At); err != nil {
		return err
	}
	f.progress.resume(h.At.ID)
	for h.Log = f.progress.log; ; {
		asOf := time.Now()
		err := h.Poll(ctx, func(batch *resolver.Batch) { f.reach(batch, asOf) })
		if err != nil || !f.node.inquiries.pause(ctx, asOf, foreign.interval()) {
			return cmp.Or(err, ctx.Err())
		}
	}
}

func (l *link) connectToForeign(ctx context.Context, _ int) (route, error) {
	c, err := l.node.options.Foreign.dial(ctx)
	if err != nil {
		return nil, err
	}
	from := l.node.remote(c)
	from.poll, from.outside = l.node.options.Foreign.interval(), true
	return &foreignPull{pull{from, l.node.repo}, from, l.node.local()}, nil
}

func (f *Foreign) dial(ctx context.Context) (*client.Client, error) {
	// Each server has a log of its own, so only ever the first is followed.
	f.Resolver.Forget(f.Repository)
	values, err := f.Resolver.Resolve(ctx, f.Repository, handle.TypeObjectServerInfo)
	if err != nil {
		return nil, err
	} else if len(values) == 0 {
		return nil, dop.Errorf(dop.ErrCannotLocate, "%s is not a repository: its handle has no %s", f.Repository, handle.TypeObjectServerInfo)
	}
	servers, err := dop.ParseServerInfo(values[0].Data)
	if err != nil {
		return nil, err
	}
	id := f.Credentials
	auth := dop.SecretAuth(id.ID.Handle, id.Secret)
	if id.Key != nil {
		auth = dop.KeyAuth(id.ID.Handle, id.Key)
	}
	return client.New(client.Options{
		Resolver: f.Resolver, Auth: auth, Repository: f.Repository, Server: &servers[0], Security: f.Security,
	})
}

// foreignPull is a pull that makes up for what CNRI's log leaves out.
type foreignPull struct {
	pull
	remote *remote
	local  cnri.Local
}

func (s *foreignPull) changes(ctx context.Context, at *cursor) iter.Seq2[repo.Transaction, error] {
	return s.local.Mend(ctx, s.remote.changes(ctx, at), &s.remote.plain)
}

// deliver also copies the dates and attributes of what is new.
func (s *foreignPull) deliver(ctx context.Context, records []repo.Transaction, allowed allowance, notes outcome) error {
	var undated []int
	for i, t := range records {
		if t.Kind == repo.AddObject && t.Created == 0 {
			undated = append(undated, i)
		}
	}
	// One that fails here gets its date below.
	left := make([]error, len(records))
	sideBySide(undated, left, func(i int) error { return cnri.Describe(ctx, s.remote.client, &records[i]) })
	err := s.pull.deliver(ctx, records, allowed, func(unapplied []error) (map[string][]byte, error) {
		left = unapplied
		_, err := notes(left)
		return nil, err
	})
	if err != nil {
		return err
	}
	var fresh []int
	for i, t := range records {
		if left[i] == nil && (t.Kind == repo.AddObject || t.Kind == repo.UpdateElement || cnri.SetsDate(&t)) {
			fresh = append(fresh, i)
		}
	}
	sideBySide(fresh, left, func(i int) error {
		t := &records[i]
		// The object's are read again with each element, since its own record precedes them.
		err := s.local.CopyAttributes(ctx, s.remote.client, t.ObjectID, "")
		if err == nil && t.Element != "" {
			err = s.local.CopyAttributes(ctx, s.remote.client, t.ObjectID, t.Element)
		}
		if isGone(err) {
			return nil
		}
		return err
	})
	return s.merge(ctx, nil, left, notes)
}
