package handle

import (
	"bytes"
	"crypto"
	"crypto/dsa" //nolint:staticcheck // deployed servers and administrators have DSA keys
	_ "crypto/md5"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha1"
	_ "crypto/sha256"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/dorepo/dorepo/handle/internal/codec"
)

// ErrSignature means that a signature or a secret-key proof is wrong.
var ErrSignature = errors.New("the signature does not match the key")

const (
	rsaPublicTag = "RSA_PUB_KEY"
	dsaPublicTag = "DSA_PUB_KEY"

	// Keys come from strangers, so the work of checking a signature is bounded.
	maxKeyBits = 8192
	maxDSAQ    = 512
)

// PublicKey is an RSA or a DSA key, the data of an HS_PUBKEY value.
type PublicKey struct {
	rsa *rsa.PublicKey
	dsa *dsa.PublicKey
}

// NewPublicKey wraps a *rsa.PublicKey or a *dsa.PublicKey, such as a certificate's.
func NewPublicKey(key crypto.PublicKey) (*PublicKey, error) {
	switch k := key.(type) {
	case *rsa.PublicKey:
		if k.N.Sign() <= 0 || k.N.BitLen() > maxKeyBits || k.E < 3 {
			return nil, fmt.Errorf("the RSA key is malformed, or over %d bits", maxKeyBits)
		}
		return &PublicKey{rsa: k}, nil
	case *dsa.PublicKey:
		inGroup := func(n *big.Int) bool { return n.Sign() > 0 && n.BitLen() > 1 && n.Cmp(k.P) < 0 }
		if k.P.BitLen() > maxKeyBits || k.Q.BitLen() > maxDSAQ || !inGroup(k.Q) || !inGroup(k.G) || !inGroup(k.Y) {
			return nil, fmt.Errorf("the DSA key is malformed, or over %d bits", maxKeyBits)
		}
		return &PublicKey{dsa: k}, nil
	}
	return nil, fmt.Errorf("handles use RSA or DSA keys, not %T", key)
}

// UnmarshalPublicKey decodes HS_PUBKEY data.
func UnmarshalPublicKey(data []byte) (*PublicKey, error) {
	r := codec.NewReader(data)
	tag, _ := r.Text(), r.U16()
	var key crypto.PublicKey
	switch tag {
	case rsaPublicTag:
		key = &rsa.PublicKey{E: exponent(r.Int()), N: r.Int()}
	case dsaPublicTag:
		key = &dsa.PublicKey{Parameters: dsa.Parameters{Q: r.Int(), P: r.Int(), G: r.Int()}, Y: r.Int()}
	default:
		return nil, errors.New("the data is not an RSA or DSA public key")
	}
	if err := r.Err(); err != nil {
		return nil, fmt.Errorf("read public key: %w", err)
	}
	return NewPublicKey(key)
}

// exponent returns 0, which no key accepts, for one that is too large.
func exponent(e *big.Int) int {
	if e.BitLen() > 31 {
		return 0
	}
	return int(e.Int64())
}

// Marshal encodes k as HS_PUBKEY data, which is also a public key file.
func (k *PublicKey) Marshal() []byte {
	if k.rsa != nil {
		b := codec.U16(codec.Str(nil, rsaPublicTag), 0)
		return codec.U32(codec.Ints(b, big.NewInt(int64(k.rsa.E)), k.rsa.N), 0)
	}
	return codec.Ints(codec.U16(codec.Str(nil, dsaPublicTag), 0), k.dsa.Q, k.dsa.P, k.dsa.G, k.dsa.Y)
}

// Crypto returns the *rsa.PublicKey or *dsa.PublicKey.
func (k *PublicKey) Crypto() crypto.PublicKey {
	if k.rsa != nil {
		return k.rsa
	}
	return k.dsa
}

// Algorithm returns "RSA" or "DSA".
func (k *PublicKey) Algorithm() string {
	if k.rsa != nil {
		return "RSA"
	}
	return "DSA"
}

// Equal reports whether k and other are the same key.
func (k *PublicKey) Equal(other *PublicKey) bool { return bytes.Equal(k.Marshal(), other.Marshal()) }

type dsaSignature struct{ R, S *big.Int }

// Verify checks a signature over data: PKCS#1 v1.5 for RSA, DER for DSA.
func (k *PublicKey) Verify(hash crypto.Hash, data, signature []byte) error {
	if k.rsa != nil {
		err := rsa.VerifyPKCS1v15(k.rsa, hash, k.digest(hash, data), signature)
		if errors.Is(err, rsa.ErrVerification) {
			return ErrSignature
		}
		return err
	}
	var sig dsaSignature
	if rest, err := asn1.Unmarshal(signature, &sig); err != nil || len(rest) > 0 || !dsa.Verify(k.dsa, k.digest(hash, data), sig.R, sig.S) {
		return ErrSignature
	}
	return nil
}

