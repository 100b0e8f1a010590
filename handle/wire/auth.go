package wire

import (
	"bytes"
	"crypto"
	"errors"
	"slices"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
)

// digestHashes is indexed by the byte that starts a request digest.
var digestHashes = []crypto.Hash{1: crypto.MD5, 2: crypto.SHA1, 3: crypto.SHA256}

// Digest returns the request digest of m for a response in version v: an
// algorithm byte and a hash.
func (m *Message) Digest(v Version) []byte {
	switch {
	case v >= V2Dot7:
		return m.digest(3)
	case v >= V2Dot1:
		return m.digest(2)
	}
	return m.digest(1)
}

func (m *Message) digest(algorithm byte) []byte {
	h := digestHashes[algorithm].New()
	h.Write(m.appendCovered(nil))
	return h.Sum([]byte{algorithm})
}

func (m *Message) cutDigest() (digest, body []byte, err error) {
	if !m.Flags.Has(RequestDigest) {
		return nil, m.Body, nil
	}
	if len(m.Body) > 0 && m.Body[0] > 0 && int(m.Body[0]) < len(digestHashes) {
		if size := 1 + digestHashes[m.Body[0]].Size(); size <= len(m.Body) {
			return m.Body[:size], m.Body[size:], nil
		}
	}
	return nil, nil, Errorf(CodeProtocolError, "malformed request digest")
}

// Answers reports whether the response m carries the digest of request.
func (m *Message) Answers(request *Message) bool {
	digest, _, _ := m.cutDigest()
	return digest != nil && bytes.Equal(digest, request.digest(digest[0]))
}

// Challenge asks a client to prove who made a request.
type Challenge struct {
	Nonce  []byte
	Digest []byte // the bare hash of the request
}

// Bytes returns what a proof covers.
func (c Challenge) Bytes() []byte { return slices.Concat(c.Nonce, c.Digest) }

// SetChallenge makes the response m challenge request.
func (m *Message) SetChallenge(request *Message, nonce []byte) Challenge {
	digest := request.Digest(m.Version)
	m.Code = CodeAuthNeeded
	if m.Version < V2Dot1 {
		m.Flags &^= RequestDigest
		m.Body = codec.Str(codec.Str(nil, nonce), digest[1:])
	} else {
		m.Flags |= RequestDigest
		m.Body = codec.Str(slices.Clone(digest), nonce)
	}
	return Challenge{nonce, digest[1:]}
}

// Challenge reads the challenge in the response m. If request is given, it must
// be the one challenged: answering any other would authorise a stranger's.
func (m *Message) Challenge(request *Message) (Challenge, error) {
	digest, body, err := m.cutDigest()
	if err != nil {
		return Challenge{}, err
	}
	r := codec.NewReader(body)
	nonce := r.Bytes()
	if digest == nil {
		digest = append([]byte{1}, r.Bytes()...)
	}
	if request != nil && !bytes.Equal(digest, request.digest(digest[0])) {
		return Challenge{}, errors.New("the challenge is for another request")
	}
	return Challenge{nonce, digest[1:]}, malformed("challenge", r.Err())
}

// Answer is the body of a response to a challenge.
type Answer struct {
	Type  string // handle.TypePublicKey or handle.TypeSecretKey
	ID    handle.Ref
	Proof []byte
}

// Append appends the body.
func (a Answer) Append(b []byte) []byte {
	return codec.Str(appendRef(codec.Str(b, a.Type), a.ID), a.Proof)
}

// ParseAnswer reads the body of a response to a challenge.
func ParseAnswer(body []byte) (Answer, error) {
	r := codec.NewReader(body)
	a := Answer{r.Text(), readRef(&r), r.Bytes()}
	return a, malformed("answer", r.Err())
}

// Verification asks the server that holds a secret key whether a proof is good.
type Verification struct {
	ID handle.Ref
	Challenge
	Proof []byte
}

// Append appends the body.
func (v Verification) Append(b []byte) []byte {
	return codec.Str(codec.Str(codec.Str(appendRef(b, v.ID), v.Nonce), v.Digest), v.Proof)
}

// ParseVerification reads the body of a request to verify a proof.
func ParseVerification(body []byte) (Verification, error) {
	r := codec.NewReader(body)
	v := Verification{readRef(&r), Challenge{r.Bytes(), r.Bytes()}, r.Bytes()}
	return v, malformed("verification", r.Err())
}

func appendRef(b []byte, ref handle.Ref) []byte {
	return codec.U32(codec.Str(b, ref.Handle), ref.Index)
}

func readRef(r *codec.Reader) handle.Ref { return handle.Ref{Handle: r.Text(), Index: r.U32()} }

// Prove signs data for a peer of version v, and names the hash that it used.
func Prove(key *handle.PrivateKey, v Version, data []byte) ([]byte, error) {
	name, hash := "SHA-256", crypto.SHA256
	if v < V2Dot7 || v < V2Dot11 && key.Public().Algorithm() == "DSA" {
		name, hash = "SHA1", crypto.SHA1
	}
	signature, err := key.Sign(hash, data)
	return codec.Str(codec.Str(nil, name), signature), err
}

// CheckProof verifies what Prove returns.
func CheckProof(key *handle.PublicKey, data, proof []byte) error {
	r := codec.NewReader(proof)
	hash, err := handle.ParseHash(r.Text())
	if err != nil {
		return err
	}
	return key.Verify(hash, data, r.Bytes())
}

const (
	credentialSigned = "HS_SIGNED"
	credentialMAC    = "HS_MAC"
)

// Sign sets m's credential to a signature. Change nothing afterwards.
func (m *Message) Sign(key *handle.PrivateKey) error {
	proof, err := Prove(key, m.Version, m.signedBytes(0))
	m.setCredential(0, credentialSigned, proof)
	return err
}

// Verify checks that m was signed by key.
func (m *Message) Verify(key *handle.PublicKey) error {
	counter, kind, proof := m.credential()
	if kind != credentialSigned {
		return errors.New("the message is not signed")
	}
	return CheckProof(key, m.signedBytes(counter), proof)
}

// HasMAC reports whether m's credential is a session's MAC.
func (m *Message) HasMAC() bool {
	_, kind, _ := m.credential()
	return kind == credentialMAC
}

func (m *Message) setCredential(counter uint32, kind string, proof []byte) {
	m.Credential = codec.Str(codec.Str(codec.U32(make([]byte, 8), counter), kind), proof)
}

func (m *Message) credential() (counter uint32, kind string, proof []byte) {
	r := codec.NewReader(m.Credential)
	r.U32()   // version and options
	r.Bytes() // the signer, which nobody names
	return r.U32(), r.Text(), r.Bytes()
}

// signedBytes returns what a signature or an HMAC covers: as much of the
// envelope as the version calls for, then the header and body.
func (m *Message) signedBytes(counter uint32) []byte {
	b := make([]byte, 0, 64+len(m.Body))
	switch {
	case m.Version >= V2Dot7:
		if b = codec.U16(b, uint16(m.Version)); m.Version >= V2Dot8 {
			b = codec.U16(b, uint16(m.Suggested))
		}
		b = codec.U32(codec.U32(codec.U32(b, m.Session), m.RequestID), counter)
	case m.Version == V2Dot6:
		b = codec.U32(codec.U16(codec.U16(b, uint16(m.Version)), uint16(m.Session>>16)), counter)
		b = append(b, 0, 0, 0, 0, 0, 0)
	}
	return m.appendCovered(b)
}
