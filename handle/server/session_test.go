package server_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
)

func request(op wire.Opcode, flags wire.Flags, body []byte) *wire.Message {
	return &wire.Message{Envelope: wire.Envelope{Version: wire.Current, RequestID: 1}, Op: op, Flags: flags, Body: body}
}

func query(name string, flags wire.Flags) *wire.Message {
	return request(wire.OpResolve, flags, wire.Query{Name: name}.Append(nil))
}

func mint() *wire.Message {
	return request(wire.OpCreate, wire.Mint, wire.AppendRecord(nil, "1/new-", nil))
}

func roundTrip(t *testing.T, s *ht.Service, m *wire.Message, key *wire.SessionKey) *wire.Message {
	t.Helper()
	encoded := m.Append(nil)
	if m.Encrypted {
		encoded = key.Seal(nil, m)
	}
	conn := dial(t, s.TCP)
	defer conn.Close()
	write(t, conn, encoded)
	return read(t, conn, key)
}

func answer(t *testing.T, as resolver.Credentials, challenged, response *wire.Message) *wire.Message {
	t.Helper()
	challenge, err := response.Challenge(challenged)
	ht.Check(t, err)
	a := wire.Answer{Type: handle.TypeSecretKey, ID: as.ID}
	if a.Proof, err = handle.ProveSecret(handle.ProofHMACSHA256, as.Secret, challenge.Bytes()); as.Key != nil {
		a.Type = handle.TypePublicKey
		a.Proof, err = wire.Prove(as.Key, response.Version, challenge.Bytes())
	}
	ht.Check(t, err)
	m := request(wire.OpAnswer, wire.DefaultFlags, a.Append(nil))
	m.Session = response.Session
	return m
}

func wantResponse(t *testing.T, m *wire.Message, code wire.Code) {
	t.Helper()
	ht.WantCode(t, errOf(m.Result()), code)
}

// rawSession speaks in a session one message at a time.
type rawSession struct {
	t           *testing.T
	s           *ht.Service
	key         *wire.SessionKey
	id, counter uint32
}

func openSession(t *testing.T, s *ht.Service, claimed handle.Ref) *rawSession {
	t.Helper()
	own := handle.DefaultDHGroup().GenerateKey()
	response := roundTrip(t, s, request(wire.OpSessionSetup, 0, wire.SessionSetup{ID: claimed, Group: own.Group, Y: own.Y}.Append(nil)), nil)
	key, err := wire.FinishSetup(own, response.Version, response.Body)
	ht.Check(t, err)
	return &rawSession{t: t, s: s, key: key, id: response.Session}
}

func (r *rawSession) stamp(m *wire.Message) *wire.Message {
	r.counter++
	m.Session = r.id
	r.key.Authenticate(m, r.counter)
	return m
}

func (r *rawSession) expect(m *wire.Message, code wire.Code) *wire.Message {
	r.t.Helper()
	response := roundTrip(r.t, r.s, m, r.key)
	wantResponse(r.t, response, code)
	return response
}

func (r *rawSession) logIn(as resolver.Credentials) {
	r.t.Helper()
	m := r.stamp(mint())
	reply := answer(r.t, as, m, r.expect(m, wire.CodeAuthNeeded))
	reply.Encrypted = true // without a MAC, as Handle.Net's client sends it
	r.expect(reply, wire.CodeSuccess)
}

func TestChallengeAndResponse(t *testing.T) {
	s := ht.Start(t, "1")
	user, outsider := s.User("1/user"), s.User("1/outsider")
	s.Store.Set("0.NA/1", ht.Grant(100, user.ID, handle.AddHandle))
	for what, c := range map[string]struct {
		as   resolver.Credentials
		want wire.Code
	}{
		"key":             {s.Admin, wire.CodeSuccess},
		"key at index 0":  {resolver.Credentials{ID: handle.Ref{Handle: "1/admin"}, Key: s.Admin.Key}, wire.CodeSuccess},
		"secret":          {user, wire.CodeSuccess},
		"no rights":       {outsider, wire.CodeNotAuthorized},
		"wrong key":       {resolver.Credentials{ID: s.Admin.ID, Key: s.Key}, wire.CodeAuthFailed},
		"wrong secret":    {resolver.Credentials{ID: user.ID, Secret: outsider.Secret}, wire.CodeAuthFailed},
		"key as a secret": {resolver.Credentials{ID: s.Admin.ID, Secret: s.Admin.Key.Public().Marshal()}, wire.CodeAuthFailed},
		"no such handle":  {resolver.Credentials{ID: ann, Key: s.Key}, wire.CodeAuthFailed},
		"no identity":     {resolver.Credentials{Key: s.Key}, wire.CodeAuthFailed},
		"unknown prefix":  {resolver.Credentials{ID: handle.Ref{Handle: "2/x", Index: 300}, Key: s.Key}, wire.CodeCannotAuth},
	} {
		t.Run(what, func(t *testing.T) {
			m := mint()
			reply := answer(t, c.as, m, roundTrip(t, s, m, nil))
			wantResponse(t, roundTrip(t, s, reply, nil), c.want)
			wantResponse(t, roundTrip(t, s, reply, nil), wire.CodeAuthTimeout)
		})
	}
}