func (k *PublicKey) digest(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	sum := h.Sum(nil)
	if k.dsa != nil {
		return sum[:min(len(sum), k.dsa.Q.BitLen()/8)]
	}
	return sum
}

// PrivateKey is an RSA or a DSA key that signs.
type PrivateKey struct {
	public *PublicKey
	rsa    *rsa.PrivateKey
	dsa    *dsa.PrivateKey
}

// GenerateKey makes an RSA key; 2048 bits is usual.
func GenerateKey(bits int) (*PrivateKey, error) {
	key, err := rsa.GenerateKey(rand.Reader, bits)
	if err != nil {
		return nil, err
	}
	return NewPrivateKey(key)
}

// NewPrivateKey wraps a *rsa.PrivateKey or a *dsa.PrivateKey.
func NewPrivateKey(key crypto.PrivateKey) (*PrivateKey, error) {
	var k PrivateKey
	var err error
	switch key := key.(type) {
	case *rsa.PrivateKey:
		k.rsa = key
		if k.public, err = NewPublicKey(&key.PublicKey); err == nil {
			key.Precompute()
			err = key.Validate()
		}
	case *dsa.PrivateKey:
		k.dsa = key
		k.public, err = NewPublicKey(&key.PublicKey)
	default:
		err = fmt.Errorf("handles use RSA or DSA keys, not %T", key)
	}
	if err != nil {
		return nil, err
	}
	return &k, nil
}

// Public returns the key that verifies k's signatures.
func (k *PrivateKey) Public() *PublicKey { return k.public }

// Crypto returns the *rsa.PrivateKey or *dsa.PrivateKey.
func (k *PrivateKey) Crypto() crypto.PrivateKey {
	if k.rsa != nil {
		return k.rsa
	}
	return k.dsa
}

// Sign hashes and signs data.
func (k *PrivateKey) Sign(hash crypto.Hash, data []byte) ([]byte, error) {
	digest := k.public.digest(hash, data)
	if k.rsa != nil {
		return rsa.SignPKCS1v15(nil, k.rsa, hash, digest)
	}
	r, s, err := dsa.Sign(rand.Reader, k.dsa, digest)
	if err != nil {
		return nil, err
	}
	return asn1.Marshal(dsaSignature{r, s})
}

// ParseHash reads the name of a signature's hash, such as SHA1, SHA-256 or SHA256withRSA.
func ParseHash(name string) (crypto.Hash, error) {
	bare, _, _ := strings.Cut(Fold(name), "with")
	switch bare {
	case "md5":
		return crypto.MD5, nil
	case "sha1", "sha-1", "sha":
		return crypto.SHA1, nil
	case "sha256", "sha-256":
		return crypto.SHA256, nil
	}
	return 0, fmt.Errorf("unknown hash %.40q: use SHA-256, SHA1 or MD5", name)
}

// jwk is a public key as a JSON Web Key, with Handle.Net's extension for DSA.
type jwk struct {
	Type string  `json:"kty"`
	N    *jwkInt `json:"n,omitempty"`
	E    *jwkInt `json:"e,omitempty"`
	Y    *jwkInt `json:"y,omitempty"`
	P    *jwkInt `json:"p,omitempty"`
	Q    *jwkInt `json:"q,omitempty"`
	G    *jwkInt `json:"g,omitempty"`
}

type jwkInt big.Int

func (n *jwkInt) MarshalText() ([]byte, error) {
	return base64.RawURLEncoding.AppendEncode(nil, n.value().Bytes()), nil
}

func (n *jwkInt) UnmarshalText(text []byte) error {
	b, err := decodeBase64(string(text))
	n.value().SetBytes(b)
	return err
}

func (n *jwkInt) value() *big.Int {
	if n == nil {
		return new(big.Int)
	}
	return (*big.Int)(n)
}

func (k *PublicKey) jwk() jwk {
	if k.rsa != nil {
		return jwk{Type: "RSA", N: (*jwkInt)(k.rsa.N), E: (*jwkInt)(big.NewInt(int64(k.rsa.E)))}
	}
	return jwk{Type: "DSA", Y: (*jwkInt)(k.dsa.Y), P: (*jwkInt)(k.dsa.P), Q: (*jwkInt)(k.dsa.Q), G: (*jwkInt)(k.dsa.G)}
}

func (j jwk) bytes() ([]byte, error) {
	var raw crypto.PublicKey
	switch j.Type {
	case "RSA":
		raw = &rsa.PublicKey{N: j.N.value(), E: exponent(j.E.value())}
	case "DSA":
		raw = &dsa.PublicKey{Parameters: dsa.Parameters{P: j.P.value(), Q: j.Q.value(), G: j.G.value()}, Y: j.Y.value()}
	default:
		return nil, fmt.Errorf("kty %q must be RSA or DSA", j.Type)
	}
	key, err := NewPublicKey(raw)
	if err != nil {
		return nil, err
	}
	return key.Marshal(), nil
}
