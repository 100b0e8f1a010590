package web

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"hash"
	"hash/adler32"
	"hash/crc32"
	"io"
	"net/http"
	"regexp"
	"strings"
)

// algorithms are named in lower case, without hyphens.
var algorithms = map[string]func() hash.Hash{
	"md5": md5.New, "sha1": sha1.New, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New,
	"adler32": func() hash.Hash { return adler32.New() },
	"crc32":   func() hash.Hash { return crc32.NewIEEE() },
	"crc32c":  func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) },
}

var algorithmAliases = map[string]string{"sha": "sha1", "adler": "adler32"}

// Fields are known by the shape of their names, since each storage service has
// its own. Proxies add fingerprints such as X-SSL-Client-SHA1, which must not match.
var (
	// checksumList holds ALGORITHM=VALUE, or several: Content-Digest, Digest, Upload-Checksum.
	checksumList = regexp.MustCompile(`(?i)^(?:(?:content-|repr-|unencoded-)?digest|(?:.*-)?checksum|x-goog-hash)$`)
	// checksumValue names its algorithm: Content-MD5, X-Checksum-SHA256, X-Amz-Checksum-CRC32.
	checksumValue = regexp.MustCompile(`(?i)^(?:.*-)?(?:content|checksum)-((?:md|sha|crc|adler|blake|xxh)[a-z]*-?\d.*)$`)
)

func declaresChecksum(field string) bool {
	return checksumList.MatchString(field) || checksumValue.MatchString(field)
}

// checksum is what a sender says of its bytes.
type checksum struct {
	field, algorithm string
	sum              []byte
}

func declaredChecksums(header http.Header) (declared []checksum, err error) {
	for field, lines := range header {
		if !declaresChecksum(field) {
			continue
		}
		for item := range strings.SplitSeq(strings.Join(lines, ","), ",") {
			// Amazon's clients have words for "no checksum".
			if item = strings.TrimSpace(item); item == "" || item == "UNSIGNED-PAYLOAD" {
				continue
			}
			one, err := parseChecksum(field, item)
			if err != nil {
				return nil, err
			}
			declared = append(declared, one)
		}
	}
	return declared, nil
}

// parseChecksum takes hexadecimal too, since that is what md5sum prints, and its length tells it apart.
func parseChecksum(field, item string) (checksum, error) {
	var name, value string
	if named := checksumValue.FindStringSubmatch(field); named != nil {
		name, value = named[1], item
	} else if at := strings.IndexAny(item, "=: "); at > 0 {
		name, value = item[:at], item[at+1:]
	} else {
		return checksum{}, badRequest("%.60s must have the form ALGORITHM=VALUE", field)
	}
	algorithm := strings.ReplaceAll(strings.ToLower(name), "-", "")
	if alias, found := algorithmAliases[algorithm]; found {
		algorithm = alias
	}
	newHash, known := algorithms[algorithm]
	if !known {
		return checksum{}, badRequest("the %.40q of %.60s cannot be checked here; send sha-256, sha-512, sha-1, md5 or crc32c", name, field)
	}
	value, _, _ = strings.Cut(value, ";")
	value = strings.Trim(value, `:" =`)
	for _, decode := range []func(string) ([]byte, error){hex.DecodeString, base64.RawStdEncoding.DecodeString, base64.RawURLEncoding.DecodeString} {
		if sum, err := decode(value); err == nil && len(sum) == newHash().Size() {
			return checksum{field, algorithm, sum}, nil
		}
	}
	return checksum{}, badRequest("%.60s does not hold a %s checksum in base64 or hexadecimal", field, name)
}

// checkedReader fails, in place of ending, unless its bytes have every checksum that was declared for them.
type checkedReader struct {
	from     io.Reader
	what     string
	declared []checksum
	hashes   map[string]hash.Hash
	// late, if set, returns the checksums that followed the bytes.
	late    func() ([]checksum, error)
	failure error
}

func newCheckedReader(from io.Reader, what string, header http.Header) *checkedReader {
	r := &checkedReader{from: from, what: what, hashes: map[string]hash.Hash{}}
	r.declared, r.failure = declaredChecksums(header)
	for _, declared := range r.declared {
		r.hashes[declared.algorithm] = algorithms[declared.algorithm]()
	}
	return r
}

func (r *checkedReader) Read(p []byte) (int, error) {
	if r.failure != nil {
		return 0, r.failure
	}
	n, err := r.from.Read(p)
	for _, sum := range r.hashes {
		sum.Write(p[:n])
	}
	if err == io.EOF {
		if r.failure = r.verify(); r.failure != nil {
			return 0, r.failure // without the last bytes, or a reader that has its fill would drop the error
		}
		r.failure = io.EOF
	}
	return n, err
}

func (r *checkedReader) verify() error {
	if r.late != nil {
		late, err := r.late()
		if err != nil {
			return err
		}
		r.declared = append(r.declared, late...)
	}
	for _, declared := range r.declared {
		if sum := r.hashes[declared.algorithm]; sum == nil {
			return badRequest("the trailer %.60s cannot be checked unless the header Trailer announces it", declared.field)
		} else if !bytes.Equal(sum.Sum(nil), declared.sum) {
			return badRequest("%s does not match the %s of its %.60s", r.what, declared.algorithm, declared.field)
		}
	}
	return nil
}

// withCheckedBody returns the request with a body that is held to the checksums in its header and its trailer.
func withCheckedBody(r *http.Request) *http.Request {
	body := newCheckedReader(r.Body, "the body", r.Header)
	var announced []string
	for field := range r.Trailer {
		if declaresChecksum(field) {
			announced = append(announced, field)
		}
	}
	if announced != nil { // the algorithm may be named only once the bytes have gone by
		for name, newHash := range algorithms {
			body.hashes[name] = newHash()
		}
	}
	body.late = func() ([]checksum, error) {
		for _, field := range announced {
			if r.Trailer.Get(field) == "" {
				return nil, badRequest("the trailer %.60s was announced, but did not arrive; a proxy may have dropped it", field)
			}
		}
		return declaredChecksums(r.Trailer)
	}
	checked := new(*r)
	checked.Body = struct {
		io.Reader
		io.Closer
	}{body, r.Body}
	return checked
}
