package dop

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dorepo/dorepo/handle"
)

// recheckAfter is how long a removed key or an expired certificate can still work on an open connection.
const recheckAfter = 250 * time.Millisecond

// identity is one caller's state on a connection.
type identity struct {
	standing atomic.Pointer[standing]
	busy     chan struct{} // holds a token while one call challenges or checks for all
	proof    *proof        // guarded by busy
}

// standing is the outcome of the latest check that passed.
type standing struct {
	issuers []string
	checked time.Time
}

func (i *identity) current() *standing {
	if s := i.standing.Load(); s != nil && time.Since(s.checked) < recheckAfter {
		return s
	}
	return nil
}

// authenticate establishes who calls. A proof is asked for once, and then
// checked against the caller's handle again and again.
func (c *serverConn) authenticate(ctx context.Context, id string) (Caller, error) {
	caller := Caller{ID: AnonymousID, Address: c.address, TLS: c.tls}
	if id == "" || strings.EqualFold(id, AnonymousID) {
		return caller, nil
	}
	if !c.tls && !c.encrypted && !c.server.options.AllowClearCallers {
		return caller, Errorf(ErrDenied, "only anonymous callers are served on an unencrypted connection")
	}
	if err := handle.CheckName(id); err != nil {
		return caller, Errorf(ErrDenied, "callerid: %w", err)
	}
	who := c.identity(id)
	s := who.current()
	if s == nil {
		var err error
		if s, err = c.establish(ctx, who, id); err != nil {
			return caller, err
		}
	}
	caller.ID, caller.Issuers = id, s.issuers
	return caller, nil
}

func (c *serverConn) identity(id string) *identity {
	const maxIdentities = 64
	key := c.server.options.Case.Key(id)
	c.mu.Lock()
	defer c.mu.Unlock()
	who := c.identities[key]
	if who == nil {
		if c.identities == nil || len(c.identities) >= maxIdentities {
			c.identities = map[string]*identity{} // the others are merely challenged again
		}
		who = &identity{busy: make(chan struct{}, 1)}
		c.identities[strings.Clone(key)] = who
	}
	return who
}

