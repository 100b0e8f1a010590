package dop

import (
	"bytes"
	"context"
	"crypto"
	"crypto/dsa" //nolint:staticcheck // deployed identities have DSA keys
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"math/big"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/dorepo/dorepo/handle"
)

// Certificate is an X.509 certificate by which Issuer lends all its rights to Subject.
type Certificate struct {
	Subject, Issuer     string // handles
	NotBefore, NotAfter time.Time
	Raw                 []byte // DER

	issuerIndex uint32 // of the one key that may have signed, or 0 for any
	parsed      *x509.Certificate
}

var (
	oidUID           = asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 1}
	oidCommonName    = asn1.ObjectIdentifier{2, 5, 4, 3}
	oidOrganization  = asn1.ObjectIdentifier{2, 5, 4, 10}
	oidDSA           = asn1.ObjectIdentifier{1, 2, 840, 10040, 4, 1}
	oidSHA256WithRSA = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 11}
	oidSHA256WithDSA = asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 3, 2}
)

// Package x509 refuses to check most of these itself.
var certificateHashes = map[x509.SignatureAlgorithm]crypto.Hash{
	x509.SHA1WithRSA: crypto.SHA1, x509.DSAWithSHA1: crypto.SHA1,
	x509.SHA256WithRSA: crypto.SHA256, x509.DSAWithSHA256: crypto.SHA256,
}

// ParseCertificate reads a certificate in DER or PEM. It verifies nothing.
func ParseCertificate(data []byte) (*Certificate, error) {
	parsed, err := x509.ParseCertificate(data)
	if err != nil {
		// Editors add byte-order marks, and some save UTF-16.
		text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
		if block, _ := pem.Decode(bytes.TrimSpace(text)); block != nil {
			parsed, err = x509.ParseCertificate(block.Bytes)
		}
	}
	if err != nil {
		return nil, Errorf(ErrCrypto, "not an X.509 certificate: %w", err)
	}
	subject, issuer := nameIn(parsed.Subject), nameIn(parsed.Issuer)
	if handle.CheckName(subject.Handle) != nil || handle.CheckName(issuer.Handle) != nil {
		return nil, Errorf(ErrCrypto, "the certificate's subject and issuer must each have a handle as their UID, CN or O")
	}
	return &Certificate{subject.Handle, issuer.Handle, parsed.NotBefore, parsed.NotAfter, parsed.Raw, issuer.Index, parsed}, nil
}

// nameIn finds the identity, written HANDLE or INDEX:HANDLE, in a distinguished name.
func nameIn(name pkix.Name) handle.Ref {
	for _, wanted := range []asn1.ObjectIdentifier{oidUID, oidCommonName, oidOrganization} {
		for _, attribute := range name.Names {
			if text, ok := attribute.Value.(string); ok && attribute.Type.Equal(wanted) {
				digits, rest, _ := strings.Cut(text, ":")
				if index, err := strconv.ParseUint(digits, 10, 32); err == nil {
					return handle.Ref{Handle: rest, Index: uint32(index)}
				}
				return handle.Ref{Handle: text}
			}
		}
	}
	return handle.Ref{}
}

// Verify checks that c is for subject, is valid at now, and was signed by a key
// of its issuer's handle. A refusal is an [ErrCrypto] that says why.
func (c *Certificate) Verify(ctx context.Context, directory Directory, names handle.Case, subject string, now time.Time) error {
	hash, known := certificateHashes[c.parsed.SignatureAlgorithm]
	switch {
	case !names.Equal(c.Subject, subject):
		return Errorf(ErrCrypto, "the certificate is for %q, not %q", c.Subject, subject)
	case now.After(c.NotAfter):
		return Errorf(ErrCrypto, "the certificate expired at %s", c.NotAfter.Format(time.RFC3339))
	case now.Before(c.NotBefore):
		return Errorf(ErrCrypto, "the certificate is not valid before %s", c.NotBefore.Format(time.RFC3339))
	case !known:
		return Errorf(ErrCrypto, "the certificate is signed with %v; use RSA or DSA with SHA-256 or SHA-1", c.parsed.SignatureAlgorithm)
	}
	keys, err := directory.PublicKeys(ctx, c.Issuer)
	if err != nil && !errors.Is(err, handle.ErrNotFound) {
		return Errorf(ErrCannotLocate, "look up the keys of the certificate's issuer, %q: %w", c.Issuer, err)
	}
	for index, key := range keys {
		if (c.issuerIndex == 0 || c.issuerIndex == index) && key.Verify(hash, c.parsed.RawTBSCertificate, c.parsed.Signature) == nil {
			return nil
		}
	}
	return Errorf(ErrCrypto, "the certificate was not signed by a key of its issuer, %q", c.Issuer)
}

// Delegation describes a certificate to issue.
type Delegation struct {
	Subject, Issuer     string
	NotBefore, NotAfter time.Time
}

// IssueCertificate signs d with a key of its issuer, and returns the certificate in DER.
func IssueCertificate(d Delegation, issuerKey *handle.PrivateKey) ([]byte, error) {
	if err := errors.Join(handle.CheckName(d.Subject), handle.CheckName(d.Issuer)); err != nil {
		return nil, err
	}
	if !d.NotBefore.Before(d.NotAfter) {
		return nil, errors.New("a certificate's validity must end after it begins")
	}
	// Verifiers go by the subject's handle. X.509 wants some key, so the issuer's stands in.
	subjectKey, err := marshalPublicKey(issuerKey.Public())
	if err != nil {
		return nil, err
	}
	algorithm := pkix.AlgorithmIdentifier{Algorithm: oidSHA256WithRSA, Parameters: asn1.NullRawValue}
	if issuerKey.Public().Algorithm() == "DSA" {
		algorithm = pkix.AlgorithmIdentifier{Algorithm: oidSHA256WithDSA}
	}

	// Written by hand, because package x509 cannot sign with DSA.
	type validity struct{ NotBefore, NotAfter time.Time }
	body, err := asn1.Marshal(struct {
		Version   int `asn1:"explicit,tag:0"`
		Serial    *big.Int
		Algorithm pkix.AlgorithmIdentifier
		Issuer    pkix.RDNSequence
		Validity  validity
		Subject   pkix.RDNSequence
		Key       asn1.RawValue
	}{
		2, new(big.Int).SetBytes(randomBytes(16)), algorithm, distinguishedName(d.Issuer),
		validity{d.NotBefore.UTC(), d.NotAfter.UTC()}, distinguishedName(d.Subject), asn1.RawValue{FullBytes: subjectKey},
	})
	if err != nil {
		return nil, err
	}
	signature, err := issuerKey.Sign(crypto.SHA256, body)
	if err != nil {
		return nil, err
	}
	return asn1.Marshal(struct {
		Body      asn1.RawValue
		Algorithm pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}{asn1.RawValue{FullBytes: body}, algorithm, bitString(signature)})
}

func distinguishedName(id string) pkix.RDNSequence {
	if digits, _, _ := strings.Cut(id, ":"); strings.Trim(digits, "0123456789") == "" {
		id = "0:" + id // or its start would be read as an index
	}
	return pkix.RDNSequence{{{Type: oidUID, Value: asn1.RawValue{Tag: asn1.TagUTF8String, Bytes: []byte(id)}}}}
}

func marshalPublicKey(key *handle.PublicKey) ([]byte, error) {
	if k, ok := key.Crypto().(*dsa.PublicKey); ok {
		return newPublicKeyInfo(oidDSA, der(k.Parameters), der(k.Y)), nil
	}
	return x509.MarshalPKIXPublicKey(key.Crypto())
}
