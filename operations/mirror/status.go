package mirror

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop/client"
)

// The logs that flow between copies, and the methods by which they do.
const (
	LogObjects = "objects"
	LogHandles = "handles"
	MethodPull = "pull"
	MethodPush = "push"
)

const logVersions = "versions"

// logOrder is that of a status.
var logOrder = []string{LogObjects, LogHandles, logVersions}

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
	// Time is when the server was asked, by its own clock.
	Time time.Time `json:"time,omitzero"`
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
	// AsOf, if known, is a time at which the sender had nothing beyond the Cursor.
	AsOf time.Time `json:"asOf,omitzero"`
	// Stale says that the sender's last word was that all had arrived, but is too old to go by.
	Stale bool `json:"stale,omitempty"`

	// Error is the last one. Failing says that it has not been overcome.
	Error     string    `json:"error,omitempty"`
	ErrorTime time.Time `json:"errorTime,omitzero"`
	Failing   bool      `json:"failing"`
	// Errors counts them since the flow started.
	Errors int64 `json:"errors"`
}

// ReadStatus returns the Status of the client's server, which first asks its peers for news.
func ReadStatus(ctx context.Context, c *client.Client) (Status, error) {
	return ask[Status](ctx, c, opStatus, none{})
}

// Status returns how this copy stands. It checks no rights.
func (n *Node) Status(ctx context.Context) (Status, error) {
	own, err := n.role(ctx)
	if err != nil {
		return Status{}, err
	}
	status := Status{Time: time.Now(), Name: own.Name, Source: own.Source, WriteAt: n.writeAt(), Flows: n.ownFlows()}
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
		return cmp.Or(cmp.Compare(a.Peer, b.Peer), cmp.Compare(slices.Index(logOrder, a.Log), slices.Index(logOrder, b.Log)),
			cmp.Compare(a.Method, b.Method), compareBools(a.Outgoing, b.Outgoing))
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
		if f.AsOf, f.Stale = (time.Time{}), false; f.Lag == 0 {
			f.AsOf = last.Previous
		}
		if !last.Received.IsZero() && silence > 2*heartbeat {
			f.Failing, f.Error, f.ErrorTime = true, "the peer has stopped reporting", last.Received.Add(2*heartbeat)
			f.Lag += silence
		} else if silence > pushHeartbeat+newsPatience {
			f.doubt()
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
	f.Address = cmp.Or(f.Address, strings.Join(addresses, ","))
	return cmp.Or(err, n.measure(ctx, f))
}

// measure compares an outgoing flow with the log here.
func (n *Node) measure(ctx context.Context, f *Flow) error {
	if !f.Outgoing {
		return nil
	}
	f.AsOf = time.Now()
	oldest, err := n.firstAfter(ctx, f.Log, f.Cursor)
	if f.Waiting == 0 {
		f.Lag = 0
	}
	if oldest != 0 {
		f.Lag, f.AsOf = max(f.Lag, time.Since(time.UnixMilli(oldest)), time.Millisecond), time.Time{}
	}
	return err
}

// firstAfter returns the ID, which is about the time, of the record that follows a cursor in a log here, or 0.
func (n *Node) firstAfter(ctx context.Context, log string, cursor int64) (int64, error) {
	if log == logVersions {
		return n.firstVersionAfter(ctx, cursor)
	}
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