func TestSessionChecksEveryMessage(t *testing.T) {
	s := ht.Start(t, "1")
	r := openSession(t, s, s.Admin.ID)
	r.logIn(s.Admin)

	early, late := r.stamp(mint()), r.stamp(mint())
	r.expect(late, wire.CodeSuccess)
	r.expect(early, wire.CodeSuccess)
	r.expect(early, wire.CodeReplay)
	r.counter += 5000
	r.expect(r.stamp(mint()), wire.CodeSuccess)
	r.expect(late, wire.CodeReplay)

	altered, bare := r.stamp(mint()), r.stamp(mint())
	altered.Body, bare.Credential = wire.AppendRecord(nil, "1/other-", nil), nil
	r.expect(altered, wire.CodeBadSessionKey)
	r.expect(bare, wire.CodeBadSessionKey)

	r.expect(r.stamp(request(wire.OpSessionEnd, 0, wire.AppendName(nil, "/"))), wire.CodeSuccess)
	r.expect(r.stamp(mint()), wire.CodeSessionExpired)
}

func TestSessionEncryptsPrivateValuesUnasked(t *testing.T) {
	s := ht.Start(t, "1")
	s.Store.Set("1/h", ht.With(ht.Text(1, "NOTE", "private"), "1100"))
	r := openSession(t, s, s.Admin.ID)
	r.logIn(s.Admin)
	response := r.expect(r.stamp(query("1/h", wire.Certify)), wire.CodeSuccess)
	if _, err := r.key.Check(response); err != nil || !response.Encrypted || !bytes.Contains(response.Body, []byte("private")) {
		t.Errorf("got %+v, %v", response, err)
	}
}

func TestSessionKeepsOnlyTheClaimedIdentity(t *testing.T) {
	s := ht.Start(t, "1")
	user := s.User("1/user")
	s.Store.Set("0.NA/1", ht.Grant(100, user.ID, handle.AddHandle))
	r := openSession(t, s, s.Admin.ID)
	r.logIn(user)
	r.expect(r.stamp(mint()), wire.CodeAuthNeeded)
}

func TestSessionTakesAnswersInAnyOrder(t *testing.T) {
	s := ht.Start(t, "1")
	r := openSession(t, s, s.Admin.ID)
	var answers []*wire.Message
	for i := range 3 {
		m := r.stamp(request(wire.OpCreate, 0, wire.AppendRecord(nil, fmt.Sprint("1/", i), nil)))
		answers = append(answers, answer(t, s.Admin, m, r.expect(m, wire.CodeAuthNeeded)))
	}
	for _, i := range []int{1, 0, 2} {
		if name, _ := wire.ParseName(r.expect(answers[i], wire.CodeSuccess).Body); name != fmt.Sprint("1/", i) {
			t.Errorf("answer %d created %q", i, name)
		}
	}
}

func TestRemovedKeyStopsAtOnce(t *testing.T) {
	s := ht.Start(t, "1")
	admin := s.Client().Admin(s.Admin)
	ht.Check(t, admin.Remove(t.Context(), "1/admin", []uint32{300}))
	ht.WantCode(t, errOf(admin.Create(t.Context(), "1/x", nil, 0)), wire.CodeAuthFailed)
}

func TestSessionsAndChallengesExpire(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.Limits = server.Limits{SessionTimeout: 1, AnswerTimeout: 1} })
	r := openSession(t, s, s.Admin.ID)
	r.expect(r.stamp(mint()), wire.CodeSessionExpired)
	m := mint()
	wantResponse(t, roundTrip(t, s, answer(t, s.Admin, m, roundTrip(t, s, m, nil)), nil), wire.CodeAuthTimeout)
}

func TestFloodOfSessionsSparesAuthenticatedOnes(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.Limits = server.Limits{Sessions: 4, Challenges: 4} })
	proven, idle := openSession(t, s, s.Admin.ID), openSession(t, s, s.Admin.ID)
	proven.logIn(s.Admin)
	m := mint()
	old := answer(t, s.Admin, m, roundTrip(t, s, m, nil))
	for range 5 {
		openSession(t, s, s.Admin.ID)
		roundTrip(t, s, mint(), nil)
	}
	proven.expect(proven.stamp(mint()), wire.CodeSuccess)
	idle.expect(idle.stamp(mint()), wire.CodeSessionExpired)
	wantResponse(t, roundTrip(t, s, old, nil), wire.CodeAuthTimeout)
}

func TestSessionSetupIsBounded(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.Limits.MaxDHBits = 1024 })
	own := handle.DefaultDHGroup().GenerateKey()
	for _, body := range [][]byte{wire.SessionSetup{Group: own.Group, Y: own.Y}.Append(nil), {0, 1}, {0, 4}} {
		wantResponse(t, roundTrip(t, s, request(wire.OpSessionSetup, 0, body), nil), wire.CodeBadSessionSetup)
	}
}
