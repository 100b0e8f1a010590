package wire

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"math/big"
	"math/bits"
	"slices"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
	"github.com/dorepo/dorepo/handle/internal/padded"
)

const (
	modeDiffieHellman = 4
	dhPublicTag       = "DH_PUB_KEY"

	cipherDES       = 1
	cipherTripleDES = 2
	cipherAES       = 3
)

// SessionSetup is the body of a request for a session, by Diffie-Hellman.
type SessionSetup struct {
	Seconds uint32     // how long the session should last
	ID      handle.Ref // who will authenticate in it
	Group   handle.DHGroup
	Y       *big.Int
}

// Append appends the body.
func (s SessionSetup) Append(b []byte) []byte {
	b = appendRef(codec.U32(codec.U16(b, modeDiffieHellman), s.Seconds), s.ID)
	return codec.U16(codec.Str(b, appendDHPublic(nil, s.Group, s.Y)), 0)
}

// ParseSessionSetup reads a request for a session. The caller checks the group.
func ParseSessionSetup(body []byte) (SessionSetup, error) {
	r := codec.NewReader(body)
	if mode := r.U16(); mode != modeDiffieHellman {
		return SessionSetup{}, Errorf(CodeBadSessionSetup, "key exchange mode %d is not supported; use Diffie-Hellman (4)", mode)
	}
	s := SessionSetup{Seconds: r.U32(), ID: readRef(&r)}
	var err error
	s.Group, s.Y, err = parseDHPublic(r.Bytes())
	return s, err
}

func appendDHPublic(b []byte, group handle.DHGroup, y *big.Int) []byte {
	return codec.Ints(codec.U16(codec.Str(b, dhPublicTag), 0), y, group.P, group.G)
}

func parseDHPublic(data []byte) (group handle.DHGroup, y *big.Int, err error) {
	r := codec.NewReader(data)
	tag, _ := r.Text(), r.U16()
	y, group.P, group.G = r.Int(), r.Int(), r.Int()
	if tag != dhPublicTag || r.Err() != nil {
		err = Errorf(CodeBadSessionSetup, "malformed Diffie-Hellman key")
	}
	return group, y, err
}

// Accept is the server's half of the exchange. It returns the session's key, and
// the body of a response in version v.
func (s SessionSetup) Accept(v Version) (*SessionKey, []byte, error) {
	own := s.Group.GenerateKey()
	var data []byte
	kind := uint32(cipherDES)
	if v >= V2Dot4 {
		kind = cipherAES
		data = codec.U32(data, kind)
	}
	key, err := newSessionKey(own, s.Y, kind)
	data = appendDHPublic(data, own.Group, own.Y)
	return key, codec.U16(codec.Str(codec.U16(nil, modeDiffieHellman), data), 0), err
}

// FinishSetup is the client's half: it reads the result of a response in version v.
func FinishSetup(own *handle.DHKey, v Version, body []byte) (*SessionKey, error) {
	r := codec.NewReader(body)
	r.U16()
	data := codec.NewReader(r.Bytes())
	kind := uint32(cipherDES)
	if v >= V2Dot4 {
		kind = data.U32()
	}
	_, y, err := parseDHPublic(data.Rest())
	if err != nil {
		return nil, err
	}
	return newSessionKey(own, y, kind)
}

// SessionKey authenticates and encrypts a session's messages. It is safe for concurrent use.
type SessionKey struct {
	key   []byte
	block cipher.Block
}

var sessionKeyBytes = map[uint32]int{cipherDES: 8, cipherTripleDES: 24, cipherAES: 32}

func newSessionKey(own *handle.DHKey, peer *big.Int, kind uint32) (*SessionKey, error) {
	secret, err := own.Secret(peer)
	if err != nil {
		return nil, Errorf(CodeBadSessionSetup, "%v", err)
	}
	if kind == cipherAES {
		secret = bytes.TrimLeft(secret, "\x00")
	}
	size := sessionKeyBytes[kind]
	if size == 0 || len(secret) < size {
		return nil, Errorf(CodeBadSessionSetup, "no key can be made for cipher %d", kind)
	}
	k := &SessionKey{key: bytes.Clone(secret[:size])}
	switch kind {
	case cipherAES:
		k.block, err = aes.NewCipher(k.key[:16])
	case cipherTripleDES:
		k.block, err = des.NewTripleDESCipher(setParity(k.key))
	default:
		k.block, err = des.NewCipher(setParity(k.key))
	}
	return k, err
}

// setParity gives each byte odd parity, in place. DES ignores that bit; the MAC does not.
func setParity(key []byte) []byte {
	for i, b := range key {
		key[i] = b ^ byte(1-bits.OnesCount8(b)%2)
	}
	return key
}

// Authenticate sets m's credential to a MAC. Each side counts its messages from 1.
func (k *SessionKey) Authenticate(m *Message, counter uint32) {
	algorithm, mac := k.mac(m, counter)
	m.setCredential(counter, credentialMAC, codec.Str(codec.Str(nil, algorithm), mac))
}

// Check verifies m's MAC and returns its counter.
func (k *SessionKey) Check(m *Message) (counter uint32, err error) {
	counter, kind, proof := m.credential()
	r := codec.NewReader(proof)
	r.Bytes() // the version decides the algorithm, whatever the message says
	if _, mac := k.mac(m, counter); kind != credentialMAC || !hmac.Equal(mac, r.Bytes()) {
		return 0, Errorf(CodeBadSessionKey, "the message's MAC is missing or wrong")
	}
	return counter, nil
}

func (k *SessionKey) mac(m *Message, counter uint32) (algorithm string, mac []byte) {
	if m.Version >= V2Dot7 {
		h := hmac.New(sha256.New, k.key)
		h.Write(m.signedBytes(counter))
		return "HMAC-SHA256", h.Sum(nil)
	}
	algorithm = "\x02"
	if m.Version == V2Dot6 {
		algorithm = "SHA1"
	}
	before, after := k.key, k.key
	if m.Version >= V2Dot5 {
		before, after = k.key[:4], slices.Concat(k.key, make([]byte, len(k.key)+10))
	}
	sum := sha1.Sum(slices.Concat(before, m.appendCovered(nil), after))
	return algorithm, sum[:]
}

// Seal appends the envelope and the encrypted message.
func (k *SessionKey) Seal(b []byte, m *Message) []byte {
	var iv []byte
	if m.Version >= V2Dot4 {
		iv = make([]byte, k.block.BlockSize())
		rand.Read(iv)
	}
	sealed := padded.Encrypt(k.block, iv, m.appendPayload(nil))
	e := m.Envelope
	e.Encrypted, e.Length = true, uint32(len(iv)+len(sealed))
	return append(append(e.append(b), iv...), sealed...)
}

// Open parses the payload that followed e, decrypting it if need be. The MAC is
// inside the encryption, so a server must report every failure of Open and Check
// alike, or it would tell a stranger about the padding.
func (k *SessionKey) Open(e Envelope, payload []byte) (Message, error) {
	if !e.Encrypted {
		return Parse(e, payload)
	}
	var iv []byte
	if size := k.block.BlockSize(); e.Version >= V2Dot4 && len(payload) >= size {
		iv, payload = payload[:size], payload[size:]
	}
	plain, err := padded.Decrypt(k.block, iv, payload)
	if err != nil {
		return Message{Envelope: e}, Errorf(CodeBadSessionKey, "%v", err)
	}
	return Parse(e, plain)
}
