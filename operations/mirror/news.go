package mirror

import (
	"context"
	"encoding/json"
	"sync"
	"time"
)

const (
	// newsPatience is how long a status waits for its peers, and how late news may be before a flow is stale.
	newsPatience = 5 * time.Second
	newsPause    = 50 * time.Millisecond
)

// inquiries tell the flows that someone waits for news, so that they ask their peers at once.
type inquiries struct {
	mu     sync.Mutex
	latest time.Time
	next   context.Context // ends with the next inquiry
	end    context.CancelFunc
}

func (q *inquiries) make() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.latest = time.Now(); q.next != nil {
		q.end()
		q.next = nil
	}
}

// after returns a context that ends once there has been an inquiry later than asOf.
func (q *inquiries) after(asOf time.Time) context.Context {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.latest.After(asOf) {
		ended, end := context.WithCancel(context.Background())
		end()
		return ended
	}
	if q.next == nil {
		q.next, q.end = context.WithCancel(context.Background())
	}
	return q.next
}

// pause sleeps between two polls, the first of which began at asOf. It reports whether ctx is still live.
func (q *inquiries) pause(ctx context.Context, asOf time.Time, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-q.after(asOf).Done():
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// inquire reaches the flows even if another server of the store runs them.
func (n *Node) inquire(ctx context.Context) error {
	if n.inquiries.make(); !n.options.Shared || len(n.links()) > 0 {
		return nil
	}
	return n.repo.UpdateState(ctx, leaseState, func(stored []byte) ([]byte, error) {
		var held lease
		if json.Unmarshal(stored, &held) != nil {
			return stored, nil
		}
		held.Inquiry = true
		return encode(held), nil
	})
}

// freshStatus is a Status in which an incoming flow has no lag only if its peer has said so since the call.
func (n *Node) freshStatus(ctx context.Context) (Status, error) {
	asked := time.Now()
	// Where the disk is full, the status is needed all the more.
	if err := n.inquire(ctx); err != nil {
		n.options.Log.Warn().Err(err).Msg("asking the server that mirrors for news")
	}
	for {
		status, err := n.Status(ctx)
		status.Time = asked
		awaited := false
		for i := range status.Flows {
			if f := &status.Flows[i]; f.AsOf.Before(asked) {
				f.doubt()
				awaited = awaited || f.Stale
			}
		}
		if err != nil || !awaited || time.Since(asked) > newsPatience || !sleep(ctx, newsPause) {
			return status, err
		}
	}
}

// doubt keeps an incoming flow from looking current.
func (f *Flow) doubt() {
	if !f.Outgoing && !f.Failing && f.Lag == 0 && !f.Contact.IsZero() {
		f.Stale, f.Lag = true, max(time.Since(f.Contact), time.Millisecond)
	}
}
