package server

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// challenges are the requests that wait for an answer under one session ID.
// An answer does not say which it is for, and a session may have several.
type challenges struct {
	session *session // nil if the ID was made for the challenge

	mu      sync.Mutex
	waiting []*challenged
}

type challenged struct {
	wire.Challenge
	request wire.Message
}

const (
	maxWaiting = 16 // challenges in one session
	maxKeys    = 16 // tried for a claim of index 0

	// nonceBytes keeps a challenge, even with protocol 2.0's MD5 digest, longer than
	// the 32 bytes that DOP clients will sign for any server that asks.
	nonceBytes = 20
)

// challenge asks who made the request, and keeps it for the answer.
func (s *Server) challenge(c *call) error {
	m := c.head
	if c.session == nil {
		m.Session = s.newSessionID()
	}
	nonce := make([]byte, nonceBytes)
	rand.Read(nonce)
	one := &challenged{m.SetChallenge(&c.request, nonce), c.request}
	one.request.Body, one.request.Credential = bytes.Clone(c.request.Body), nil

	s.keep(m.Session, c, one)
	return s.deliver(c, &m)
}

func (s *Server) keep(id uint32, c *call, one *challenged) {
	if c.session != nil {
		c.session.challenging.Lock()
		defer c.session.challenging.Unlock()
	}
	all, ok := s.challenges.get(id)
	if !ok {
		all = &challenges{session: c.session}
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	all.waiting = append(slices.Delete(all.waiting, 0, max(0, len(all.waiting)+1-maxWaiting)), one)
	weight := 0
	for _, w := range all.waiting {
		weight += weigh(len(w.request.Body))
	}
	s.challenges.put(id, all, c.source, weight, s.limits.AnswerTimeout)
}

// newSessionID returns an unused ID that is positive as a signed number.
func (s *Server) newSessionID() uint32 {
	for {
		var b [4]byte
		rand.Read(b[:])
		id := binary.BigEndian.Uint32(b[:]) >> 1
		if _, used := s.challenges.get(id); id != 0 && !used && s.session(id) == nil {
			return id
		}
	}
}

var errNoChallenge = wire.Errorf(wire.CodeAuthTimeout, "no challenge is waiting for this answer; send the request again")

// takeAnswer checks an answer. If it is good, c becomes the challenged request, authenticated.
func (s *Server) takeAnswer(c *call) error {
	answer, malformed := wire.ParseAnswer(c.request.Body)
	id := c.request.Session
	all, ok := s.challenges.get(id)
	if !ok {
		return errNoChallenge
	}
	all.mu.Lock()
	waiting := slices.Clone(all.waiting)
	all.mu.Unlock()
	if len(waiting) == 0 {
		return errNoChallenge
	}

	ctx, cancel := context.WithTimeout(c.ctx, s.limits.StallTimeout)
	defer cancel()
	var proven identity
	answered, err := waiting[0], malformed // a failure uses up the oldest
	for i := len(waiting) - 1; i >= 0 && malformed == nil; i-- {
		if proven, err = s.authenticate(ctx, c.source, answer, waiting[i].Challenge); err == nil {
			answered = waiting[i]
		}
		if wire.CodeOf(err) != wire.CodeAuthFailed {
			break
		}
	}
	if !s.retire(id, all, answered) {
		return errNoChallenge
	}

	c.request, c.session = answered.request, all.session
	c.head.Op, c.head.Session = c.request.Op, c.request.Session
	c.head.Flags = c.head.Flags&^wire.PublicOnly | c.request.Flags&(wire.Certify|wire.Encrypt|wire.PublicOnly)
	if err != nil {
		s.opts.Log.Info().Err(err).Stringer("source", c.source).Msg("handle authentication failed")
		return err
	}
	c.who = proven.ref
	if c.session != nil && c.session.claimed == answer.ID {
		s.prove(c, proven)
	}
	return nil
}

// retire removes a challenge, and reports whether this call did: each is good once.
func (s *Server) retire(id uint32, all *challenges, one *challenged) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	i := slices.Index(all.waiting, one)
	if i < 0 {
		return false
	}
	if all.waiting = slices.Delete(all.waiting, i, i+1); len(all.waiting) == 0 {
		s.challenges.remove(id)
	}
	return true
}

// authenticate checks a proof against the key that it claims.
func (s *Server) authenticate(ctx context.Context, source netip.Addr, answer wire.Answer, challenge wire.Challenge) (identity, error) {
	// Noted first: if the keys change during the check, the next request notices.
	proven := identity{ref: answer.ID}
	if err := s.noteKeys(ctx, &proven); err != nil {
		return identity{}, err
	}
	var err error
	switch answer.Type {
	case handle.TypeSecretKey:
		verify := func() {
			err = s.opts.Resolver.VerifySecret(ctx, answer.ID, challenge.Nonce, challenge.Digest, answer.Proof)
		}
		if proven.expires.IsZero() { // local, so it is this server that runs the client's PBKDF2 rounds
			s.turns.take(source, verify)
		} else {
			verify()
		}
	case handle.TypePublicKey:
		proven.ref.Index, err = s.verifySignature(ctx, answer, challenge)
	default:
		return identity{}, wire.Errorf(wire.CodeInvalidCredential, "the key type must be %s or %s", handle.TypePublicKey, handle.TypeSecretKey)
	}
	switch code := wire.CodeOf(err); {
	case err == nil:
		return proven, nil
	case errors.Is(err, handle.ErrSignature), code == wire.CodeNotFound, code == wire.CodeInvalidHandle:
		return identity{}, wire.Errorf(wire.CodeAuthFailed, "%.200q: %v", answer.ID, err)
	}
	return identity{}, wire.Errorf(wire.CodeCannotAuth, "%v", err)
}

// verifySignature returns the index of the key that made the proof.
func (s *Server) verifySignature(ctx context.Context, answer wire.Answer, challenge wire.Challenge) (uint32, error) {
	keys, err := s.opts.Resolver.PublicKeys(ctx, answer.ID.Handle)
	if err != nil {
		return 0, err
	}
	indexes := []uint32{answer.ID.Index}
	if answer.ID.Index == 0 {
		indexes = slices.Sorted(maps.Keys(keys))[:min(len(keys), maxKeys)]
	}
	for _, index := range indexes {
		if key := keys[index]; key != nil && wire.CheckProof(key, challenge.Bytes(), answer.Proof) == nil {
			return index, nil
		}
	}
	return 0, handle.ErrSignature
}
