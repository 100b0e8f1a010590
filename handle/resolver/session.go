package resolver

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

const sessionSeconds = 3600

// session is an Admin's standing with one endpoint.
type session struct {
	// mu is held from a request to its first result: a server may keep only one
	// challenge per session.
	mu      sync.Mutex
	to      Endpoint
	id      uint32
	key     *wire.SessionKey // nil before setup, and if the server refused one
	refused error
	counter uint32
}

func (a *Admin) session(to Endpoint) *session {
	a.mu.Lock()
	defer a.mu.Unlock()
	name := to.String() + string(to.Key)
	if a.sessions[name] == nil {
		a.sessions[name] = &session{to: to}
	}
	return a.sessions[name]
}

// call makes an authenticated request at the first endpoint that can be
// reached. A request that went unanswered may have been carried out, so it is not repeated.
func (a *Admin) call(ctx context.Context, endpoints []Endpoint, request wire.Message, consume consumer) error {
	request.Flags |= wire.Certify | wire.Authoritative | wire.CacheCertify
	var outcome error
	err := a.r.failOver(ctx, endpoints, func(to Endpoint) error {
		l, key, response, err := a.begin(ctx, a.session(to), request)
		if err != nil {
			return err
		}
		defer l.close()
		for outcome = nil; outcome == nil; response, outcome = l.receive(key) {
			var body []byte
			if body, outcome = response.Result(); outcome == nil {
				outcome = consume(response, body, l.conn)
			}
			if outcome != nil || !response.Flags.Has(wire.Continued) {
				break
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return outcome
}

// begin returns the first response that is not a challenge, and the open link.
func (a *Admin) begin(ctx context.Context, s *session, request wire.Message) (*link, *wire.SessionKey, *wire.Message, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for fresh := false; ; {
		if s.key == nil && s.refused == nil {
			if err := a.setUp(ctx, s); err != nil {
				return nil, nil, nil, unanswered{fmt.Errorf("set up a session: %w", err)}
			}
			fresh = true
		}
		if s.key == nil && request.Flags.Has(wire.Encrypt) {
			return nil, nil, nil, fmt.Errorf("private values need a session, which %v refused: %w", s.to, s.refused)
		}
		l, response, err := a.transmit(ctx, s, &request)
		// A server that has lost the session cannot decrypt the request, so it does
		// not know that it was asked to sign: this one refusal is taken on trust.
		if response != nil && response.Code == wire.CodeSessionExpired && s.key != nil && !fresh {
			if s.key = nil; l != nil {
				l.close()
			}
			continue
		}
		if err == nil && response.Code == wire.CodeAuthNeeded {
			l.close()
			l, response, err = a.answer(ctx, s, &request, response)
		}
		return l, s.key, response, err
	}
}

func (a *Admin) setUp(ctx context.Context, s *session) error {
	own := handle.DefaultDHGroup().GenerateKey()
	setup := wire.SessionSetup{Seconds: sessionSeconds, ID: a.credentials.ID, Group: own.Group, Y: own.Y}
	request := wire.Message{Op: wire.OpSessionSetup, Flags: wire.DefaultFlags | wire.Certify | wire.RequestDigest, Body: setup.Append(nil)}
	response, err := a.r.exchange(ctx, s.to, request)
	if err != nil {
		return err
	}
	body, err := response.Result()
	switch response.Code {
	case wire.CodeSuccess:
		s.id, s.counter, s.to.Version = response.Session, 0, response.Version
		s.key, err = wire.FinishSetup(own, response.Version, body)
	case wire.CodeUnsupported, wire.CodeSessionFailed, wire.CodeBadSessionSetup:
		s.id, s.refused, err = 0, err, nil
	}
	return err
}

// transmit sends a request in the session, if there is one.
func (a *Admin) transmit(ctx context.Context, s *session, request *wire.Message) (*link, *wire.Message, error) {
	s.to.address(request)
	request.Session, request.Credential = s.id, nil
	if s.key != nil {
		s.counter++
		s.key.Authenticate(request, s.counter)
	}
	if request.Flags.Has(wire.Encrypt) {
		return a.roundTrip(ctx, s, request, s.key.Seal(nil, request))
	}
	return a.roundTrip(ctx, s, request, request.Append(nil))
}

// roundTrip returns a link only without an error. With one, there may still be
// a response, which failed its checks.
func (a *Admin) roundTrip(ctx context.Context, s *session, request *wire.Message, encoded []byte) (*link, *wire.Message, error) {
	if size := len(encoded) - wire.EnvelopeBytes; size > wire.MaxMessageBytes {
		return nil, nil, wire.Errorf(wire.CodeInvalidValue, "the request has %d bytes; the limit is %d", size, wire.MaxMessageBytes)
	}
	l, err := a.r.send(ctx, s.to, request, encoded)
	if err != nil {
		return nil, nil, err
	}
	response, err := l.receive(s.key)
	if err != nil {
		l.close()
		return nil, response, fmt.Errorf("%v: %w", s.to, err)
	}
	return l, response, nil
}

func (a *Admin) answer(ctx context.Context, s *session, request, response *wire.Message) (*link, *wire.Message, error) {
	challenge, err := response.Challenge(request)
	if err != nil {
		return nil, nil, err
	}
	answer, err := a.credentials.prove(min(response.Version, response.Agreed()), challenge)
	if err != nil {
		return nil, nil, err
	}
	m := wire.Message{Op: wire.OpAnswer, Flags: request.Flags, Body: answer.Append(nil)}
	s.to.address(&m)
	m.Session = response.Session
	return a.roundTrip(ctx, s, &m, m.Append(nil))
}

func (c Credentials) prove(v wire.Version, challenge wire.Challenge) (answer wire.Answer, err error) {
	answer = wire.Answer{Type: handle.TypeSecretKey, ID: c.ID}
	switch {
	case c.Key != nil:
		answer.Type = handle.TypePublicKey
		answer.Proof, err = wire.Prove(c.Key, v, challenge.Bytes())
	case len(c.Secret) == 0:
		err = errors.New("the server asks for authentication, and no key or secret was given")
	case v >= wire.V2Dot7:
		answer.Proof, err = handle.ProveSecret(handle.ProofPBKDF2, c.Secret, challenge.Bytes())
	default:
		answer.Proof, err = handle.ProveSecret(handle.ProofSHA1, c.Secret, challenge.Bytes())
	}
	return answer, err
}

// Close ends the sessions, without waiting long: they would expire anyway.
func (a *Admin) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	a.mu.Lock()
	sessions := a.sessions
	a.sessions = map[string]*session{}
	a.mu.Unlock()
	for _, s := range sessions {
		s.mu.Lock()
		if s.key != nil {
			if l, _, err := a.transmit(ctx, s, &wire.Message{Op: wire.OpSessionEnd, Body: wire.AppendName(nil, "/")}); err == nil {
				l.close()
			}
			s.key = nil
		}
		s.mu.Unlock()
	}
}
