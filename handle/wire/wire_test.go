package wire_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/wire"
)

var captureFiles = []string{"resolution.json", "admin.json", "sessions.json"}

// observer follows captured messages in order, knowing the keys of both sides.
type observer struct {
	keys      ht.Keys
	request   *wire.Message
	challenge wire.Challenge
	session   *wire.SessionKey
}

func TestCapturedExchanges(t *testing.T) {
	o := observer{keys: ht.Load[ht.Keys](t, "keys.json")}
	for _, file := range captureFiles {
		for _, exchange := range ht.Exchanges(t, file) {
			o.request = nil
			for i, captured := range exchange.Messages {
				t.Run(fmt.Sprint(exchange.Name, "/", i), func(t *testing.T) {
					m := o.decode(t, captured)
					o.checkCredential(t, exchange, captured, m)
					if captured.From == "client" {
						o.checkRequest(t, exchange, captured, m)
						o.request = m
					} else {
						o.checkResponse(t, captured, m)
					}
				})
			}
		}
	}
}

func (o *observer) decode(t *testing.T, c ht.Captured) *wire.Message {
	e, payload := c.Payload(t)
	m, err := o.session.Open(e, payload)
	ht.Check(t, err)
	if m.Version.String() != c.Version || m.Suggested.String() != c.Suggested || m.Op != c.Opcode || m.Code != c.Code || uint32(m.Flags) != binary.BigEndian.Uint32(c.Opflags) {
		t.Errorf("the header is %+v", m)
	}
	switch encoded := m.Append(nil); {
	case e.Encrypted:
		sealed, resealed, _ := wire.ParseEnvelope(o.session.Seal(nil, &m))
		again, err := o.session.Open(sealed, resealed)
		same(t, "plaintext", encoded[wire.EnvelopeBytes:], c.Plaintext)
		if err != nil || sealed != e || !bytes.Equal(again.Append(nil), encoded) {
			t.Errorf("sealing gives %+v, %v", again, err)
		}
	case c.Datagrams != nil:
		same(t, "datagrams", wire.AppendDatagrams(nil, encoded), slices.Concat(c.Datagrams...))
	default:
		same(t, "encoding", encoded, c.Hex)
	}
	return &m
}

func same(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s: got %x, want %x", what, got, want)
	}
}

func (o *observer) checkCredential(t *testing.T, exchange ht.Exchange, c ht.Captured, m *wire.Message) {
	if c.Credential == nil {
		return
	}
	check := func(m *wire.Message) error { return m.Verify(o.keys.Public(t, "server-"+exchange.Server)) }
	if c.Credential.Type == "HS_MAC" {
		again := *m
		o.session.Authenticate(&again, c.Credential.Counter)
		same(t, "MAC", again.Credential, m.Credential)
		check = func(m *wire.Message) error {
			_, err := o.session.Check(m)
			return err
		}
	}
	ht.Check(t, check(m))
	altered := *m
	if altered.Flags ^= wire.Overwrite; check(&altered) == nil {
		t.Error("an altered message passes")
	}
}

func (o *observer) checkRequest(t *testing.T, exchange ht.Exchange, c ht.Captured, m *wire.Message) {
	var name string
	var again []byte
	var err error
	switch m.Op {
	case wire.OpResolve:
		var q wire.Query
		q, err = wire.ParseQuery(m.Body)
		name, again = q.Name, q.Append(nil)
	case wire.OpCreate, wire.OpAdd, wire.OpModify:
		name, again = checkRecord(t, c, m.Body)
	case wire.OpRemove:
		var indexes []uint32
		name, indexes, err = wire.ParseRemoval(m.Body)
		again = wire.AppendRemoval(nil, name, indexes)
	case wire.OpSessionSetup:
		var setup wire.SessionSetup
		setup, err = wire.ParseSessionSetup(m.Body)
		name, again = setup.ID.Handle, setup.Append(nil)
	case wire.OpVerify:
		var v wire.Verification
		v, err = wire.ParseVerification(m.Body)
		name, again = v.ID.Handle, v.Append(nil)
		ht.Check(t, o.checkProof(t, wire.Answer{Type: handle.TypeSecretKey, ID: v.ID, Proof: v.Proof}, v.Challenge))
	case wire.OpAnswer:
		var answer wire.Answer
		answer, err = wire.ParseAnswer(m.Body)
		again = answer.Append(nil)
		if wrong := o.checkProof(t, answer, o.challenge); (wrong != nil) != (exchange.Name == "wrong-secret") {
			t.Errorf("the proof: %v", wrong)
		}
	default:
		name, err = wire.ParseName(m.Body)
		again = wire.AppendName(nil, name)
	}
	if err != nil || name != c.Decoded.Handle {
		t.Errorf("the body names %q, %v", name, err)
	}
	same(t, "body", again, m.Body)
}

func checkRecord(t *testing.T, c ht.Captured, body []byte) (name string, again []byte) {
	name, values, err := wire.ParseRecord(body)
	ht.Check(t, err)
	var got []string
	for _, v := range values {
		got = append(got, fmt.Sprint(v.Index, ":", v.Type))
	}
	if !slices.Equal(got, c.Decoded.Values) {
		t.Errorf("the values are %v, want %v", got, c.Decoded.Values)
	}
	return name, wire.AppendRecord(nil, name, values)
}

func (o *observer) checkProof(t *testing.T, answer wire.Answer, challenge wire.Challenge) error {
	for _, secret := range o.keys.Secrets {
		if secret.Name == answer.ID.String() {
			return handle.VerifySecret([]byte(secret.UTF8), challenge.Bytes(), answer.Proof, handle.MaxRounds)
		}
	}
	return wire.CheckProof(o.keys.Public(t, answer.ID.String()), challenge.Bytes(), answer.Proof)
}

