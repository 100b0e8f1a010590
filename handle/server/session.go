package server

import (
	"context"
	"crypto/sha256"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// session is a key shared with a client. Setting it up authenticates nobody.
type session struct {
	id      uint32
	key     *wire.SessionKey
	claimed handle.Ref
	expires time.Time

	sent        atomic.Uint32
	proven      atomic.Pointer[identity]
	received    replayWindow
	challenging sync.Mutex // held while its challenges are looked up and added to
}

// identity is who answered a challenge, and what shows that this still holds.
type identity struct {
	ref     handle.Ref
	keys    [sha256.Size]byte // a hash of a local identity's keys
	expires time.Time         // of a remote identity, whose keys cannot be watched
}

// remoteProofLife is how long a remote identity acts in a session between challenges.
const remoteProofLife = time.Minute

func (s *Server) noteKeys(ctx context.Context, id *identity) error {
	values, isLocal, err := s.valuesOf(ctx, id.ref.Handle, false)
	if !isLocal {
		id.expires = time.Now().Add(remoteProofLife)
	}
	id.keys = sha256.Sum256(handle.MarshalValues(handle.Select(values, nil, []string{handle.TypePublicKey, handle.TypeSecretKey})))
	return err
}

// current returns who the session has proved to be. Once that identity's keys
// have changed it is nobody, and is challenged again.
func (s *Server) current(ctx context.Context, session *session) handle.Ref {
	proven := session.proven.Load()
	if proven == nil || !proven.expires.IsZero() && time.Now().After(proven.expires) {
		return handle.Ref{}
	}
	if now := (identity{ref: proven.ref}); s.noteKeys(ctx, &now) != nil || now.keys != proven.keys {
		return handle.Ref{}
	}
	return proven.ref
}

func (s *Server) prove(c *call, proven identity) {
	if c.session.proven.Swap(&proven) == nil {
		s.provenSessions.put(c.session.id, c.session, c.source, 1, time.Until(c.session.expires))
		s.newSessions.remove(c.session.id)
	}
}

// session looks in the order in which prove moves one, so that it is never missed.
func (s *Server) session(id uint32) *session {
	if found, ok := s.newSessions.get(id); ok {
		return found
	}
	found, _ := s.provenSessions.get(id)
	return found
}

var (
	errNoSession = wire.Errorf(wire.CodeSessionExpired, "the session is unknown or has expired; set up another")
	errBadMAC    = wire.Errorf(wire.CodeBadSessionKey, "the message was not made with the session's key")
)

// admitToSession reads a request that names a session or a challenge.
func (s *Server) admitToSession(c *call, e wire.Envelope, payload []byte) (err error) {
	c.request = wire.Message{Envelope: e}
	if !e.Encrypted {
		c.request, err = wire.Parse(e, payload)
		if op := c.request.Op; err != nil || op == wire.OpAnswer || op == wire.OpSessionSetup {
			return err // these carry no MAC
		}
	}
	session := s.session(e.Session)
	if session == nil {
		return errNoSession
	}
	// Nothing that was decrypted shows in the refusal: CBC would let a stranger use that.
	request, openErr := session.key.Open(e, payload)
	if openErr == nil && request.Op == wire.OpAnswer {
		// Clients encrypt an answer without a MAC. It is let in only to use up a challenge.
		if _, waiting := s.challenges.get(e.Session); waiting {
			c.request = request
			return nil
		}
	}
	counter, err := session.key.Check(&request)
	if openErr != nil || err != nil {
		return errBadMAC
	}
	c.request, c.session = request, session
	if !session.received.admit(counter) {
		return wire.Errorf(wire.CodeReplay, "message %d of the session was received before", counter)
	}
	c.who = s.current(c.ctx, session)
	return nil
}

func (s *Server) serveSessionSetup(c *call) error {
	setup, err := wire.ParseSessionSetup(c.request.Body)
	if err != nil {
		return err
	}
	if err := setup.Group.Check(s.limits.MinDHBits, s.limits.MaxDHBits); err != nil {
		return wire.Errorf(wire.CodeBadSessionSetup, "%v", err)
	}
	if len(setup.ID.Handle) > handle.MaxNameBytes {
		return wire.Errorf(wire.CodeInvalidHandle, "the identity is over the limit of %d bytes", handle.MaxNameBytes)
	}
	var key *wire.SessionKey
	var body []byte
	s.turns.take(c.source, func() { key, body, err = setup.Accept(c.head.Version) })
	if err != nil {
		return err
	}
	life := s.limits.SessionTimeout
	if setup.Seconds > 0 {
		life = min(life, time.Duration(setup.Seconds)*time.Second)
	}
	created := &session{id: s.newSessionID(), key: key, claimed: setup.ID, expires: time.Now().Add(life)}
	s.newSessions.put(created.id, created, c.source, 1, life)
	c.head.Session, c.session = created.id, nil
	return s.respond(c, wire.CodeSuccess, append(c.newBody(), body...))
}

func (s *Server) serveSessionEnd(c *call) error {
	if c.session == nil {
		return errNoSession
	}
	s.newSessions.remove(c.session.id)
	s.provenSessions.remove(c.session.id)
	s.challenges.remove(c.session.id)
	return s.done(c, nil)
}

// replayWindow remembers which recent counters were seen, since a client's
// threads deliver them out of order. Older ones are refused.
type replayWindow struct {
	mu      sync.Mutex
	highest uint32
	seen    [replayWindowSize / 64]uint64
}

const replayWindowSize = 1024

func (w *replayWindow) admit(counter uint32) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	place := func(n uint32) (*uint64, uint64) { return &w.seen[n%replayWindowSize/64], 1 << (n % 64) }
	if counter > w.highest {
		for i := range min(counter-w.highest, replayWindowSize) {
			word, bit := place(counter - i)
			*word &^= bit
		}
		w.highest = counter
	}
	word, bit := place(counter)
	if w.highest-counter >= replayWindowSize || *word&bit != 0 {
		return false
	}
	*word |= bit
	return true
}
