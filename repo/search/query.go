package search

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// node is a part of a query: a test if that is set, and otherwise a group.
type node struct {
	test test
	// A group matches all of must and none of mustNot. Without any must, it
	// matches one of should, if it has any.
	must, should, mustNot []*node
}

// test is a condition that one field of an object, or of an element, must meet.
type test interface {
	// fieldName is empty if any field will do.
	fieldName() string
	// lookups select, between them, at least the entries that pass.
	lookups() []Lookup
	passes(f field) bool
}

// everything is met by each object.
type everything struct{}

func (everything) fieldName() string { return fieldID }
func (everything) lookups() []Lookup { return []Lookup{{Terms: []string{objectTerm}}} }
func (everything) passes(field) bool { return true }

// present is met by any value of a field.
type present string

func (p present) fieldName() string { return string(p) }
func (p present) lookups() []Lookup { return []Lookup{{Prefix: fieldTerm(string(p))}} }
func (present) passes(field) bool   { return true }

// phrase is met by one or more words in a row.
type phrase struct {
	name   string
	words  []string
	prefix bool // the last word may go on

	scratch []string
}

func (p *phrase) fieldName() string { return p.name }
func (p *phrase) lookups() []Lookup { return []Lookup{lookupWords(p.words, p.prefix)} }

func (p *phrase) passes(f field) bool {
	if f.kind == measureKind {
		return false
	}
	p.scratch = appendWords(p.scratch[:0], f.value)
	last := len(p.words) - 1
	for words := p.scratch; len(words) > last; words = words[1:] {
		if (words[last] == p.words[last] || p.prefix && strings.HasPrefix(words[last], p.words[last])) && slices.Equal(words[:last], p.words[:last]) {
			return true
		}
	}
	return false
}

// maxLookupTerms is as many words as are worth asking the index for.
const maxLookupTerms = 8

func lookupWords(words []string, prefix bool) (lookup Lookup) {
	for _, word := range words {
		lookup.Terms = append(lookup.Terms, cut(word, maxWordBytes))
	}
	if last := len(words) - 1; prefix {
		lookup.Terms, lookup.Prefix = lookup.Terms[:last], lookup.Terms[last]
	}
	// Longer words tend to be rarer.
	slices.SortFunc(lookup.Terms, func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) })
	lookup.Terms = slices.Compact(lookup.Terms)
	lookup.Terms = lookup.Terms[:min(len(lookup.Terms), maxLookupTerms)]
	return lookup
}

// identifier is met by a whole ID, or by its start.
type identifier struct {
	key    string
	prefix bool
	idCase handle.Case
}

func (identifier) fieldName() string { return fieldID }

func (i identifier) lookups() []Lookup {
	if words := appendWords(nil, i.key); len(words) > 0 {
		return []Lookup{lookupWords(words, i.prefix)}
	}
	return everything{}.lookups()
}

func (i identifier) passes(f field) bool {
	key := i.idCase.Key(f.value)
	return key == i.key || i.prefix && strings.HasPrefix(key, i.key)
}

// bound is one end of a span.
type bound struct {
	open, exclusive bool
	text            string // folded
	number          float64
}

// span is met by the values between two bounds. Numbers compare as numbers with
// bounds that are numbers; everything else compares as folded text.
type span struct {
	name      string
	low, high bound
	numeric   bool
}

func newSpan(name string, low, high bound) test {
	if low.open && high.open {
		return present(name)
	}
	s := &span{name: name, low: low, high: high, numeric: true}
	s.low.number, s.high.number = math.Inf(-1), math.Inf(1)
	for _, b := range []*bound{&s.low, &s.high} {
		if number, ok := parseNumber(b.text); ok {
			b.number = number
		} else if !b.open {
			s.numeric = false
		}
		b.text = fold(b.text)
	}
	return s
}

func (s *span) fieldName() string { return s.name }

func (s *span) lookups() (lookups []Lookup) {
	start := fieldTerm(s.name)
	if s.numeric {
		lookups = cover(lookups, start+"n", numberKey(s.low.number), numberKey(s.high.number))
	}
	if isMeasure(s.name) {
		return lookups
	}
	// Rounding up to the end of the bound's last byte takes far fewer prefixes.
	high := s.high.text + strings.Repeat("\xff", textKeyBytes)
	return cover(lookups, start+"t", textKey(s.low.text), textKey(high))
}

func (s *span) passes(f field) bool {
	var low, high int
	switch number, isNumber := parseNumber(f.value); {
	case f.kind == digestKind, f.kind == measureKind && !s.numeric:
		return false
	case isNumber && s.numeric && !isTime(s.name): // a time has more digits than a float64
		low, high = cmp.Compare(number, s.low.number), cmp.Compare(s.high.number, number)
	default:
		text := fold(f.value)
		low, high = cmp.Compare(text, s.low.text), cmp.Compare(s.high.text, text)
	}
	return s.low.admits(low) && s.high.admits(high)
}

// admits takes a number that is above 0 for a value on the inner side of the bound.
func (b *bound) admits(inside int) bool { return b.open || inside > 0 || inside == 0 && !b.exclusive }