func (o *observer) checkResponse(t *testing.T, c ht.Captured, m *wire.Message) {
	if m.Flags.Has(wire.RequestDigest) && o.request != nil && !m.Answers(o.request) {
		t.Error("the request digest differs")
	}
	body, err := m.Result()
	ht.WantCode(t, err, c.Code)
	switch {
	case m.Code == wire.CodeAuthNeeded:
		o.challenge, err = m.Challenge(o.request)
		ht.Check(t, err)
		same(t, "nonce", o.challenge.Nonce, c.Decoded.Nonce)
		if ours := *m; o.request != nil {
			ours.SetChallenge(o.request, o.challenge.Nonce)
			same(t, "challenge", ours.Append(nil), m.Append(nil))
		}
		if _, err := m.Challenge(&wire.Message{}); err == nil {
			t.Error("the challenge fits another request")
		}
	case err != nil:
		same(t, "refusal", err.(*wire.Error).Append(nil), m.Body) //nolint:errorlint // Result does not wrap
	case m.Op == wire.OpResolve:
		_, again := checkRecord(t, c, body)
		same(t, "record", again, body)
	case m.Op == wire.OpList || m.Op == wire.OpListHomed:
		if names, err := wire.ParseNames(body); err != nil || len(names) != c.Decoded.Count {
			t.Errorf("%d names, %v", len(names), err)
		}
	case m.Op == wire.OpSiteInfo:
		site, err := handle.UnmarshalSite(body)
		ht.Check(t, err)
		same(t, "site", site.Marshal(), body)
	case m.Op == wire.OpSessionSetup:
		setup, _ := wire.ParseSessionSetup(o.request.Body)
		o.session, err = wire.FinishSetup(setup.Group.NewKey(new(big.Int).SetBytes(c.Decoded.DHPrivate)), m.Version, body)
		ht.Check(t, err)
	}
}

func TestSessionsInEveryVersion(t *testing.T) {
	for v := wire.V2Dot1; v <= wire.Current; v++ {
		own := handle.DefaultDHGroup().GenerateKey()
		serverKey, body, err := wire.SessionSetup{Group: own.Group, Y: own.Y}.Accept(v)
		ht.Check(t, err)
		clientKey, err := wire.FinishSetup(own, v, body)
		ht.Check(t, err)
		m := wire.Message{Envelope: wire.Envelope{Version: v}, Body: []byte("a private value")}
		clientKey.Authenticate(&m, 7)
		sealed := clientKey.Seal(nil, &m)
		e, payload, _ := wire.ParseEnvelope(sealed)
		got, err := serverKey.Open(e, payload)
		ht.Check(t, err)
		if counter, err := serverKey.Check(&got); counter != 7 || err != nil || bytes.Contains(sealed, m.Body) {
			t.Errorf("%v: counter %d, %v", v, counter, err)
		}
	}
}

func TestFragmentsInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		body := strings.Repeat("0123456", 500)[:rapid.IntRange(0, 3000).Draw(t, "size")]
		encoded := (&wire.Message{Body: []byte(body)}).Append(nil)
		datagrams := slices.Collect(slices.Chunk(wire.AppendDatagrams(nil, encoded), wire.DatagramBytes))
		var assembly wire.Assembly
		var results [][]byte
		for _, datagram := range rapid.Permutation(slices.Concat(datagrams, datagrams)).Draw(t, "order") {
			e, fragment, _ := wire.ParseEnvelope(datagram)
			if payload, complete := assembly.Add(e, fragment); complete {
				results = append(results, payload)
			}
		}
		if len(results) != 1 || !bytes.Equal(results[0], encoded[wire.EnvelopeBytes:]) {
			t.Fatalf("assembled %q", results)
		}
	})
}

func FuzzMessage(f *testing.F) {
	for _, file := range captureFiles {
		for _, exchange := range ht.Exchanges(f, file) {
			for _, c := range exchange.Messages {
				f.Add([]byte(slices.Concat(append(c.Datagrams, c.Hex)...)))
			}
		}
	}
	public := ht.Load[ht.Keys](f, "keys.json").Public(f, "server-8.1")
	own := handle.DHGroup{P: new(big.Int).Lsh(big.NewInt(3), 510), G: big.NewInt(7)}.GenerateKey()
	key, _, err := wire.SessionSetup{Group: own.Group, Y: own.Y}.Accept(wire.Current)
	ht.Check(f, err)
	f.Fuzz(func(t *testing.T, data []byte) {
		var assembly wire.Assembly
		for datagram := range slices.Chunk(data, wire.DatagramBytes) {
			if e, fragment, err := wire.ParseEnvelope(datagram); err == nil && e.Check(8192) == nil {
				assembly.Add(e, fragment)
			}
		}
		e, payload, _ := wire.ParseEnvelope(data)
		m, err := key.Open(e, payload)
		if err != nil {
			return
		}
		if _, err := key.Check(&m); err == nil {
			t.Error("a MAC was forged")
		}
		// None of these may panic.
		_ = m.Verify(public)
		_, _ = m.Challenge(&m)
		body, _ := m.Result()
		_, _ = wire.ParseNames(body)
		_, _, _ = wire.ParseRecord(body)
		_, _ = wire.FinishSetup(own, m.Version, body)
		if !e.Encrypted && len(m.Credential) > 0 && !bytes.HasPrefix(payload, m.Append(nil)[wire.EnvelopeBytes:]) {
			t.Error("the message is encoded differently")
		}
	})
}
