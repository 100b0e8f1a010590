// Package handle holds the Handle System's names, values and keys. It does no I/O.
package handle

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"
)

// MaxNameBytes is the longest handle that deployed software accepts.
const MaxNameBytes = 2048

// RootPrefix is the prefix of the handles that describe prefixes.
const RootPrefix = "0.NA"

// Case says how a service compares handles. It is fixed when the service is created.
type Case bool

// A prefix matches without ASCII case in both modes.
const (
	CaseInsensitive Case = false
	CaseSensitive   Case = true
)

// Key returns the form of name under which equal handles are the same string.
func (c Case) Key(name string) string {
	prefix, suffix, found := strings.Cut(name, "/")
	if c == CaseInsensitive || !found || equalFold(prefix, RootPrefix) {
		return Fold(name)
	}
	return Fold(prefix) + "/" + suffix
}

// Equal reports whether a and b are the same handle.
func (c Case) Equal(a, b string) bool { return a == b || c.Key(a) == c.Key(b) }

// Fold lowers the ASCII letters of s and leaves every other byte alone.
func Fold(s string) string {
	for i := range len(s) {
		if 'A' <= s[i] && s[i] <= 'Z' {
			folded := []byte(s)
			for ; i < len(folded); i++ {
				if 'A' <= folded[i] && folded[i] <= 'Z' {
					folded[i] += 'a' - 'A'
				}
			}
			return string(folded)
		}
	}
	return s
}

// Prefix returns what precedes the first slash of name, or all of it.
func Prefix(name string) string {
	prefix, _, _ := strings.Cut(name, "/")
	return prefix
}

// CheckName says why name cannot be a handle, if it cannot.
func CheckName(name string) error {
	prefix, suffix, _ := strings.Cut(name, "/")
	switch {
	case len(name) > MaxNameBytes:
		return fmt.Errorf("the handle has %d bytes; the limit is %d", len(name), MaxNameBytes)
	case !utf8.ValidString(name) || strings.ContainsRune(name, 0):
		return errors.New("a handle must be valid UTF-8 without NUL")
	case prefix == "" || suffix == "":
		return fmt.Errorf("%q is not a handle: it must have the form PREFIX/SUFFIX", name)
	}
	return nil
}

// PrefixHandle returns 0.NA/prefix, the handle that describes a bare prefix.
func PrefixHandle(prefix string) string { return RootPrefix + "/" + prefix }

// CutPrefixHandle returns the bare prefix that 0.NA/prefix describes. Any other
// name comes back unchanged, with false.
func CutPrefixHandle(name string) (prefix string, found bool) {
	if first, rest, ok := strings.Cut(name, "/"); ok && equalFold(first, RootPrefix) {
		return rest, true
	}
	return name, false
}

// ParseName reads a handle as people write it: bare, after hdl:, info:hdl/ or
// doi:, or as a proxy's URL. Only a URL is percent-decoded.
func ParseName(s string) (string, error) {
	name := strings.TrimSpace(s)
	folded := Fold(name)
	if strings.HasPrefix(folded, "http://") || strings.HasPrefix(folded, "https://") {
		u, err := url.Parse(name)
		if err != nil {
			return "", fmt.Errorf("%q is not a handle's URL: %w", s, errors.Unwrap(err))
		}
		name = strings.TrimPrefix(strings.TrimPrefix(u.Path, "/"), "api/handles/")
		folded = Fold(name)
	}
	for _, scheme := range []string{"hdl://", "hdl:", "info:hdl/", "doi:"} {
		if strings.HasPrefix(folded, scheme) {
			name = name[len(scheme):]
			break
		}
	}
	if err := CheckName(name); err != nil {
		return "", err
	}
	return name, nil
}

// PathEscape writes name for the path of a URL. Slashes stay readable, unless
// a browser would then rewrite the path (empty, "." and ".." segments).
func PathEscape(name string) string {
	segments := strings.Split(name, "/")
	separator := "/"
	for i, segment := range segments {
		if segment == "" || segment == "." || segment == ".." {
			separator = "%2F"
		}
		segments[i] = strings.ReplaceAll(url.QueryEscape(segment), "+", "%20")
	}
	return strings.Join(segments, separator)
}

// equalFold is Fold(a) == Fold(b) without allocation.
func equalFold(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if lower := a[i] | 0x20; a[i] != b[i] && (lower != b[i]|0x20 || lower < 'a' || lower > 'z') {
			return false
		}
	}
	return true
}
