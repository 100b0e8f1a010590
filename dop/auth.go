package dop

import (
	"cmp"
	"context"
	"crypto"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"slices"
	"strconv"

	"github.com/dorepo/dorepo/handle"
)

// Challenge asks for proof of an identity.
type Challenge struct {
	From   string // the repository at the other end of the connection
	Nonce  []byte
	Digest string // for a secret key: "sha1" or "md5"
}

// Authenticator proves an identity. It is safe for concurrent use.
type Authenticator interface {
	ID() string
	// Prove returns the pairs of the authentication response, certificates included.
	Prove(ctx context.Context, challenge Challenge) (Pairs, error)
}

// KeyAuth proves id with the private half of one of its HS_PUBKEY values, and
// presents the certificates, each in DER.
func KeyAuth(id string, key *handle.PrivateKey, certificates ...[]byte) Authenticator {
	return &keyAuth{id, key, newNonceMark(id, key), slices.Clone(certificates)}
}

// SecretAuth proves id with one of its HS_SECKEY values, and presents the certificates, each in DER.
func SecretAuth(id string, secret []byte, certificates ...[]byte) Authenticator {
	return &secretAuth{id, slices.Clone(secret), slices.Clone(certificates)}
}

type keyAuth struct {
	id           string
	key          *handle.PrivateKey
	mark         nonceMark
	certificates [][]byte
}

func (a *keyAuth) ID() string { return a.id }

func (a *keyAuth) Prove(_ context.Context, challenge Challenge) (Pairs, error) {
	if err := checkNonce(challenge.Nonce); err != nil {
		return nil, err
	}
	// A repository that calls another must not help it to log in at home.
	if a.mark.on(challenge.Nonce) && !handle.CaseInsensitive.Equal(challenge.From, a.id) {
		return nil, errOwnNonce
	}
	answer, err := signNonce(a.key, challenge.Nonce)
	addCertificates(&answer, a.certificates)
	return answer, err
}

func signNonce(key *handle.PrivateKey, nonce []byte) (Pairs, error) {
	signature, err := key.Sign(crypto.SHA1, nonce)
	if err != nil {
		return nil, Errorf(ErrCrypto, "sign the nonce: %w", err)
	}
	answer := NewPairs("auth_type", "hspubkey", "auth_alg", "SHA1with"+key.Public().Algorithm())
	answer.AddBytes("auth_response", signature)
	return answer, nil
}

type secretAuth struct {
	id           string
	secret       []byte
	certificates [][]byte
}

func (a *secretAuth) ID() string { return a.id }

func (a *secretAuth) Prove(_ context.Context, challenge Challenge) (Pairs, error) {
	if err := checkNonce(challenge.Nonce); err != nil {
		return nil, err
	}
	hash, err := legacyHash(challenge.Digest)
	if err != nil {
		return nil, err
	}
	clientNonce := randomBytes(hash.Size())
	proof, err := handle.ProveSecret(proofMethod(hash), a.secret, slices.Concat(challenge.Nonce, clientNonce))
	if err != nil {
		return nil, Errorf(ErrCrypto, "%w", err)
	}
	answer := NewPairs("auth_type", "hsseckey", "digest_alg", cmp.Or(challenge.Digest, "sha1"))
	answer.AddBytes("client_nonce", clientNonce)
	answer.AddBytes("auth_response", proof[1:])
	addCertificates(&answer, a.certificates)
	return answer, nil
}

func proofMethod(hash crypto.Hash) handle.ProofMethod {
	if hash == crypto.MD5 {
		return handle.ProofMD5
	}
	return handle.ProofSHA1
}

func addCertificates(answer *Pairs, certificates [][]byte) {
	if len(certificates) > 0 {
		answer.AddInt("numcreds", int64(len(certificates)))
	}
	for i, certificate := range certificates {
		answer.AddBytes("cred"+strconv.Itoa(i), certificate)
	}
}

// checkNonce keeps a caller's key from signing what could be a Handle
// challenge (32 bytes at the least), a certificate or a TLS handshake.
func checkNonce(nonce []byte) error {
	if len(nonce) < 16 || len(nonce) >= 32 {
		return Errorf(ErrCrypto, "refusing to sign a nonce of %d bytes; the limit is 16 to 31", len(nonce))
	}
	return nil
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// nonceMark lets a repository recognise its own challenges, when another
// server hands one back in the hope of having it answered.
type nonceMark [sha256.Size]byte

const (
	nonceSize       = 20
	nonceRandomSize = 14
)

var errOwnNonce = &Error{Code: ErrDenied, Message: "the other server's challenge is one that this repository issued: the call has looped, or that server is trying to pose as the caller"}

func newNonceMark(repository string, key *handle.PrivateKey) nonceMark {
	return sha256.Sum256(append([]byte("DOP nonce\x00"+handle.Fold(repository)+"\x00"), key.Marshal()...))
}

func (m *nonceMark) newNonce() []byte { return m.complete(randomBytes(nonceRandomSize)) }

func (m *nonceMark) on(nonce []byte) bool {
	return len(nonce) == nonceSize && hmac.Equal(nonce, m.complete(nonce[:nonceRandomSize]))
}

func (m *nonceMark) complete(random []byte) []byte {
	mac := hmac.New(sha256.New, m[:])
	mac.Write(random)
	return mac.Sum(slices.Clone(random))[:nonceSize]
}
