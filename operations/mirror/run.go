package mirror

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
)

const (
	upkeepInterval = time.Second
	leaseTime      = 6 * time.Second

	firstPause = 100 * time.Millisecond
	lastPause  = 5 * time.Second
	// longPoll is how long a request waits for a change. It is well within the client's limit on silence.
	longPoll = 25 * time.Second
)

// backoff is a pause that doubles.
type backoff struct{ last time.Duration }

func (b *backoff) sleep(ctx context.Context) bool {
	b.last = min(max(2*b.last, firstPause), lastPause)
	return sleep(ctx, b.last/2+rand.N(b.last/2))
}

// sleep reports whether ctx is still live afterwards.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// job is a group of goroutines that end together.
type job struct {
	sync.WaitGroup
	cancel context.CancelFunc
}

func startJob(ctx context.Context, work ...func(context.Context)) *job {
	j := new(job)
	ctx, j.cancel = context.WithCancel(ctx)
	for _, run := range work {
		j.Go(func() { run(ctx) })
	}
	return j
}

func (j *job) stop() {
	j.cancel()
	j.Wait()
}

// recovered turns a panic into an error: what a peer sends must not end the process.
func recovered(work func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	return work()
}

// Run mirrors until ctx ends.
func (n *Node) Run(ctx context.Context) {
	defer startJob(ctx, n.keepAnnouncing).stop()
	s := supervisor{Node: n, holder: uuid.NewString(), calls: map[string]*job{}}
	defer s.resign(context.WithoutCancel(ctx))
	for upkeep := time.Tick(upkeepInterval); ; {
		if err := s.reconcile(ctx); err != nil && ctx.Err() == nil {
			n.options.Log.Warn().Err(err).Msg("reading the list of mirrors")
		}
		select {
		case <-upkeep:
		case <-n.changed:
		case <-ctx.Done():
			return
		}
	}
}

// supervisor keeps a link running for each peer, and a call for each server that waits for one.
type supervisor struct {
	*Node
	holder string
	calls  map[string]*job // by the hash of an invitation
}

// peer is a copy that this one deals with.
type peer struct {
	name     string
	isSource bool
	// outside marks the Foreign service and the servers of PushTo, which speak only the standard operations.
	outside bool
	Mode
}

func (n *Node) peers(ctx context.Context) (map[string]peer, error) {
	own, err := n.role(ctx)
	if err != nil {
		return nil, err
	}
	mirrors, err := loadAll[Mode](ctx, n, mirrorsState)
	if err != nil {
		return nil, err
	}
	peers := map[string]peer{}
	for name, mode := range mirrors {
		// One whose servers have been retired is a mirror no more.
		if servers, err := n.members(ctx, name); err != nil {
			return nil, err
		} else if len(servers) > 0 {
			peers[name] = peer{name: name, Mode: mode}
		}
	}
	if own.Source != "" {
		peers[own.Source] = peer{name: own.Source, isSource: true, Mode: own.Mode}
	}
	if n.options.Foreign != nil {
		peers[foreignName] = peer{name: foreignName, isSource: true, outside: true}
	}
	for _, address := range n.options.PushTo {
		peers[address] = peer{name: address, outside: true}
	}
	return peers, nil
}

func (s *supervisor) reconcile(ctx context.Context) error {
	peers, err := s.peers(ctx)
	if err != nil {
		return err
	}
	invited, err := s.invited(ctx)
	if err != nil {
		return err
	}
	if s.options.Shared && len(peers)+len(invited) > 0 {
		if held, err := s.takeLease(ctx); err != nil {
			return err
		} else if !held {
			peers, invited = nil, nil
		}
	}
	s.keep(ctx, peers, invited)
	return nil
}

func (s *supervisor) keep(ctx context.Context, peers map[string]peer, invited map[string]string) {
	for _, l := range s.links() {
		if peers[l.name] != l.peer {
			l.stop()
			s.mu.Lock()
			delete(s.running, l.name)
			s.mu.Unlock()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, p := range peers {
		if s.running[name] == nil {
			s.running[name] = s.startLink(ctx, p)
		}
	}
	for hash, call := range s.calls {
		if invited[hash] == "" {
			call.stop()
			delete(s.calls, hash)
		}
	}
	for hash, address := range invited {
		if s.calls[hash] == nil {
			s.calls[hash] = startJob(ctx, func(ctx context.Context) { s.keepCalling(ctx, hash, address) })
		}
	}
}

func (n *Node) links() []*link {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Values(n.running))
}

// lease says which server of a shared store does the mirroring. It only saves
// work: were two to run at once, they would merge the same changes twice.
type lease struct {
	Holder  string    `json:"holder"`
	Expires time.Time `json:"expires"`
	// Flows let the other servers tell the status.
	Flows []Flow `json:"flows"`
	// Inquiry says that one of them waits for news.
	Inquiry bool `json:"inquiry,omitempty"`
}

func (s *supervisor) takeLease(ctx context.Context) (held bool, err error) {
	flows := s.ownFlows()
	err = s.repo.UpdateState(ctx, leaseState, func(stored []byte) ([]byte, error) {
		var old lease
		if json.Unmarshal(stored, &old) == nil && old.Holder != s.holder && time.Now().Before(old.Expires) {
			return stored, nil
		}
		if held = true; old.Inquiry {
			s.inquiries.make()
		}
		return encode(lease{Holder: s.holder, Expires: time.Now().Add(leaseTime), Flows: flows}), nil
	})
	return held, err
}

func (s *supervisor) resign(ctx context.Context) {
	wasRunning := len(s.links()) > 0
	s.keep(ctx, nil, nil)
	if !s.options.Shared || !wasRunning {
		return
	}
	// If this fails, the lease runs out instead.
	_ = s.repo.UpdateState(ctx, leaseState, func(stored []byte) ([]byte, error) {
		var old lease
		if json.Unmarshal(stored, &old) == nil && old.Holder == s.holder {
			return nil, nil
		}
		return stored, nil
	})
}
