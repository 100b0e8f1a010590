package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"net"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/operations/internal/txn"
	"github.com/dorepo/dorepo/repo"
)

// maxRepeats is how far above an element's stamp that of an outside peer may be, and still be taken for a repeated push.
const maxRepeats = 1000

// push is the route from this repository to a peer, by 1037/47.
type push struct {
	client *client.Client
	repo   *repo.Repository
	begun  bool
	// outside says that the peer is not dorepo.
	outside bool
}

func (l *link) connectToPush(ctx context.Context, attempt int) (route, error) {
	c, err := l.connect(ctx, attempt)
	if err != nil {
		return nil, err
	}
	if !l.Writable {
		return l.node.pushOneWay(c), nil
	}
	return &push{client: c, repo: l.node.repo}, nil
}

func (l *link) connectToPushOutside(_ context.Context, _ int) (route, error) {
	n := l.node
	host, portText, err := net.SplitHostPort(l.name)
	if err != nil {
		return nil, err
	}
	port, err := strconv.Atoi(portText)
	if err != nil {
		return nil, err
	}
	directory := resolver.New(resolver.Options{Local: n.repo.Handles()})
	c, err := client.New(client.Options{
		Resolver: directory, Auth: dop.KeyAuth(n.options.ID, n.options.Key),
		Repository: n.options.ID, Server: &dop.ServerInfo{Host: host, Port: port, TLSPort: port},
	})
	return &push{client: c, repo: n.repo, outside: true}, err
}

func (p *push) close() { p.client.Close() }

// ready waits a while for a log to pass at, then winds that back if the peer has lost what it was sent.
func (p *push) ready(ctx context.Context, at *cursor, end func(repo.Head) int64) error {
	if p.begun {
		waiting, stop := context.WithTimeout(ctx, lastPause)
		defer stop()
		if _, err := p.repo.Wait(waiting, func(head repo.Head) bool { return end(head) > at.At }); err != nil && waiting.Err() == nil {
			return err
		}
	}
	p.begun = true
	stream, instance, head, err := openLog(ctx, p.client, math.MaxInt64, 0)
	if err != nil {
		return err
	}
	if instance != at.Instance || head < at.PeerHead {
		*at = cursor{}
	}
	at.Instance, at.PeerHead = instance, head
	_, at.hasVersions = stream.Status.Lookup(paramVersions)
	return stream.Close()
}

func (p *push) changes(ctx context.Context, at *cursor) iter.Seq2[repo.Transaction, error] {
	return func(yield func(repo.Transaction, error) bool) {
		if err := p.ready(ctx, at, func(head repo.Head) int64 { return head.Log }); err != nil {
			yield(repo.Transaction{}, err)
			return
		}
		for t, err := range p.repo.Transactions(ctx, at.At) {
			if err != nil {
				yield(repo.Transaction{}, err)
			}
			if err != nil || !yield(*t, nil) {
				return
			}
		}
	}
}

// deliver sends objects side by side, but each one's records in order, so that its rules are not overtaken.
func (p *push) deliver(ctx context.Context, records []repo.Transaction, allowed allowance, notes outcome) error {
	left := make([]error, len(records))
	first := 0
	for i, t := range records {
		// The repository's own object has the rules of all the others.
		if last := i == len(records)-1; last || p.repo.Case().Equal(t.ObjectID, p.client.Repository()) {
			if err := p.sendAll(ctx, records[first:i+1], left[first:i+1], allowed); err != nil {
				return err
			}
			first = i + 1
		}
	}
	state, err := notes(left)
	if err != nil {
		return err
	}
	return p.repo.Merge(ctx, repo.Changes{State: state})
}

func (p *push) sendAll(ctx context.Context, records []repo.Transaction, left []error, allowed allowance) error {
	byObject := map[string][]int{}
	for i, t := range records {
		key := p.repo.Case().Key(t.ObjectID)
		byObject[key] = append(byObject[key], i)
	}
	sending, ctx := errgroup.WithContext(ctx)
	sending.SetLimit(transfers)
	for _, positions := range byObject {
		sending.Go(func() error {
			for _, i := range positions {
				left[i] = recovered(func() error { return p.send(ctx, records[i], allowed) })
				if unreachable(left[i]) || errors.Is(left[i], dop.ErrDenied) || ctx.Err() != nil ||
					left[i] != nil && repo.IsInternal(records[i].Element) {
					return fmt.Errorf("%s: %w", describe(&records[i]), cmp.Or(left[i], ctx.Err()))
				}
			}
			return nil
		})
	}
	return sending.Wait()
}

