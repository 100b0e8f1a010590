// Package handle holds the Handle System's names, values and keys. It does no I/O.
package handle

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// MaxNameBytes is the longest handle that deployed software accepts.
const MaxNameBytes = 2048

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
	if c == CaseInsensitive || !found || strings.EqualFold(prefix, "0.NA") {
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
