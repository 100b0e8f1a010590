package dop

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// Sizes of the Diffie-Hellman groups that are accepted unless options say otherwise.
const (
	defaultMinDHBits = 512
	defaultMaxDHBits = 8192
)

var oidDiffieHellman = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 3, 1}

// publicKeyInfo is X.509's SubjectPublicKeyInfo, which package x509 writes for neither DH nor DSA.
type publicKeyInfo struct {
	Algorithm pkix.AlgorithmIdentifier
	Key       asn1.BitString
}

type dhParameters struct {
	P, G         *big.Int
	ExponentBits int `asn1:"optional"`
}

// der encodes one of this package's own structures, which cannot fail.
func der[T any](value T) []byte {
	data, err := asn1.Marshal(value)
	if err != nil {
		panic(err)
	}
	return data
}

func bitString(data []byte) asn1.BitString {
	return asn1.BitString{Bytes: data, BitLength: 8 * len(data)}
}

func newPublicKeyInfo(algorithm asn1.ObjectIdentifier, parameters, key []byte) []byte {
	return der(publicKeyInfo{pkix.AlgorithmIdentifier{Algorithm: algorithm, Parameters: asn1.RawValue{FullBytes: parameters}}, bitString(key)})
}

// addDHKey adds the public half of key to an authentication request or response.
func addDHKey(p *Pairs, key *handle.DHKey) {
	p.Add("public_key_alg", "DH")
	p.AddBytes("public_key", newPublicKeyInfo(oidDiffieHellman, der(dhParameters{P: key.Group.P, G: key.Group.G}), der(key.Y)))
}

// parseDHKey returns the group and public value that the peer sent, both unchecked.
func parseDHKey(p Pairs) (group handle.DHGroup, y *big.Int, err error) {
	if algorithm := p.Get("public_key_alg"); algorithm != "" && !strings.EqualFold(algorithm, "DH") {
		return group, nil, Errorf(ErrCrypto, "unknown key exchange %.20q; only DH is known", algorithm)
	}
	var info publicKeyInfo
	var parameters dhParameters
	data, err := p.Bytes("public_key")
	if err == nil {
		_, err = asn1.Unmarshal(data, &info)
	}
	if err == nil {
		_, err = asn1.Unmarshal(info.Algorithm.Parameters.FullBytes, &parameters)
	}
	if err == nil {
		_, err = asn1.Unmarshal(info.Key.RightAlign(), &y)
	}
	if err != nil || !info.Algorithm.Algorithm.Equal(oidDiffieHellman) {
		return group, nil, Errorf(ErrCrypto, "public_key is not a Diffie-Hellman key in X.509 form")
	}
	return handle.DHGroup{P: parameters.P, G: parameters.G}, y, nil
}

// acceptKeyExchange is the server's half: it answers in the client's group.
func acceptKeyExchange(request Pairs, options *Options, minor int) (Pairs, *chunkCipher, error) {
	group, y, err := parseDHKey(request)
	if err != nil {
		return nil, nil, err
	}
	if err := group.Check(options.MinDHBits, options.MaxDHBits); err != nil {
		return nil, nil, Errorf(ErrCrypto, "%w", err)
	}
	key := group.GenerateKey()
	secret, err := key.Secret(y)
	if err != nil {
		return nil, nil, Errorf(ErrCrypto, "%w", err)
	}
	answer := options.Cipher.pairs(minor)
	addDHKey(&answer, key)
	cipher, err := newChunkCipher(answer, secret, minor)
	return answer, cipher, err
}

// finishKeyExchange is the client's half.
func finishKeyExchange(key *handle.DHKey, answer Pairs, minor int) (*chunkCipher, error) {
	group, y, err := parseDHKey(answer)
	if err != nil {
		return nil, err
	}
	if group.P.Cmp(key.Group.P) != 0 {
		return nil, Errorf(ErrCrypto, "the server answered in another Diffie-Hellman group")
	}
	secret, err := key.Secret(y)
	if err != nil {
		return nil, Errorf(ErrCrypto, "%w", err)
	}
	return newChunkCipher(answer, secret, minor)
}
