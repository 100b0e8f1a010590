package handle

import (
	"bytes"
	"crypto"
	"crypto/aes"
	"crypto/dsa" //nolint:staticcheck // deployed servers and administrators have DSA keys
	"crypto/pbkdf2"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"math/big"
	"strings"

	"github.com/dorepo/dorepo/handle/internal/codec"
	"github.com/dorepo/dorepo/handle/internal/padded"
)

// pemBlocks returns the blocks of a file that may have been indented or saved
// by any editor, or nil if it is not PEM.
func pemBlocks(file []byte) (blocks []*pem.Block) {
	var text []byte
	for line := range bytes.FieldsFuncSeq(codec.UTF8(file), func(r rune) bool { return r == '\n' || r == '\r' }) {
		text = append(append(text, bytes.TrimSpace(line)...), '\n')
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	return blocks
}

func parsePublicPEM(blocks []*pem.Block) (*PublicKey, error) {
	for _, block := range blocks {
		var key crypto.PublicKey
		var err error
		switch block.Type {
		case "PUBLIC KEY":
			key, err = x509.ParsePKIXPublicKey(block.Bytes)
		case "RSA PUBLIC KEY":
			key, err = x509.ParsePKCS1PublicKey(block.Bytes)
		case "CERTIFICATE":
			var cert *x509.Certificate
			if cert, err = x509.ParseCertificate(block.Bytes); err == nil {
				key = cert.PublicKey
			}
		default:
			continue
		}
		if err != nil {
			return nil, err
		}
		return NewPublicKey(key)
	}
	return nil, errors.New("the PEM file holds no public key or certificate")
}

func parsePrivatePEM(blocks []*pem.Block, passphrase []byte) (*PrivateKey, error) {
	for _, block := range blocks {
		if !strings.HasSuffix(block.Type, "PRIVATE KEY") {
			continue
		}
		var der []byte
		var err error
		switch {
		case block.Type == "ENCRYPTED PRIVATE KEY":
			if der, err = decryptPKCS8(block.Bytes, passphrase); err != nil {
				return nil, err
			}
		case block.Headers["DEK-Info"] != "":
			if der, err = x509.DecryptPEMBlock(block, passphrase); err != nil { //nolint:staticcheck // such files exist
				return nil, ErrPassphrase
			}
		default:
			return parsePrivateDER(block.Type, block.Bytes)
		}
		if rest, err := asn1.Unmarshal(der, new(asn1.RawValue)); err != nil || len(rest) > 0 {
			return nil, ErrPassphrase // the padding was right by chance
		}
		return parsePrivateDER(block.Type, der)
	}
	return nil, errors.New("the PEM file holds no private key")
}

func parsePrivateDER(kind string, der []byte) (*PrivateKey, error) {
	var key crypto.PrivateKey
	var err error
	switch kind {
	case "RSA PRIVATE KEY":
		key, err = x509.ParsePKCS1PrivateKey(der)
	case "DSA PRIVATE KEY":
		var k struct {
			Version       int
			P, Q, G, Y, X *big.Int
		}
		if _, err = asn1.Unmarshal(der, &k); err == nil {
			return completeDSA(dsa.Parameters{P: k.P, Q: k.Q, G: k.G}, k.X)
		}
	case "PRIVATE KEY", "ENCRYPTED PRIVATE KEY":
		var k struct {
			Version   int
			Algorithm pkix.AlgorithmIdentifier
			Key       []byte
		}
		var params dsa.Parameters
		var x *big.Int
		if decodeDER(der, &k) && k.Algorithm.Algorithm.String() == oidDSA && decodeDER(k.Algorithm.Parameters.FullBytes, &params) && decodeDER(k.Key, &x) {
			return completeDSA(params, x)
		}
		key, err = x509.ParsePKCS8PrivateKey(der)
	default:
		err = errors.New("handles use RSA or DSA keys in PKCS#1 or PKCS#8, not " + kind)
	}
	if err != nil {
		return nil, err
	}
	return NewPrivateKey(key)
}

func decodeDER[T any](der []byte, into *T) bool {
	_, err := asn1.Unmarshal(der, into)
	return err == nil
}

const (
	oidDSA    = "1.2.840.10040.4.1"
	oidPBKDF2 = "1.2.840.113549.1.5.12"
)

var (
	pkcs8Hashes   = map[string]crypto.Hash{"": crypto.SHA1, "1.2.840.113549.2.7": crypto.SHA1, "1.2.840.113549.2.9": crypto.SHA256}
	pkcs8AESBytes = map[string]int{"2.16.840.1.101.3.4.1.2": 16, "2.16.840.1.101.3.4.1.22": 24, "2.16.840.1.101.3.4.1.42": 32}

	errPKCS8Scheme = errors.New("the PEM key is not encrypted with PBKDF2 and AES-CBC; convert it with: openssl pkcs8 -topk8 -v2 aes-256-cbc")
)

// decryptPKCS8 opens the PBES2 form that OpenSSL writes.
func decryptPKCS8(der, passphrase []byte) ([]byte, error) {
	var file struct {
		Scheme pkix.AlgorithmIdentifier
		Sealed []byte
	}
	var scheme struct{ Derivation, Cipher pkix.AlgorithmIdentifier }
	var kdf struct {
		Salt   []byte
		Rounds int
		Length int                      `asn1:"optional"`
		Hash   pkix.AlgorithmIdentifier `asn1:"optional"`
	}
	var iv []byte
	if !decodeDER(der, &file) || !decodeDER(file.Scheme.Parameters.FullBytes, &scheme) || scheme.Derivation.Algorithm.String() != oidPBKDF2 ||
		!decodeDER(scheme.Derivation.Parameters.FullBytes, &kdf) || !decodeDER(scheme.Cipher.Parameters.FullBytes, &iv) {
		return nil, errPKCS8Scheme
	}
	hash, size := pkcs8Hashes[kdf.Hash.Algorithm.String()], pkcs8AESBytes[scheme.Cipher.Algorithm.String()]
	if hash == 0 || size == 0 || kdf.Rounds > maxFileRounds {
		return nil, errPKCS8Scheme
	}
	key, err := pbkdf2.Key(hash.New, string(passphrase), kdf.Salt, kdf.Rounds, size)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	plain, err := padded.Decrypt(block, iv, file.Sealed)
	if err != nil {
		return nil, ErrPassphrase
	}
	return plain, nil
}
