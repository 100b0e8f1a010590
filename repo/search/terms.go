package search

import (
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"math"
	"strconv"
	"strings"
)

// An entry's terms are its words, and for each field a key that sorts as its
// value does. Terms that are not words start with a sign that no word has.
const (
	sign       = "§"
	objectTerm = sign + "o"
	// hugeTerm replaces the terms of an entry that has too many. Every search looks at such entries.
	hugeTerm = sign + "x"

	maxTermsBytes = 512 << 10
	maxWordBytes  = 24
	// Keys are short, so that many entries share one, and few prefixes cover a range.
	textKeyBytes, numberKeyBytes = 10, 5
)

// termWriter makes the terms of one entry after another.
type termWriter struct {
	terms []byte
	words []string
}

func (w *termWriter) termsOf(fields []field, isObject bool) string {
	w.terms = w.terms[:0]
	if isObject {
		w.terms = append(w.terms, objectTerm...)
	}
	fixed := len(w.terms)
	for _, f := range fields {
		if w.addField(f); len(w.terms) > maxTermsBytes {
			w.terms, w.words = w.terms[:fixed], nil
			w.add(hugeTerm)
			break
		}
	}
	return strings.TrimPrefix(string(w.terms), " ")
}

func (w *termWriter) addField(f field) {
	if f.kind != measureKind {
		w.words = appendWords(w.words[:0], f.value)
		for part := range strings.FieldsSeq(f.value) {
			if whole, differs := joined(part); differs {
				w.words = appendWords(w.words, whole)
			}
		}
		for _, word := range w.words {
			w.add(cut(word, maxWordBytes))
		}
	}
	start := fieldTerm(f.name)
	if f.kind == digestKind {
		w.add(start)
		return
	}
	if f.kind == textKind {
		w.add(start, "t", textKey(fold(f.value)))
	}
	if number, ok := parseNumber(f.value); ok {
		w.add(start, "n", numberKey(number))
	}
}

func (w *termWriter) add(parts ...string) {
	w.terms = append(w.terms, ' ')
	for _, part := range parts {
		w.terms = append(w.terms, part...)
	}
}

// fieldTerm starts the terms that hold a field's keys.
func fieldTerm(name string) string {
	return sign + hex.EncodeToString(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(name))))
}

func textKey(folded string) string {
	var key [textKeyBytes]byte
	copy(key[:], folded)
	return hex.EncodeToString(key[:])
}

func numberKey(number float64) string {
	bits := math.Float64bits(math.Abs(number)) | 1<<63
	if number < 0 {
		bits = ^bits
	}
	return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, bits)[:numberKeyBytes])
}

// parseNumber takes plain decimals only: "1e5" and "inf" are words.
func parseNumber(text string) (float64, bool) {
	if text == "" || len(text) > 40 || strings.Trim(text, "0123456789.+-") != "" {
		return 0, false
	}
	number, err := strconv.ParseFloat(text, 64)
	return number, err == nil
}

// cover appends lookups that select the terms from start+low to start+high. Both are in hex, and equally long.
func cover(lookups []Lookup, start, low, high string) []Lookup {
	const digits = "0123456789abcdef"
	switch {
	case low > high:
		return lookups
	case strings.Trim(low, "0") == "" && strings.Trim(high, "f") == "":
		return append(lookups, Lookup{Prefix: start})
	}
	first, last := strings.IndexByte(digits, low[0]), strings.IndexByte(digits, high[0])
	for digit := first; digit <= last; digit++ {
		from, to := low[1:], high[1:]
		if digit > first {
			from = strings.Repeat("0", len(from))
		}
		if digit < last {
			to = strings.Repeat("f", len(to))
		}
		lookups = cover(lookups, start+digits[digit:digit+1], from, to)
	}
	return lookups
}