func (p *push) send(ctx context.Context, t repo.Transaction, allowed allowance) error {
	if object, err := p.repo.Lookup(ctx, t.ObjectID); err != nil || object != nil && t.Kind != repo.DeleteObject && t.Stamp <= object.Deleted {
		return err // a deletion follows that would void it
	}
	if t.Kind != repo.UpdateElement {
		if err := p.sendRecord(ctx, &t); err != nil || t.Kind != repo.DeleteObject || p.outside {
			return err
		}
		return p.completeTombstone(ctx, t)
	}
	logged := t
	element, err := currentElement(ctx, p.repo, &t)
	switch {
	case isGone(err), err == nil && !allowed.admits(&logged, &t):
		return nil // a later record says that it has gone, or changed
	case err != nil:
		return err
	case t.Size > allowed.maxBytes:
		return errLarge
	}
	keepRaisedStamp(&logged, &t)
	old, err := p.sendElement(ctx, &t, element)
	if old && p.outside {
		return p.completeElement(ctx, t, element)
	}
	return err
}

func (p *push) request(t *repo.Transaction) dop.Request {
	params := txn.Pairs(t)
	if !p.outside && p.repo.KeepsVersions() {
		params.Add(paramVersions, "1")
	}
	return dop.Request{Operation: dop.OpPushTransaction, Params: params}
}

func (p *push) sendRecord(ctx context.Context, t *repo.Transaction) error {
	stream, err := p.client.Invoke(ctx, p.request(t))
	if err != nil {
		return err
	}
	defer stream.Close()
	return stream.CloseWrite()
}

// completeTombstone follows a deletion with the creation that it voids, which may have been
// left out. It changes nothing else, but says whose versions the peer is about to get.
func (p *push) completeTombstone(ctx context.Context, deletion repo.Transaction) error {
	object, err := p.repo.Lookup(ctx, deletion.ObjectID)
	if err != nil || object == nil || object.Added == 0 || object.Added > deletion.Stamp {
		return err
	}
	return p.sendRecord(ctx, &repo.Transaction{
		ID: deletion.ID, Kind: repo.AddObject, ObjectID: object.ID, Stamp: object.Added, Details: repo.Details{Creator: object.Creator, Created: object.Created},
	})
}

// sendElement reports whether the peer declined the element as no newer than its own.
func (p *push) sendElement(ctx context.Context, t *repo.Transaction, element *repo.Element) (old bool, err error) {
	stream, err := send(ctx, p.client, p.request(t), func() (io.ReadCloser, error) {
		return p.repo.ReadChecked(ctx, element.Content)
	})
	if failure, ok := errors.AsType[*dop.Error](err); ok && failure.Code == dop.ErrServer &&
		(strings.Contains(failure.Message, outOfDate) || strings.Contains(failure.Message, outOfDateAtCNRI)) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	return false, stream.Close()
}

// completeElement repeats a push that was cut off. CNRI's server notes the stamp before
// it reads the bytes, and then declines that stamp, so each repeat needs the next one.
func (p *push) completeElement(ctx context.Context, t repo.Transaction, element *repo.Element) error {
	held, err := p.client.Attributes(ctx, t.ObjectID, t.Element)
	if isGone(err) {
		return nil
	} else if err != nil {
		return err
	}
	stamp, _ := strconv.ParseInt(held[repo.AttributeModified], 10, 64) // what is absent is 0
	if stamp < t.Stamp || stamp > t.Stamp+maxRepeats || held[repo.AttributeSize] == strconv.FormatInt(t.Size, 10) {
		return nil
	}
	t.Stamp = stamp + 1
	_, err = p.sendElement(ctx, &t, element)
	return err
}

// currentElement returns the element that t names, and makes t the record of its bytes as they are now.
func currentElement(ctx context.Context, r *repo.Repository, t *repo.Transaction) (*repo.Element, error) {
	object, err := r.Object(ctx, t.ObjectID)
	if err != nil {
		return nil, err
	}
	element, err := r.Element(ctx, object, t.Element)
	if err != nil {
		return nil, err
	}
	txn.Update(t, element.Stamp, repo.Details{Created: element.Created, Modified: element.Modified, Size: element.Size, SHA256: element.SHA256})
	return element, nil
}
