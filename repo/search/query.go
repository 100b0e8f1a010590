package search

import (
	"cmp"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// node is a part of a query: a test if that is set, and otherwise a group.
type node struct {
	test test
	// prose stands in for a test whose field the caller sees nowhere. It reads
	// the field's name as a word, as in "Hamlet: Prince".
	prose *node
	// A group matches all of must and none of mustNot. Without any must, it
	// matches one of should, if it has any.
	must, should, mustNot []*node
}

// lookups select at least the entries that pass the node's test, or its prose.
func (n *node) lookups() []Lookup {
	if n.prose == nil {
		return n.test.lookups()
	}
	return append(n.test.lookups(), n.prose.lookups()...)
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
	name     string
	readings [][]string // its words, and then those of its joined text if they differ
	prefix   bool       // the last word may go on

	scratch []string
}

// newPhrase returns nil for text that has no words.
func newPhrase(name, text string, prefix bool) *node {
	words := appendWords(nil, text)
	if len(words) == 0 {
		return nil
	}
	p := &phrase{name: name, readings: [][]string{words}, prefix: prefix}
	text, _ = joined(text)
	if whole := appendWords(nil, text); len(whole) > 0 && !slices.Equal(whole, words) {
		p.readings = append(p.readings, whole)
	}
	return &node{test: p}
}

func (p *phrase) fieldName() string { return p.name }

func (p *phrase) lookups() (lookups []Lookup) {
	for _, words := range p.readings {
		lookups = append(lookups, lookupWords(words, p.prefix))
	}
	return lookups
}

func (p *phrase) passes(f field) bool {
	if f.kind == measureKind {
		return false
	}
	if p.isIn(f.value) {
		return true
	}
	whole, differs := joined(f.value)
	return differs && p.isIn(whole)
}

func (p *phrase) isIn(text string) bool {
	p.scratch = appendWords(p.scratch[:0], text)
	for _, wanted := range p.readings {
		last := len(wanted) - 1
		for words := p.scratch; len(words) > last; words = words[1:] {
			if (words[last] == wanted[last] || p.prefix && strings.HasPrefix(words[last], wanted[last])) && slices.Equal(words[:last], wanted[:last]) {
				return true
			}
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