func (c *serverConn) establish(ctx context.Context, who *identity, id string) (*standing, error) {
	select {
	case who.busy <- struct{}{}:
		defer func() { <-who.busy }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if s := who.current(); s != nil {
		return s, nil
	}
	if who.proof != nil {
		if valid, err := c.verify(ctx, who.proof, id); err != nil {
			return nil, err
		} else if !valid {
			who.proof = nil
		}
	}
	if who.proof == nil {
		var err error
		if who.proof, err = c.obtainProof(ctx, id); err != nil {
			return nil, err
		}
	}
	s := &standing{issuers: c.issuers(ctx, who.proof, id), checked: time.Now()}
	if ctx.Err() != nil { // issuers may be missing
		return nil, context.Cause(ctx)
	}
	who.standing.Store(s)
	return s, nil
}

// obtainProof challenges the caller, and returns its proof if that is valid.
func (c *serverConn) obtainProof(ctx context.Context, id string) (*proof, error) {
	nonce := c.server.mark.newNonce()
	answer, err := c.challenge(ctx, nonce, "sha1")
	if err != nil {
		return nil, err
	}
	p, err := parseProof(answer, nonce, c.minor)
	if err != nil {
		return nil, c.refuseProof(id, err.Error())
	}
	// A guessed secret waits before it is checked, or a quick answer would tell
	// the guesser enough. Keys cannot be guessed, so only a wrong one waits.
	if p.secret {
		if err := c.awaitTurn(ctx); err != nil {
			return nil, err
		}
	}
	valid, err := c.verify(ctx, p, id)
	if err != nil {
		return nil, err
	} else if valid {
		return p, nil
	}
	refusal := c.refuseProof(id, "the proof matches no key of that handle")
	if !p.secret {
		_ = c.awaitTurn(ctx) // the refusal stands either way
	}
	return nil, refusal
}

const freeFailures = 3

// awaitTurn spaces out the attempts of an address whose proofs keep failing,
// however many connections it spreads them over.
func (c *serverConn) awaitTurn(ctx context.Context) error {
	delay, ok := c.server.guesses.Reserve(c.address.Addr(), "")
	if !ok {
		return Errorf(ErrDenied, "too many failed proofs from this address; try again in a minute")
	}
	select {
	case <-time.After(delay):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *serverConn) refuseProof(id, reason string) error {
	c.server.failedProofs.Add(1)
	c.server.guesses.Failed(c.address.Addr(), "")
	c.server.options.Logger.Warn().Str("caller", id).Stringer("address", c.address).Str("reason", reason).Msg("DOP authentication failed")
	return Errorf(ErrDenied, "cannot authenticate %q: %s", id, reason)
}

// challenge has the client answer a nonce.
func (c *serverConn) challenge(ctx context.Context, nonce []byte, digest string) (Message, error) {
	options := &c.server.options
	ctx, cancel := context.WithTimeoutCause(ctx, options.HandshakeTimeout,
		Errorf(ErrDenied, "the challenge was not answered within the limit of %v", options.HandshakeTimeout))
	defer cancel()
	m := NewMessage("authenticate", "entity_id", options.ID, "entityid", options.ID, "digest_alg", digest)
	m.AddBytes("nonce", nonce)
	return c.request(ctx, m)
}

func (c *serverConn) verify(ctx context.Context, p *proof, id string) (bool, error) {
	options := &c.server.options
	// What the server signs for anyone proves nothing about a caller.
	if p.secret && options.Secret != nil && options.Case.Equal(id, options.ID) {
		return false, nil
	}
	ctx, cancel := context.WithTimeout(ctx, options.HandshakeTimeout)
	defer cancel()
	valid, err := p.verify(ctx, c.server.directory, id)
	if err != nil {
		options.Logger.Warn().Err(err).Str("caller", id).Msg("cannot look up a DOP caller")
		return false, &Error{Code: ErrServer, Message: "cannot authenticate " + id + " now: its handle could not be looked up", Cause: err}
	}
	return valid, nil
}

// issuers returns who has delegated to id. A certificate that fails grants nothing, and costs the caller nothing.
func (c *serverConn) issuers(ctx context.Context, p *proof, id string) (issuers []string) {
	if len(p.certificates) == 0 {
		return nil
	}
	options := &c.server.options
	ctx, cancel := context.WithTimeout(ctx, options.HandshakeTimeout)
	defer cancel()
	for _, certificate := range p.certificates {
		if slices.Contains(issuers, certificate.Issuer) {
			continue
		}
		if err := certificate.Verify(ctx, c.server.directory, options.Case, id, time.Now()); err != nil {
			options.Logger.Debug().Err(err).Str("caller", id).Msg("ignoring a caller's certificate")
			continue
		}
		issuers = append(issuers, certificate.Issuer)
	}
	return slices.Clip(issuers)
}

// withoutKey hides the challenge key, should a handle list it: it signs any
// challenge or certificate that is sent as a nonce.
type withoutKey struct {
	Directory
	hidden *handle.PublicKey
}

func (d withoutKey) PublicKeys(ctx context.Context, name string) (map[uint32]*handle.PublicKey, error) {
	keys, err := d.Directory.PublicKeys(ctx, name)
	keys = maps.Clone(keys)
	maps.DeleteFunc(keys, func(_ uint32, key *handle.PublicKey) bool { return key.Equal(d.hidden) })
	return keys, err
}

// relay has the caller of one operation answer another server's challenges.
type relay struct {
	call  *Call
	id    string
	count atomic.Int32
}

func (r *relay) ID() string { return r.id }

func (r *relay) Prove(ctx context.Context, challenge Challenge) (Pairs, error) {
	const maxRelayed = 4
	conn := r.call.conn
	switch err := checkNonce(challenge.Nonce); {
	case err != nil:
		return nil, err
	case r.id == AnonymousID || r.call.ctx.Err() != nil:
		return nil, Errorf(ErrDenied, "there is no caller to answer the challenge")
	case conn.server.mark.on(challenge.Nonce):
		return nil, errOwnNonce
	case r.count.Add(1) > maxRelayed:
		return nil, Errorf(ErrDenied, "the limit is %d relayed challenges per operation", maxRelayed)
	}
	answer, err := conn.challenge(ctx, challenge.Nonce, cmp.Or(challenge.Digest, "sha1"))
	if err == nil {
		err = answer.Err()
	}
	return slices.DeleteFunc(answer.Pairs, func(p Pair) bool { return strings.EqualFold(p.Key, requestIDKey) }), err
}
