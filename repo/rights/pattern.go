package rights

import (
	"errors"
	"slices"
	"strconv"
	"strings"
)

// The characters that are written as a backslash and a letter.
const controls, controlLetters = "\n\r\t", "nrt"

// pattern is the literal text around the wildcards of one alternative.
type pattern []string

// parsePattern reads escapes and wildcards; with percent, %XX too.
func parsePattern(text string, percent bool) pattern {
	if !strings.ContainsAny(text, `*\%`) {
		return pattern{text}
	}
	var parts pattern
	var part []byte
	for i := 0; i < len(text); i++ {
		c := text[i]
		switch {
		case c == '*':
			// Stars in a row match what one does. Two are kept, since "**" is not everything.
			if len(part) > 0 || len(parts) < 2 {
				parts, part = append(parts, string(part)), part[:0]
			}
			continue
		case c == '\\' && i+1 < len(text):
			i++
			c = text[i]
			if letter := strings.IndexByte(controlLetters, c); letter >= 0 {
				c = controls[letter]
			}
		case c == '%' && percent && i+2 < len(text):
			if decoded, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, i = byte(decoded), i+2
			}
		}
		part = append(part, c)
	}
	return append(parts, string(part))
}

func (p pattern) literal() bool { return len(p) == 1 }

func (p pattern) everything() bool { return len(p) == 2 && p[0] == "" && p[1] == "" }

// keyed returns the pattern for matching names that have been through key.
func (p pattern) keyed(key func(string) string) pattern {
	if name := key(p.sample()); name != p.sample() {
		return strings.Split(name, "\x00")
	}
	return p
}

// sample is a name that only this pattern, or a wider one, matches. No rule holds a NUL, so it can stand for the wildcards.
func (p pattern) sample() string { return strings.Join(p, "\x00") }

// matches never backtracks, so no pattern makes it slow.
func (p pattern) matches(s string) bool {
	if p.literal() {
		return p[0] == s
	}
	s, ok := strings.CutPrefix(s, p[0])
	for _, part := range p[1 : len(p)-1] {
		if !ok {
			return false
		}
		_, s, ok = strings.Cut(s, part)
	}
	return ok && strings.HasSuffix(s, p[len(p)-1])
}

// match is how well a field covers a name.
type match int

const (
	unmatched match = iota
	byWildcard
	byName
)

// field is a list of alternatives.
type field []pattern

// parseField reads a field of operations or identities; an empty one is a wildcard.
func parseField(text string, key func(string) string) (field, error) {
	if text == "" {
		text = "*"
	}
	var f field
	for _, alternative := range splitUnescaped(text, ',') {
		if alternative == "" {
			return nil, errors.New("a comma must have a name on each side, with no space")
		}
		f = append(f, parsePattern(alternative, false).keyed(key))
	}
	return f, nil
}

func (f field) everything() bool { return slices.ContainsFunc(f, pattern.everything) }

// match also looks into those of lists that the field names.
func (f field) match(name string, lists map[string]*list) match {
	best := unmatched
	for _, p := range f {
		switch {
		case !p.literal():
			if best == unmatched && p.matches(name) {
				best = byWildcard
			}
		case p[0] == name:
			return byName
		case len(lists) > 0:
			best = max(best, lists[p[0]].match(name))
		}
	}
	return best
}

// wildcards returns the alternatives that are no names.
func (f field) wildcards() field { return slices.DeleteFunc(slices.Clone(f), pattern.literal) }
