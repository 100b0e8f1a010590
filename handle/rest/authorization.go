package rest

import (
	"crypto"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// authorization holds the parameters of the Handle scheme, under lower-case names.
type authorization map[string]string

const maxAuthorizationBytes = 16 << 10

var (
	parameter = regexp.MustCompile(`^[\s,]*([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s",]*))\s*(?:,[\s,]*|$)`)
	escaped   = regexp.MustCompile(`\\(.)`)
)

// authorizationOf returns nil if r has no Authorization header, or a Basic one.
func authorizationOf(r *http.Request) (authorization, error) {
	if _, _, isBasic := r.BasicAuth(); isBasic {
		return nil, nil
	}
	return parseAuthorization(r.Header.Get("Authorization"))
}

// parseAuthorization reads an Authorization header of the Handle scheme. No header gives nil.
func parseAuthorization(header string) (authorization, error) {
	if header == "" {
		return nil, nil
	}
	if len(header) > maxAuthorizationBytes {
		return nil, fmt.Errorf("%w: the Authorization header is over the limit of %d bytes", ErrLogin, maxAuthorizationBytes)
	}
	scheme, rest, _ := strings.Cut(strings.TrimSpace(header), " ")
	if !strings.EqualFold(scheme, "Handle") {
		return nil, fmt.Errorf("%w: the Authorization header is neither valid Basic nor Handle", ErrLogin)
	}
	params := authorization{}
	for rest != "" {
		match := parameter.FindStringSubmatch(rest)
		if match == nil {
			return nil, fmt.Errorf("%w: the Authorization header is not a list of name=value", ErrLogin)
		}
		params[handle.Fold(match[1])] = escaped.ReplaceAllString(match[2], "$1") + match[3]
		rest = rest[len(match[0]):]
	}
	return params, nil
}

// quote writes s as a header's quoted string, in printable ASCII.
func quote(s string) string {
	return strconv.Quote(strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, s))
}

// parseIdentity reads a percent-encoded INDEX:HANDLE.
func parseIdentity(s string) (handle.Ref, error) {
	if decoded, err := url.PathUnescape(s); err == nil {
		s = decoded
	}
	id, err := handle.ParseRef(s)
	if err != nil {
		return handle.Ref{}, fmt.Errorf("%w: the identity must be INDEX:HANDLE, percent-encoded", ErrLogin)
	}
	return id, nil
}

func (a authorization) hasProof() bool { return a["id"]+a["type"]+a["alg"]+a["signature"] != "" }

// answer is a proof over a session's nonce ‖ cnonce: a secretProof, or else a signature.
type answer struct {
	id          handle.Ref
	cnonce      []byte
	secretProof []byte
	hash        crypto.Hash
	signature   []byte
}

func (a authorization) answer() (out answer, err error) {
	if version := a["version"]; version != "" && version != "0" {
		return out, fmt.Errorf("%w: only version 0 of the Handle scheme is known", ErrLogin)
	}
	if out.id, err = parseIdentity(a["id"]); err != nil {
		return out, err
	}
	if out.cnonce, err = a.binary("cnonce"); err != nil {
		return out, err
	}
	if out.signature, err = a.binary("signature"); err != nil {
		return out, err
	}
	switch strings.ToUpper(a["type"]) {
	case handle.TypeSecretKey:
		out.secretProof, err = a.secretProof(out.signature)
	case handle.TypePublicKey:
		if out.hash, err = handle.ParseHash(a["alg"]); err != nil {
			err = fmt.Errorf("%w: the alg of a signature must be SHA1 or SHA256", ErrLogin)
		}
	default:
		err = fmt.Errorf("%w: the type must be %s or %s", ErrLogin, handle.TypePublicKey, handle.TypeSecretKey)
	}
	return out, err
}

var (
	punctuation  = strings.NewReplacer("-", "", "_", "", " ", "")
	proofMethods = map[string]handle.ProofMethod{
		"md5": handle.ProofMD5, "sha1": handle.ProofSHA1, "sha256": handle.ProofSHA256,
		"hmacsha1": handle.ProofHMACSHA1, "hmacsha256": handle.ProofHMACSHA256,
		"pbkdf2hmacsha1": handle.ProofPBKDF2, "pbkdf2withhmacsha1": handle.ProofPBKDF2,
	}
)

// secretProof puts a bare MAC into the form that the Handle protocol uses.
func (a authorization) secretProof(mac []byte) ([]byte, error) {
	method, known := proofMethods[punctuation.Replace(handle.Fold(a["alg"]))]
	if !known {
		return nil, fmt.Errorf("%w: the alg of a secret must be SHA1, SHA256, HMAC-SHA1, HMAC-SHA256 or PBKDF2-HMAC-SHA1", ErrLogin)
	}
	if method != handle.ProofPBKDF2 || a["salt"] == "" {
		return append([]byte{byte(method)}, mac...), nil
	}
	salt, err := a.binary("salt")
	if err != nil {
		return nil, err
	}
	rounds, badRounds := strconv.ParseUint(a["iterations"], 10, 32)
	bits, badBits := strconv.ParseUint(a["length"], 10, 32)
	if badRounds != nil || badBits != nil {
		return nil, fmt.Errorf("%w: iterations and length must be numbers", ErrLogin)
	}
	return handle.PBKDF2Proof(salt, uint32(rounds), uint32(bits), mac), nil
}

// A form that was not escaped turns + into a space.
var standardAlphabet = strings.NewReplacer("-", "+", " ", "+", "_", "/", "=", "")

func (a authorization) binary(name string) ([]byte, error) {
	const most = 2048 // a signature by the largest RSA key; a session keeps these
	data, err := base64.RawStdEncoding.DecodeString(standardAlphabet.Replace(a[name]))
	if err != nil || len(data) == 0 || len(data) > most {
		return nil, fmt.Errorf("%w: %s must be 1 to %d bytes, in base64", ErrLogin, name, most)
	}
	return data, nil
}
