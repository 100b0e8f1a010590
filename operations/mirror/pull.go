package mirror

import (
	"context"
	"errors"
	"io"
	"iter"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/operations/internal/txn"
	"github.com/dorepo/dorepo/operations/mirror/internal/cnri"
	"github.com/dorepo/dorepo/repo"
)

// source is a repository that changes are pulled from.
type source interface {
	changes(ctx context.Context, at *cursor) iter.Seq2[repo.Transaction, error]
	// open returns an element's bytes as they are now, and makes t the record of those bytes.
	open(ctx context.Context, t *repo.Transaction) (io.ReadCloser, error)
	// sendsVersions reports whether the versions of its changes will follow.
	sendsVersions(ctx context.Context) (bool, error)
	close()
}

// pull is the route from a source to this repository.
type pull struct {
	source
	repo *repo.Repository
}

func (l *link) connectToPull(ctx context.Context, attempt int) (route, error) {
	c, err := l.connect(ctx, attempt)
	if err != nil {
		return nil, err
	}
	if !l.Writable {
		return l.node.pullOneWay(c), nil
	}
	return pull{l.node.remote(c), l.node.repo}, nil
}

func (p pull) deliver(ctx context.Context, records []repo.Transaction, allowed allowance, notes outcome) error {
	upload := p.repo.NewUpload()
	defer upload.Close()
	incoming, left := make([]*repo.Incoming, len(records)), make([]error, len(records))
	// The source gives only an element's latest bytes, so one fetch serves all its records.
	latest := map[elementID]int{}
	for i, t := range records {
		id := elementID{t.ObjectID, t.Element}
		if t.Kind == repo.UpdateElement {
			if before, seen := latest[id]; !seen || t.Stamp >= records[before].Stamp {
				latest[id] = i
			}
		} else if t.Kind != cnri.Comment {
			incoming[i] = &repo.Incoming{Transaction: t}
		}
	}
	sideBySide(slices.Collect(maps.Values(latest)), left, func(i int) (err error) {
		incoming[i], err = p.fetch(ctx, upload, records[i], allowed)
		return err
	})
	if _, err := notes(left); err != nil {
		return err // nothing may go ahead
	}
	err := p.merge(ctx, incoming, left, notes)
	if !errors.Is(err, repo.ErrInvalid) {
		return err
	}
	// Some record is unacceptable, and only taking them singly tells which.
	for i, one := range incoming {
		if one == nil {
			continue
		}
		incoming[i], left[i] = nil, p.apply(ctx, repo.Changes{Transactions: []repo.Incoming{*one}})
		if left[i] != nil && (!errors.Is(left[i], repo.ErrInvalid) || repo.IsInternal(one.Element)) {
			return left[i]
		}
	}
	return p.merge(ctx, incoming, left, notes)
}

// sideBySide works on some records of a batch, and puts each one's failure in left.
func sideBySide(positions []int, left []error, work func(i int) error) {
	var group errgroup.Group
	group.SetLimit(transfers)
	for _, i := range positions {
		group.Go(func() error {
			left[i] = recovered(func() error { return work(i) })
			return nil
		})
	}
	_ = group.Wait() // failures are in left
}

// isGone reports whether err says that an object or element does not exist, there or here.
func isGone(err error) bool {
	return errors.Is(err, dop.ErrNoSuchObject) || errors.Is(err, dop.ErrNoSuchElement) ||
		errors.Is(err, repo.ErrNoObject) || errors.Is(err, repo.ErrNoElement)
}

func (p pull) merge(ctx context.Context, incoming []*repo.Incoming, left []error, notes outcome) (err error) {
	var changes repo.Changes
	for _, one := range incoming {
		if one != nil {
			changes.Transactions = append(changes.Transactions, *one)
		}
	}
	if changes.State, err = notes(left); err != nil {
		return err
	}
	return p.apply(ctx, changes)
}

func (p pull) apply(ctx context.Context, changes repo.Changes) error {
	versioned, err := p.sendsVersions(ctx)
	if changes.Unversioned = !versioned; err != nil {
		return err
	}
	return p.repo.Merge(ctx, changes)
}

