package handle

import (
	"crypto"
	"crypto/hmac"
	"crypto/md5"
	"crypto/pbkdf2"
	"crypto/sha1"
	"fmt"
	"slices"

	"github.com/dorepo/dorepo/handle/internal/codec"
)

// ProofMethod is the first byte of a proof that one knows an HS_SECKEY.
type ProofMethod uint8

// The plain methods hash secret‖challenge‖secret.
const (
	ProofMD5        ProofMethod = 0x01
	ProofSHA1       ProofMethod = 0x02
	ProofSHA256     ProofMethod = 0x03
	ProofHMACSHA1   ProofMethod = 0x12
	ProofHMACSHA256 ProofMethod = 0x13
	ProofPBKDF2     ProofMethod = 0x22
)

// MaxRounds is the default limit on the PBKDF2 rounds that a peer may ask for.
const MaxRounds = 100_000

var proofHashes = map[ProofMethod]crypto.Hash{
	ProofMD5: crypto.MD5, ProofSHA1: crypto.SHA1, ProofSHA256: crypto.SHA256,
	ProofHMACSHA1: crypto.SHA1, ProofHMACSHA256: crypto.SHA256,
}

// ProveSecret answers a challenge with a secret key.
func ProveSecret(method ProofMethod, secret, challenge []byte) ([]byte, error) {
	if method != ProofPBKDF2 {
		mac, err := secretMAC(method, secret, challenge)
		return append([]byte{byte(method)}, mac...), err
	}
	const rounds, bits = 10_000, 160
	salt := randomBytes(16)
	key, err := deriveKey(secret, salt, rounds, bits, rounds)
	if err != nil {
		return nil, err
	}
	mac, err := secretMAC(ProofHMACSHA1, key, challenge)
	return PBKDF2Proof(salt, rounds, bits, mac), err
}

// PBKDF2Proof assembles a proof from parts that arrived separately.
func PBKDF2Proof(salt []byte, rounds, bits uint32, mac []byte) []byte {
	return codec.Str(codec.U32(codec.U32(codec.Str([]byte{byte(ProofPBKDF2)}, salt), rounds), bits), mac)
}

// VerifySecret checks a proof in any method, or protocol 2.0's bare MD5. It
// returns ErrSignature for a wrong one, and refuses more than maxRounds of PBKDF2.
func VerifySecret(secret, challenge, proof []byte, maxRounds int) error {
	if len(secret) == 0 {
		return ErrSignature // anyone could prove it
	}
	r := codec.NewReader(proof)
	method := ProofMD5
	if len(proof) != md5.Size {
		method = ProofMethod(r.U8())
	}
	var got []byte
	var err error
	if method == ProofPBKDF2 {
		if secret, err = deriveKey(secret, r.Bytes(), r.U32(), r.U32(), maxRounds); err != nil {
			return err
		}
		method, got = ProofHMACSHA1, r.Bytes()
	} else {
		got = r.Rest()
	}
	want, err := secretMAC(method, secret, challenge)
	if err == nil && !hmac.Equal(got, want) {
		return ErrSignature
	}
	return err
}

func secretMAC(method ProofMethod, secret, challenge []byte) ([]byte, error) {
	hash, known := proofHashes[method]
	if !known {
		return nil, fmt.Errorf("unknown secret-key proof method 0x%02x", uint8(method))
	}
	if method == ProofHMACSHA1 || method == ProofHMACSHA256 {
		h := hmac.New(hash.New, secret)
		h.Write(challenge)
		return h.Sum(nil), nil
	}
	h := hash.New()
	h.Write(slices.Concat(secret, challenge, secret))
	return h.Sum(nil), nil
}

// deriveKey is PBKDF2 as Java runs it: each byte of the secret is a character.
// A short derived key is refused, since a peer could guess it without the secret.
func deriveKey(secret, salt []byte, rounds, bits uint32, maxRounds int) ([]byte, error) {
	if rounds == 0 || int64(rounds) > int64(maxRounds) {
		return nil, fmt.Errorf("%d PBKDF2 rounds were asked for; the limit is %d", rounds, maxRounds)
	}
	if bits < 128 || bits > 512 {
		return nil, fmt.Errorf("a PBKDF2 key of %d bits was asked for; the limits are 128 and 512", bits)
	}
	password := make([]rune, len(secret))
	for i, b := range secret {
		password[i] = rune(b)
	}
	return pbkdf2.Key(sha1.New, string(password), salt, int(rounds), int(bits/8))
}
