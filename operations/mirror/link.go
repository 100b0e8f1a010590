package mirror

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/operations"
)

const (
	reportInterval = time.Second
	// heartbeat is how often a report is sent although nothing has changed.
	heartbeat = 30 * time.Second
	// pushHeartbeat is that of a source whose mirror cannot ask it for news. Two fit into newsPatience.
	pushHeartbeat = 2 * time.Second
)

// link is the work that this server does for one peer.
type link struct {
	peer
	*job
	node  *Node
	flows []*progress
}

func (n *Node) startLink(ctx context.Context, p peer) *link {
	l := &link{peer: p, node: n}
	var work []func(context.Context)
	switch {
	case p.outside && p.isSource:
		work = l.foreignFlows()
	case p.outside:
		work = append(work, l.objectFlow(MethodPush, l.connectToPushOutside))
		l.flows[0].flow.Address = p.name
	default:
		work = append(work, l.keepInTouch)
		if p.isSource && !p.Push || !p.isSource && p.Writable {
			work = append(work, l.objectsAndVersions(MethodPull, l.connectToPull, l.connectToPullVersions)...)
			work = append(work, l.handleFlow(MethodPull, "", l.pullHandles))
		}
		if !p.isSource && p.Push {
			work = append(work, l.objectsAndVersions(MethodPush, l.connectToPush, l.connectToPushVersions)...)
			work = append(work, l.handleFlow(MethodPush, "", l.pushHandles))
		}
	}
	l.job = startJob(ctx, work...)
	return l
}

func (l *link) newProgress(log, method string) *progress {
	p := &progress{
		flow:   Flow{Peer: l.name, Log: log, Method: method, Outgoing: method == MethodPush},
		behind: time.Now(), log: l.node.options.Log.With().Str("peer", l.name).Str("log", log).Str("method", method).Logger(),
	}
	if p.quiet = longPoll; l.outside && l.isSource {
		p.quiet = l.node.options.Foreign.interval()
	}
	l.flows = append(l.flows, p)
	return p
}

// retry runs a session again whenever it fails. Each attempt has a new number, by which it picks a server.
func retry(ctx context.Context, p *progress, session func(ctx context.Context, attempt int) error) {
	var pause backoff
	for attempt := 0; ; attempt++ {
		began := time.Now()
		err := recovered(func() error { return session(ctx, attempt) })
		if ctx.Err() != nil {
			return
		}
		if p.fail(err).After(began) {
			pause = backoff{}
		}
		if !pause.sleep(ctx) {
			return
		}
	}
}

// server returns a server of the peer; successive attempts take them in turn.
func (l *link) server(ctx context.Context, attempt int) (Member, error) {
	servers, err := l.node.members(ctx, l.name)
	if err != nil {
		return Member{}, err
	} else if len(servers) == 0 {
		return Member{}, errUnlisted(l.name)
	}
	return servers[attempt%len(servers)], nil
}

func (l *link) connect(ctx context.Context, attempt int) (*client.Client, error) {
	server, err := l.server(ctx, attempt)
	if err != nil {
		return nil, err
	}
	return l.node.dial(server, l.node.options.Key)
}

// checkIn is what peers tell each other besides their logs. Any part may be absent.
type checkIn struct {
	// Member is an entry for the root to publish.
	Member *Member `json:"member,omitempty"`
	// From is the sender's name, and Flows are those that it runs with the recipient.
	From  string `json:"from,omitempty"`
	Flows []Flow `json:"flows,omitempty"`
	// Handles are the list of servers, from a source.
	Handles []handleRecord `json:"handles,omitempty"`
}

// report is the latest that a peer has said of its flows.
type report struct {
	Flows    []Flow    `json:"flows"`
	Received time.Time `json:"received"`
	// Previous is when the report before it came, and so a time before this one was made.
	Previous time.Time `json:"previous,omitzero"`
}

func (n *Node) serveCheckIn(ctx context.Context, _ *operations.Task, in checkIn) (l listing, err error) {
	if err := n.mergeHandles(ctx, in.Handles); err != nil {
		return l, err
	}
	peers, err := n.peers(ctx)
	if _, known := peers[in.From]; known && len(in.Flows) > 0 {
		err = n.repo.UpdateState(ctx, reportState+in.From, func(stored []byte) ([]byte, error) {
			var last report
			_ = json.Unmarshal(stored, &last) // there may be none
			return encode(report{Flows: in.Flows, Received: time.Now(), Previous: last.Received}), nil
		})
	}
	if err != nil || in.Member == nil {
		return l, err
	}
	if err := checkMember(in.Member); err != nil {
		return l, err
	}
	return n.list(ctx, *in.Member)
}

// keepInTouch reports this side's flows. A source also sends the list of servers
// once, since a mirror cannot follow one that has moved or has a new key.
func (l *link) keepInTouch(ctx context.Context) {
	var sent []Flow
	var sentAt time.Time
	started, introduced, beat := time.Now(), l.isSource, heartbeat
	if l.Push {
		beat = pushHeartbeat
	}
	for pause := reportInterval; (len(l.flows) > 0 || !introduced) && sleep(ctx, pause); {
		flows := l.snapshot()
		if introduced && time.Since(sentAt) < beat && slices.EqualFunc(flows, sent, sameNews) {
			continue
		}
		err := recovered(func() error { return l.checkIn(ctx, flows, !introduced) })
		if err == nil {
			sent, sentAt, introduced, pause = flows, time.Now(), true, reportInterval
			continue
		}
		l.node.options.Log.Debug().Err(err).Str("peer", l.name).Msg("checking in")
		pause = min(2*pause, lastPause)
		// A mirror that cannot be called, but calls, knows where its source is.
		var heard report
		if l.node.load(ctx, reportState+l.name, &heard) == nil && heard.Received.After(started) {
			introduced = true
		}
	}
}

func sameNews(a, b Flow) bool {
	return a.Cursor == b.Cursor && a.Waiting == b.Waiting && a.Failing == b.Failing && a.Error == b.Error &&
		(a.Lag == 0) == (b.Lag == 0)
}

func (l *link) checkIn(ctx context.Context, flows []Flow, withRoster bool) error {
	own, err := l.node.role(ctx)
	in := checkIn{From: own.Name, Flows: flows}
	for i := 0; i < len(flows) && err == nil; i++ {
		err = l.node.measure(ctx, &flows[i])
	}
	if err == nil && withRoster {
		in.Handles, err = l.node.rosterRecords(ctx)
	}
	if err == nil {
		_, err = askPeer[listing](ctx, l.node, l.name, opCheckIn, in)
	}
	return err
}

func (l *link) snapshot() []Flow {
	flows := make([]Flow, 0, len(l.flows))
	for _, p := range l.flows {
		if p.absent == nil || !p.absent() {
			flows = append(flows, p.snapshot())
		}
	}
	return flows
}
