package mirror

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/dop/client"
)

// The logs that flow between copies, and the methods by which they do.
const (
	LogObjects = "objects"
	LogHandles = "handles"
	MethodPull = "pull"
	MethodPush = "push"
)

// Status is how a copy stands with its peers.
type Status struct {
	Name string `json:"name"`
	// Source is the peer that it is a mirror of, if any.
	Source string `json:"source,omitempty"`
	// WriteAt is where to write instead, if it is read-only.
	WriteAt string `json:"writeAt,omitempty"`
	// Unlisted says why the server's entry in the list of servers is out of date, if it is.
	Unlisted string `json:"unlisted,omitempty"`
	Flows    []Flow `json:"flows"`
}

// Flow is one log on its way to or from a peer.
type Flow struct {
	Peer     string `json:"peer"`
	Address  string `json:"address"`
	Log      string `json:"log"`
	Outgoing bool   `json:"outgoing"` // from this copy to the peer
	Method   string `json:"method"`

	// Cursor is the last record of the sender's log that the recipient has dealt with.
	Cursor int64 `json:"cursor"`
	// Lag is the age of the oldest change that may not have arrived.
	Lag time.Duration `json:"lagNanoseconds"`
	// Waiting counts records before the Cursor that are large or have failed, and are still being carried.
	Waiting int `json:"waiting"`
	// Contact is when the peer was last heard from.
	Contact time.Time `json:"contact,omitzero"`

	// Error is the last one. Failing says that it has not been overcome.
	Error     string    `json:"error,omitempty"`
	ErrorTime time.Time `json:"errorTime,omitzero"`
	Failing   bool      `json:"failing"`
	// Errors counts them since the flow started.
	Errors int64 `json:"errors"`
}

// ReadStatus returns the Status of the client's server.
func ReadStatus(ctx context.Context, c *client.Client) (Status, error) {
	return ask[Status](ctx, c, opStatus, none{})
}

