package operations

import (
	"bytes"
	"context"
	"crypto/sha256"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo/rights"
)

// maxKeptPeers bounds the clients whose connections are kept; any other lasts for one operation.
const maxKeptPeers = 32

// peers holds the clients by which a Service forwards.
type peers struct {
	anonymous *client.Client
	forwards  *semaphore.Weighted

	mu sync.Mutex
	// A connection carries the certificates that it was authenticated with, so each set has its own client.
	byCertificates map[[sha256.Size]byte]*client.Client
}

func newPeers(options *Options) *peers {
	if options.Directory == nil || options.Key == nil {
		return nil
	}
	// With a Resolver, New has nothing to refuse.
	anonymous, _ := client.New(client.Options{Resolver: options.Directory, Security: options.ForwardSecurity})
	return &peers{
		anonymous: anonymous, forwards: semaphore.NewWeighted(int64(options.MaxForwards)),
		byCertificates: map[[sha256.Size]byte]*client.Client{},
	}
}

// peerFor returns a client with the identity that a route calls for, and what to call when done with it.
func (s *Service) peerFor(ctx context.Context, call *dop.Call, route *rights.Route, lists rights.Lists) (*client.Client, func(), error) {
	switch {
	case route.Relay && call.Caller.Anonymous():
		return s.peers.anonymous, func() {}, nil
	case route.Relay:
		peer := s.peers.anonymous.As(call.Relay())
		return peer, func() { peer.Close() }, nil
	}
	certificates, err := s.presented(ctx, route, lists)
	if err != nil {
		return nil, nil, err
	}
	set := sha256.Sum256(bytes.Join(certificates, nil))
	s.peers.mu.Lock()
	defer s.peers.mu.Unlock()
	peer := s.peers.byCertificates[set]
	if peer == nil {
		peer = s.peers.anonymous.As(dop.KeyAuth(s.options.ID, s.options.Key, certificates...))
		if len(s.peers.byCertificates) >= maxKeptPeers {
			return peer, func() { peer.Close() }, nil
		}
		s.peers.byCertificates[set] = peer
	}
	return peer, func() {}, nil
}

// presented returns those of the repository's certificates that a route chooses.
func (s *Service) presented(ctx context.Context, route *rights.Route, lists rights.Lists) ([][]byte, error) {
	if !route.PresentsAny() {
		return nil, nil
	}
	object, err := s.repo.Object(ctx, s.options.ID)
	if err != nil {
		return nil, err
	}
	held, err := s.credentials(ctx, object)
	var chosen [][]byte
	for _, certificate := range held {
		if route.Presents(s.repo.Case().Key(certificate.Issuer), lists) {
			chosen = append(chosen, certificate.Raw)
		}
	}
	return chosen, err
}

// Close drops the connections to other repositories. Call it once nothing is being served.
func (s *Service) Close() {
	if s.peers == nil {
		return
	}
	s.peers.mu.Lock()
	defer s.peers.mu.Unlock()
	s.peers.anonymous.Close()
	for _, peer := range s.peers.byCertificates {
		peer.Close()
	}
}
