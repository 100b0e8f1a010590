// Package rights is the language of the rule elements: it parses, evaluates
// and edits them. It does no I/O; docs/rules.md describes the language.
package rights

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	textunicode "golang.org/x/text/encoding/unicode"

	"github.com/dorepo/dorepo/handle"
)

// The elements that hold rules. All but the first count only on the repository's own object.
const (
	ObjectElement     = "internal.rights"
	DefaultElement    = "internal.default_rights"
	ListsElement      = "internal.defined_rights"
	ForwardingElement = "internal.forwarding"
)

// Check says why data cannot be stored as the element of that name, if it
// cannot, and on which line. Elements that hold no rules always pass.
func Check(name string, data []byte) (err error) {
	switch name {
	case ObjectElement, DefaultElement:
		_, err = Parse(data, handle.CaseInsensitive)
	case ListsElement:
		_, err = ParseLists(data, handle.CaseInsensitive)
	case ForwardingElement:
		_, err = ParseRoutes(data, handle.CaseInsensitive)
	}
	return err
}

// lines splits a file as any common editor saves it.
func lines(data []byte) ([]string, error) {
	if order, ok := utf16Order(data); ok {
		var err error
		if data, err = textunicode.UTF16(order, textunicode.UseBOM).NewDecoder().Bytes(data); err != nil {
			return nil, fmt.Errorf("line 1: the text is not UTF-16: %w", err)
		}
	}
	// Joining or appending files leaves byte-order marks in the middle too.
	text := strings.NewReplacer("\uFEFF", "", "\r\n", "\n", "\r", "\n").Replace(string(data))
	if text == "" {
		return nil, nil
	}
	return strings.Split(strings.TrimSuffix(text, "\n"), "\n"), nil
}

func utf16Order(data []byte) (textunicode.Endianness, bool) {
	switch {
	case len(data) < 2:
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[0] != 0 && data[1] == 0:
		return textunicode.LittleEndian, true
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0 && data[1] != 0:
		return textunicode.BigEndian, true
	}
	return textunicode.BigEndian, false
}

// eachLine calls parse with every trimmed line that is not a comment, and puts the line's number on its error.
func eachLine(data []byte, parse func(number int, line string) error) error {
	all, err := lines(data)
	if err != nil {
		return err
	}
	for i, line := range all {
		line = strings.TrimSpace(line)
		switch {
		case strings.ContainsRune(line, 0):
			err = errors.New("it holds a NUL; save the whole file as UTF-8 text")
		case strings.HasPrefix(line, "#"):
		case !utf8.ValidString(line):
			err = errors.New("it is not valid UTF-8; save the file as UTF-8")
		case strings.ContainsFunc(line, invisible):
			err = errors.New("it holds an invisible control character")
		default:
			err = parse(i+1, line)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	return nil
}

// invisible finds what would keep a rule from matching the name that it seems to hold.
func invisible(r rune) bool {
	if ' ' <= r && r <= '~' {
		return false
	}
	return unicode.IsControl(r) && !unicode.IsSpace(r) || r == '\u200B' || r == '\u2060'
}

// splitRule returns a line's verdict, and its fields without their quotes but with their escapes.
func splitRule(line string) (accept bool, fields []string, err error) {
	verdict, rest, found := strings.Cut(line, ":")
	verdict = handle.Fold(strings.TrimSpace(verdict))
	if !found || verdict != "accept" && verdict != "reject" {
		return false, nil, errors.New(`a rule starts with "accept:" or "reject:"`)
	}
	if !strings.ContainsFunc(rest, func(r rune) bool { return r == '\\' || r == '"' || r == '#' || r == '“' || r == '”' }) {
		return verdict == "accept", strings.Fields(rest), nil
	}
	var field strings.Builder
	var open, quoted, escaped bool
	for _, r := range rest {
		switch {
		case escaped || r == '\\':
			escaped, open = !escaped, true
			field.WriteRune(r)
		case r == '"':
			quoted, open = !quoted, true
		case !quoted && (r == '“' || r == '”'):
			return false, nil, errors.New(`use straight quotes ("), not typographic ones`)
		case !quoted && !open && r == '#':
			return verdict == "accept", fields, nil
		case quoted || !unicode.IsSpace(r):
			open = true
			field.WriteRune(r)
		case open:
			fields, open = append(fields, field.String()), false
			field.Reset()
		}
	}
	switch {
	case quoted:
		return false, nil, errors.New("a quote is not closed")
	case escaped:
		return false, nil, errors.New("the line ends in a backslash")
	case open:
		fields = append(fields, field.String())
	}
	return verdict == "accept", fields, nil
}

// splitUnescaped splits s at each separator that no backslash escapes.
func splitUnescaped(s string, separator byte) []string {
	var parts []string
	start := 0
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case separator:
			parts, start = append(parts, s[start:i]), i+1
		}
	}
	return append(parts, s[start:])
}

// escape writes a name so that a rule matches it and nothing else.
func escape(name string) string {
	var out strings.Builder
	for _, r := range name {
		if i := strings.IndexRune(controls, r); i >= 0 {
			out.WriteString(`\` + controlLetters[i:i+1])
			continue
		}
		if strings.ContainsRune(`\*,"#&“”`, r) || unicode.IsSpace(r) {
			out.WriteByte('\\')
		}
		out.WriteRune(r)
	}
	return out.String()
}