// Status returns how this copy stands. It checks no rights.
func (n *Node) Status(ctx context.Context) (Status, error) {
	own, err := n.role(ctx)
	if err != nil {
		return Status{}, err
	}
	status := Status{Name: own.Name, Source: own.Source, WriteAt: n.writeAt(), Flows: n.ownFlows()}
	n.mu.Lock()
	if n.unlisted != nil {
		status.Unlisted = n.listErr.Error()
	}
	n.mu.Unlock()
	if n.options.Shared && len(status.Flows) == 0 {
		var held lease
		if err := n.load(ctx, leaseState, &held); err != nil {
			return status, err
		}
		status.Flows = append(status.Flows, held.Flows...)
	}
	peers, err := n.peers(ctx)
	if err != nil {
		return status, err
	}
	status.Flows = slices.DeleteFunc(status.Flows, func(f Flow) bool { return peers[f.Peer].name == "" })
	for _, p := range peers {
		if p.outside || p.isSource != p.Push {
			continue // this side does the work
		}
		theirs, err := n.reportedFlows(ctx, p)
		if err != nil {
			return status, err
		}
		status.Flows = append(status.Flows, theirs...)
	}
	for i := range status.Flows {
		if err := n.complete(ctx, &status.Flows[i]); err != nil {
			return status, err
		}
	}
	slices.SortFunc(status.Flows, func(a, b Flow) int {
		return cmp.Or(cmp.Compare(a.Peer, b.Peer), cmp.Compare(b.Log, a.Log), cmp.Compare(a.Method, b.Method), compareBools(a.Outgoing, b.Outgoing))
	})
	return status, nil
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

func (n *Node) ownFlows() []Flow {
	flows := []Flow{}
	for _, l := range n.links() {
		flows = append(flows, l.snapshot()...)
	}
	return flows
}

// reportedFlows returns the flows that a peer runs, as it last told of them.
func (n *Node) reportedFlows(ctx context.Context, p peer) ([]Flow, error) {
	var last report
	if err := n.load(ctx, reportState+p.name, &last); err != nil {
		return nil, err
	}
	if last.Flows == nil {
		method := MethodPull
		if p.Push {
			method = MethodPush
		}
		last.Flows = []Flow{{Log: LogObjects, Method: method, Outgoing: p.Push}, {Log: LogHandles, Method: method, Outgoing: p.Push}}
	}
	silence := time.Since(last.Received)
	for i := range last.Flows {
		f := &last.Flows[i]
		f.Peer, f.Outgoing, f.Contact = p.name, !f.Outgoing, last.Received
		if !last.Received.IsZero() && silence > 2*heartbeat {
			f.Failing, f.Error, f.ErrorTime = true, "the peer has stopped reporting", last.Received.Add(2*heartbeat)
			f.Lag += silence
		}
	}
	return last.Flows, nil
}

// complete adds what the side that runs a flow does not know best.
func (n *Node) complete(ctx context.Context, f *Flow) error {
	servers, err := n.members(ctx, f.Peer)
	addresses := make([]string, len(servers))
	for i, server := range servers {
		addresses[i] = server.DOP.Address()
	}
	if f.Address = cmp.Or(f.Address, strings.Join(addresses, ",")); err != nil || !f.Outgoing {
		return err
	}
	oldest, err := n.firstAfter(ctx, f.Log, f.Cursor)
	if f.Waiting == 0 {
		f.Lag = 0
	}
	if oldest != 0 {
		f.Lag = max(f.Lag, time.Since(time.UnixMilli(oldest)), time.Millisecond)
	}
	return err
}

// firstAfter returns the ID, which is about the time, of the record that follows a cursor in a log here, or 0.
func (n *Node) firstAfter(ctx context.Context, log string, cursor int64) (int64, error) {
	if log == LogHandles {
		next, err := n.repo.Handles().Changes(ctx, cursor, 1)
		if len(next) == 0 {
			return 0, err
		}
		return next[0].Seq, nil
	}
	for next, err := range n.repo.Transactions(ctx, cursor) {
		if err != nil {
			return 0, err
		}
		return next.ID, nil
	}
	return 0, nil
}

// progress is the live state of a flow that this server runs.
type progress struct {
	log zerolog.Logger

	mu      sync.Mutex
	flow    Flow
	behind  time.Time // since when changes may be missing; zero while none are
	broken  bool
	backlog *backlog
}

func (p *progress) update(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

// resume shows a stored cursor before the peer has been reached.
func (p *progress) resume(cursor int64) { p.update(func() { p.flow.Cursor = cursor }) }

// reach notes that all up to cursor is done. Unless that is all there is, behind is the time of what comes next.
func (p *progress) reach(cursor int64, behind time.Time) {
	p.update(func() {
		if p.broken {
			p.log.Info().Msg("mirroring has resumed")
		}
		p.flow.Cursor, p.flow.Contact, p.behind, p.broken = cursor, time.Now(), behind, false
	})
}

// fail notes that the flow has stopped, and returns when it last made progress.
func (p *progress) fail(err error) (contact time.Time) {
	p.update(func() {
		if !p.broken || p.flow.Error != err.Error() {
			p.log.Warn().Err(err).Msg("mirroring failed, and will be tried again")
		}
		p.record(err)
		p.broken, p.behind, contact = true, cmp.Or(p.behind, time.Now()), p.flow.Contact
	})
	return contact
}

// setback notes the failure of one record, which does not stop the flow.
func (p *progress) setback(err error) {
	p.log.Warn().Err(err).Msg("a record could not be applied, and will be tried again")
	p.update(func() { p.record(err) })
}

func (p *progress) record(err error) {
	p.flow.Error, p.flow.ErrorTime = err.Error(), time.Now()
	p.flow.Errors++
}

func (p *progress) snapshot() (flow Flow) {
	p.update(func() {
		flow = p.flow
		flow.Failing = p.broken
		if !p.behind.IsZero() {
			flow.Lag = max(time.Since(p.behind), time.Millisecond)
		}
		if p.backlog != nil {
			p.backlog.describe(&flow)
		}
	})
	return flow
}