// fetch returns nil if there is nothing to apply: the element is no news, or a later record will say that it has changed or gone.
func (p pull) fetch(ctx context.Context, upload *repo.Upload, t repo.Transaction, allowed allowance) (*repo.Incoming, error) {
	if wanted, err := p.repo.Wants(ctx, &t); !wanted || err != nil {
		return nil, err
	}
	if t.Size > allowed.maxBytes {
		return nil, errLarge
	}
	logged := t
	body, err := p.open(ctx, &t)
	if isGone(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer body.Close()
	keepRaisedStamp(&logged, &t)
	if !allowed.admits(&logged, &t) {
		return nil, nil
	} else if t.Size > allowed.maxBytes {
		return nil, errLarge
	}
	// An earlier record may have brought these very bytes.
	if wanted, err := p.repo.Wants(ctx, &t); !wanted || err != nil {
		return nil, err
	}
	// One byte more than was announced is enough to show a difference.
	content, err := upload.Add(ctx, t.Element, io.LimitReader(body, t.Size+1))
	switch {
	case err != nil:
		return nil, err
	case content.Size != t.Size || t.SHA256 != "" && content.SHA256 != t.SHA256:
		return nil, client.ErrCorrupt
	}
	return &repo.Incoming{Transaction: t, Content: &content}, nil
}

// remote is a source that speaks DOP.
type remote struct {
	client    *client.Client
	inquiries *inquiries
	begun     bool
	// poll is the pause between two requests to a server that does not wait for changes.
	poll time.Duration
	// plain says that the server is such a one: it is not dorepo.
	plain bool
	// versions is what it last said of those. None come from a server that is outside the tree.
	versions string
	outside  bool
}

func (n *Node) remote(c *client.Client) *remote { return &remote{client: c, inquiries: &n.inquiries} }

func (r *remote) close() { r.client.Close() }

// openLog starts 1037/44, and returns what the server says of its log, if anything.
func openLog(ctx context.Context, c *client.Client, after int64, wait time.Duration) (stream *dop.Stream, instance string, head int64, err error) {
	var params dop.Pairs
	params.AddInt("txn_id", after)
	params.AddInt("wait", wait.Milliseconds())
	if stream, err = c.Invoke(ctx, dop.Request{Operation: dop.OpGetTransactions, Params: params}); err != nil {
		return nil, "", 0, err
	}
	if err = stream.CloseWrite(); err == nil {
		head, err = stream.Status.Int("head", after)
	}
	if err != nil {
		stream.Close()
		return nil, "", 0, err
	}
	return stream, stream.Status.Get("instance"), head, nil
}

// list waits for a change, but not while someone waits for news. The stream lasts as long as ctx.
func (r *remote) list(ctx context.Context, at *cursor) (stream *dop.Stream, err error) {
	if r.plain && !r.inquiries.pause(ctx, at.asOf, r.poll) {
		return nil, ctx.Err()
	}
	var instance string
	var head int64
	asOf, waited := time.Now(), false
	if inquiry := r.inquiries.after(at.asOf); r.begun && !r.plain && inquiry.Err() == nil {
		waiting, giveUp := context.WithCancel(ctx)
		keep := context.AfterFunc(inquiry, giveUp)
		stream, instance, head, err = openLog(waiting, r.client, at.At, longPoll)
		if waited = keep(); !waited && err == nil {
			stream.Close()
		}
	}
	if r.begun = true; !waited {
		asOf = time.Now()
		stream, instance, head, err = openLog(ctx, r.client, at.At, 0)
	}
	if err == nil && at.At != 0 && (instance != at.Instance || head < at.At) {
		// The log is not the one that the cursor counts in. What is already here costs no transfer.
		stream.Close()
		*at = cursor{}
		stream, instance, _, err = openLog(ctx, r.client, 0, 0)
	}
	if err == nil {
		at.Instance, at.asOf, r.plain = instance, asOf, instance == ""
		r.versions, at.hasVersions = stream.Status.Lookup(paramVersions)
	}
	return stream, err
}

func (r *remote) changes(ctx context.Context, at *cursor) iter.Seq2[repo.Transaction, error] {
	return func(yield func(repo.Transaction, error) bool) {
		ctx, release := context.WithCancel(ctx)
		defer release()
		stream, err := r.list(ctx, at)
		if err != nil {
			yield(repo.Transaction{}, err)
			return
		}
		defer stream.Close()
		for {
			m, err := stream.ReadMessage()
			if errors.Is(err, io.EOF) && dop.CodeOf(err) == 0 {
				return
			}
			var t repo.Transaction
			if err == nil {
				err = m.Err()
			}
			if err == nil {
				t, err = txn.Parse(m.Pairs)
			}
			if err == nil && t.ID <= 0 {
				err = dop.Errorf(dop.ErrProtocol, "the record of %s has no tstamp", describe(&t))
			}
			if !yield(t, err) || err != nil {
				return
			}
		}
	}
}

func (r *remote) open(ctx context.Context, t *repo.Transaction) (io.ReadCloser, error) {
	stream, err := r.client.Invoke(ctx, dop.Request{
		Object: t.ObjectID, Operation: dop.OpGetElement, Params: dop.NewPairs("elementid", t.Element),
	})
	if err != nil {
		return nil, err
	}
	now, err := txn.Parse(append(dop.NewPairs("txn_type", string(t.Kind)), stream.Status.Pairs...))
	if err == nil {
		err = stream.CloseWrite()
	}
	if err == nil && now.SHA256 != "" {
		txn.Update(t, now.Stamp, now.Details)
	} else if err == nil {
		err = cnri.Describe(ctx, r.client, t)
	}
	if err != nil {
		stream.Close()
		return nil, err
	}
	return stream, nil
}
