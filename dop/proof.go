package dop

import (
	"context"
	"crypto"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// Directory vouches for identities. A resolver.Resolver is one. Both methods
// return [handle.ErrNotFound] for an identity that does not exist.
type Directory interface {
	// PublicKeys returns the handle's HS_PUBKEY values by index, from certified resolution.
	PublicKeys(ctx context.Context, name string) (map[uint32]*handle.PublicKey, error)
	// VerifySecret returns [handle.ErrSignature] unless proof shows knowledge of
	// an HS_SECKEY of id. Index 0 stands for any.
	VerifySecret(ctx context.Context, id handle.Ref, nonce, digest, proof []byte) error
}

// maxCertificates is how many a caller may present.
const maxCertificates = 32

// proof is a parsed authentication response, with the nonce that it answers.
type proof struct {
	secret       bool // hsseckey rather than hspubkey
	hash         crypto.Hash
	nonce        []byte
	clientNonce  []byte
	response     []byte
	certificates []*Certificate
}

func parseProof(answer Message, nonce []byte, minor int) (*proof, error) {
	if strings.EqualFold(answer.Get("status"), "error") {
		return nil, errors.New("the challenge was declined")
	}
	p := &proof{nonce: nonce, hash: crypto.SHA1}
	var err error
	if p.response, err = answer.Bytes("auth_response"); err != nil || len(p.response) == 0 {
		return nil, errors.New("auth_response is missing, or not hexadecimal")
	}
	switch kind := strings.ToLower(answer.Get("auth_type")); kind {
	case "", "hspubkey":
		if name := answer.Get("auth_alg"); strings.EqualFold(name, "MD5withRSA") {
			p.hash = crypto.MD5
		} else if name != "" {
			p.hash, err = handle.ParseHash(name)
		}
	case "hsseckey":
		err = p.readSecret(answer, minor)
	default:
		err = errors.New("auth_type must be hspubkey or hsseckey")
	}
	if err != nil {
		return nil, err
	}
	return p, p.readCertificates(answer)
}

func (p *proof) readSecret(answer Message, minor int) (err error) {
	p.secret = true
	if minor < 4 && len(p.response) == crypto.MD5.Size() {
		p.hash = crypto.MD5 // these clients send MD5 whatever they say
	} else if said, _ := legacyHash(answer.Get("digest_alg")); said != crypto.SHA1 || len(p.response) != crypto.SHA1.Size() {
		return errors.New("the digest is not sha1, which the challenge asked for")
	}
	if p.clientNonce, err = answer.Bytes("client_nonce"); err != nil || len(p.clientNonce) > 64 {
		return errors.New("client_nonce must be at most 64 bytes, in hexadecimal")
	}
	return nil
}

// readCertificates skips what does not parse, as it would skip what does not verify.
func (p *proof) readCertificates(answer Message) error {
	count, err := answer.Int("numcreds", 0)
	if err != nil || count > maxCertificates {
		return errors.New("numcreds must be a number up to the limit of " + strconv.Itoa(maxCertificates))
	}
	for i := range count {
		data, _ := answer.Bytes("cred" + strconv.FormatInt(i, 10))
		if certificate, err := ParseCertificate(data); err == nil {
			p.certificates = append(p.certificates, certificate)
		}
	}
	return nil
}

func (p *proof) signedBy(keys ...*handle.PublicKey) bool {
	return slices.ContainsFunc(keys, func(key *handle.PublicKey) bool {
		return key.Verify(p.hash, p.nonce, p.response) == nil
	})
}

// verify reports whether p proves id. An error means that the directory could not say.
func (p *proof) verify(ctx context.Context, directory Directory, id string) (valid bool, err error) {
	if p.secret {
		signed := append([]byte{byte(proofMethod(p.hash))}, p.response...)
		err = directory.VerifySecret(ctx, handle.Ref{Handle: id}, p.nonce, p.clientNonce, signed)
		valid = err == nil
	} else {
		var keys map[uint32]*handle.PublicKey
		keys, err = directory.PublicKeys(ctx, id)
		valid = err == nil && p.signedBy(slices.Collect(maps.Values(keys))...)
	}
	if errors.Is(err, handle.ErrNotFound) || errors.Is(err, handle.ErrSignature) {
		err = nil
	}
	return valid, err
}
