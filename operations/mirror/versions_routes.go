package mirror

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

const (
	opVersionList  = "dorepo/mirror-versions"
	opVersionParts = "dorepo/mirror-version-parts"
	opPushVersions = "dorepo/mirror-push-versions"

	// paramVersions is in the status line of 1037/44 if the server has the version flow. There,
	// and in a 1037/47 from a server of the repository, 1 says that versions follow the transactions.
	paramVersions = "versions"
)

// versionRoute is a connection over which versions travel one way. It is safe for concurrent use.
type versionRoute interface {
	// await waits a while for a version to follow the cursor.
	await(ctx context.Context, at cursor) error
	list(ctx context.Context, query versionQuery) (versionPage, error)
	// deliver returns how many of the versions have been dealt with. If not all, the error says why.
	deliver(ctx context.Context, d delivery) (int, error)
	close()
}

// versionPull is the route from a peer to this repository.
type versionPull struct {
	node   *Node
	client *client.Client
}

func (l *link) connectToPullVersions(ctx context.Context, attempt int) (versionRoute, error) {
	c, err := l.connect(ctx, attempt)
	return versionPull{l.node, c}, err
}

func (p versionPull) close() { p.client.Close() }

// await gives way to someone who waits for news.
func (p versionPull) await(ctx context.Context, at cursor) error {
	waiting, giveUp := context.WithCancel(ctx)
	defer giveUp()
	keep := context.AfterFunc(p.node.inquiries.after(at.asOf), giveUp)
	if _, err := p.list(waiting, versionQuery{After: at.At, Wait: true}); keep() {
		return err
	}
	return nil
}

func (p versionPull) list(ctx context.Context, query versionQuery) (versionPage, error) {
	return ask[versionPage](ctx, p.client, opVersionList, query)
}

func (p versionPull) deliver(ctx context.Context, d delivery) (int, error) {
	var stream *dop.Stream
	a := asker{open: func() (_ line, err error) {
		stream, err = p.client.Invoke(ctx, dop.Request{Operation: opVersionParts})
		return stream, err
	}}
	stored, err := a.store(ctx, p.node.repo, d)
	if a.end(); stream != nil {
		defer stream.Close()
		// The sender then notes no failure.
		if err == nil && stream.CloseWrite() == nil {
			_, _ = io.CopyN(io.Discard, stream, 1)
		}
	}
	return stored, err
}

func (n *Node) serveVersionParts(ctx context.Context, _ *operations.Task, call *dop.Call) error {
	err := cmp.Or(call.Succeed(), call.Flush())
	if err == nil {
		_, err = answerAll(ctx, n.repo, call)
	}
	if errors.Is(err, io.EOF) && dop.CodeOf(err) == 0 {
		return nil
	}
	return err
}

// versionPush is the route from this repository to a peer.
type versionPush struct {
	node   *Node
	client *client.Client
}

func (l *link) connectToPushVersions(ctx context.Context, attempt int) (versionRoute, error) {
	c, err := l.connect(ctx, attempt)
	return versionPush{l.node, c}, err
}

func (p versionPush) close() { p.client.Close() }

func (p versionPush) await(ctx context.Context, at cursor) error {
	waiting, stop := context.WithTimeout(ctx, lastPause)
	defer stop()
	return p.node.awaitVersion(waiting, at.At)
}

func (p versionPush) list(ctx context.Context, query versionQuery) (versionPage, error) {
	peer, err := ask[versionPage](ctx, p.client, opVersionList, noVersions)
	if err != nil {
		return peer, err
	}
	page, err := p.node.listVersions(ctx, query)
	page.Instance, page.PeerHead = peer.Instance, peer.PeerHead
	return page, err
}

func (p versionPush) deliver(ctx context.Context, d delivery) (int, error) {
	stream, err := p.client.Invoke(ctx, dop.Request{Operation: opPushVersions})
	if err != nil {
		return 0, err
	}
	defer stream.Close()
	if err := cmp.Or(writeMessage(stream, d), stream.Flush()); err != nil {
		return 0, err
	}
	got, err := answerAll(ctx, p.node.repo, stream)
	if err != nil {
		return 0, err
	}
	_, _ = io.CopyN(io.Discard, stream, 1) // awaits the end, so that the recipient notes no failure
	switch {
	case got.Stored < 0 || got.Stored > len(d.Offers):
		return 0, dop.Errorf(dop.ErrProtocol, "the receipt is for %d of %d versions", got.Stored, len(d.Offers))
	case got.Failure != "":
		return got.Stored, errors.New(got.Failure)
	case got.Stored < len(d.Offers):
		return got.Stored, errLater
	}
	return got.Stored, nil
}

func (n *Node) servePushVersions(ctx context.Context, task *operations.Task, call *dop.Call) error {
	// A version may be a purge, so no rule can grant this.
	if !n.fromOwnServer(task) {
		return dop.Errorf(dop.ErrDenied, "only the repository's own servers may push versions")
	} else if err := cmp.Or(call.Succeed(), call.Flush()); err != nil {
		return err
	}
	d, err := readMessage[delivery](call)
	if err != nil {
		return err
	}
	a := asker{open: func() (line, error) { return call, nil }}
	defer a.end()
	if err := a.begin(ctx); err != nil {
		return err
	}
	var got receipt
	if got.Stored, err = a.store(ctx, n.repo, d); isFailure(err) {
		got.Failure = err.Error()
	}
	return a.say(question{Receipt: &got})
}

func (n *Node) fromOwnServer(task *operations.Task) bool {
	return n.repo.Case().Equal(task.Caller.ID, n.options.ID)
}

// pushed returns the changes that a 1037/47 brings.
func (n *Node) pushed(task *operations.Task, incoming repo.Incoming) repo.Changes {
	return repo.Changes{Transactions: []repo.Incoming{incoming}, Unversioned: !n.fromOwnServer(task) || task.Params.Get(paramVersions) != "1"}
}

// sendsVersions asks the server, unless it has said so with its log.
func (r *remote) sendsVersions(ctx context.Context) (bool, error) {
	if !r.begun && !r.outside {
		stream, _, _, err := openLog(ctx, r.client, math.MaxInt64, 0)
		if err != nil {
			return false, err
		}
		defer stream.Close()
		r.versions = stream.Status.Get(paramVersions)
	}
	return !r.outside && r.versions == "1", nil
}
