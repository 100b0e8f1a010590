package search

import (
	"strings"
	"unicode/utf8"

	"github.com/dorepo/dorepo/handle"
)

// The limits of a query's text.
const (
	maxQueryBytes = 64 << 10
	maxClauses    = 1024
	maxDepth      = 32
	// maxLookups bounds the work that a query takes even of an empty index.
	maxLookups = 8192
)

// naming is what a query needs to know of the repository.
type naming struct {
	repository string
	idCase     handle.Case
}

type parser struct {
	scanner
	naming
	clauses, depth, lookups int
}

// parse returns the tree of a query, or nil for one that has no words.
func parse(text string, names naming) (*node, error) {
	p := parser{scanner: scanner{text: text}, naming: names}
	if len(text) > maxQueryBytes {
		p.fail(len(cut(text, maxQueryBytes)), "it is longer than the limit of %d bytes", maxQueryBytes)
	} else if !utf8.ValidString(text) {
		p.fail(sharedLength(text, strings.ToValidUTF8(text, "\x00")), "this is not UTF-8")
	} else if p.skipSpace(); p.rest() == "" {
		p.fail(0, "it is empty; *:* finds everything")
	}
	root := p.group(label{})
	if p.rest() != "" {
		p.fail(p.at, "this ) closes nothing")
	}
	if p.err != nil {
		return nil, p.err
	}
	return root, nil
}

// label is the name of a field, as its FieldKey and as it was typed. The zero label is any field.
type label struct{ key, typed string }

// clause is a node with the mark before it. Its node is nil if it has no words.
type clause struct {
	*node
	required, excluded bool
}

// group reads clauses up to a closing parenthesis. AND binds more tightly than OR.
func (p *parser) group(name label) *node {
	group := &node{}
	for afterOr := false; ; {
		c := p.chain(name)
		beforeOr := p.keyword("OR", "||")
		if c.node != nil && (afterOr || beforeOr) {
			c = clause{node: (&node{}).with(c).simplified()}
		}
		group.with(c)
		if afterOr = beforeOr; p.err != nil || !afterOr && p.atBreak(")") {
			return group.simplified()
		}
	}
}

// chain reads one clause, or several that are joined by AND.
func (p *parser) chain(name label) clause {
	c := p.clause(name)
	if !p.keyword("AND", "&&") {
		return c
	}
	all := &node{}
	for more := true; ; more = p.keyword("AND", "&&") {
		c.required = true
		if all.with(c); !more {
			return clause{node: all.simplified(), required: true}
		}
		c = p.clause(name)
	}
}

func (n *node) with(c clause) *node {
	switch {
	case c.node == nil:
	case c.excluded:
		n.mustNot = append(n.mustNot, c.node)
	case c.required:
		n.must = append(n.must, c.node)
	default:
		n.should = append(n.should, c.node)
	}
	return n
}

func (n *node) simplified() *node {
	switch parts := len(n.must) + len(n.should) + len(n.mustNot); {
	case parts == 0:
		return nil
	case parts == 1 && len(n.must) == 1:
		return n.must[0]
	case parts == 1 && len(n.should) == 1:
		return n.should[0]
	}
	return n
}

func (p *parser) clause(name label) (c clause) {
	p.skipSpace()
	if p.clauses++; p.clauses > maxClauses {
		p.fail(p.at, "it has more than the limit of %d clauses", maxClauses)
	}
	if start := p.at; p.nextIn("-+!") {
		if p.next(); p.atBreak("") {
			return c // a dash between words
		}
		p.at = start
	}
	c.excluded = p.keyword("NOT") || p.take("-") || p.take("!")
	c.required = !c.excluded && p.take("+")
	c.node = p.operand(name, false)
	return c
}

// operand reads what a field must hold, and first the field's name unless it has just been read.
func (p *parser) operand(name label, named bool) *node {
	p.skipSpace()
	start := p.at
	switch {
	case p.rest() == "":
		p.fail(start, "it ends where a word should follow")
	case p.nextIn(")]}^"), !named && p.keyword("AND", "OR", "NOT", "&&", "||"):
		p.fail(start, "a word should come before %s", p.text[start:max(p.at, start+1)])
	case p.take("("):
		return p.parenthesis(name, start)
	case p.nextIn("[{"):
		return p.counted(p.span(name.key), start)
	case p.nextIn(quotes):
		text := p.quoted()
		if p.nextIn("~") {
			p.fail(p.at, "~ for nearby words is not supported")
		}
		return p.counted(p.value(name, text, p.take("*"), start), start)
	}
	text, star := p.word(named)
	if !p.take(":") {
		return p.counted(p.value(name, text, star, start), start)
	}
	switch {
	case text == "" && star:
		return p.operand(label{}, true)
	case text == "" || star:
		p.fail(start, `the whole name of a field should come before the colon; write \: for the character itself`)
	}
	return p.operand(label{FieldKey(text), text}, true)
}

// counted adds the lookups of a test to those of the query.
func (p *parser) counted(n *node, start int) *node {
	if n == nil || p.err != nil {
		return n
	}
	if p.lookups += len(n.lookups()); p.lookups > maxLookups {
		p.fail(start, "it needs more than the limit of %d look-ups in the index; use fewer ranges, or shorter ends for them", maxLookups)
	}
	return n
}

func (p *parser) parenthesis(name label, start int) *node {
	if p.depth++; p.depth > maxDepth {
		p.fail(start, "parentheses are nested beyond the limit of %d", maxDepth)
	}
	group := p.group(name)
	if p.depth--; !p.take(")") {
		p.fail(start, "this ( is never closed")
	}
	p.skipBoost()
	return group
}

// skipBoost passes over a weight, such as ^2, which changes no match.
func (p *parser) skipBoost() {
	if !p.take("^") {
		return
	}
	if !p.nextIn("0123456789") {
		p.fail(p.at, "a number should follow ^")
	}
	for p.nextIn("0123456789.") {
		p.next()
	}
}

func (p *parser) value(in label, text string, star bool, start int) *node {
	p.skipBoost()
	name := in.key
	switch {
	case text == "" && star && (name == "" || name == fieldID || name == fieldRepo):
		return &node{test: everything{}}
	case text == "" && star:
		return &node{test: present(name)}
	case name == fieldID:
		return &node{test: identifier{p.idCase.Key(text), star, p.idCase}}
	case name == fieldRepo:
		if (identifier{p.idCase.Key(text), star, p.idCase}).passes(field{value: p.repository}) {
			return &node{test: everything{}}
		}
		return &node{test: present(name)} // which no entry has
	case isMeasure(name):
		if star && !isTime(name) {
			p.fail(start, "a number cannot end in *; give a range")
		}
		return p.between(name, bound{text: text}, bound{text: text}, start)
	}
	n := newPhrase(name, text, star)
	if n != nil && name == objectPrefix+strings.ToLower(in.typed) {
		n.prose = newPhrase("", in.typed+" "+text, star)
	}
	return n
}

func (p *parser) span(name string) *node {
	start := p.at
	if name == "" {
		p.fail(start, "a range needs a field, as in year:[1990 TO 1999]")
	}
	exclusive := p.next() == '{'
	low := p.bound()
	if !p.keyword("TO", "to") {
		p.fail(p.at, "TO should come between the ends of the range")
	}
	high := p.bound()
	if p.skipSpace(); !p.nextIn("]}") {
		p.fail(p.at, "] or } should close the range")
	}
	low.exclusive, high.exclusive = exclusive, p.next() == '}'
	p.skipBoost()
	return p.between(name, low, high, start)
}

func (p *parser) between(name string, low, high bound, start int) *node {
	if isTime(name) {
		// A day or a year stands for all of it.
		low.text, high.text = p.wholeTime(low, low.exclusive, start), p.wholeTime(high, !high.exclusive, start)
	}
	for _, b := range []bound{low, high} {
		if _, ok := parseNumber(b.text); !ok && !b.open && isMeasure(name) {
			p.fail(start, "this field holds numbers")
		}
	}
	return &node{test: newSpan(name, low, high)}
}

var timePunctuation = strings.NewReplacer("-", "", ":", "", ".", "", "T", "", "Z", "", " ", "")

func (p *parser) wholeTime(b bound, latest bool, start int) string {
	digits := timePunctuation.Replace(b.text)
	switch {
	case b.open:
		return ""
	case digits == "" || len(digits) > timeDigits || strings.Trim(digits, "0123456789") != "":
		p.fail(start, "a time is yyyyMMddHHmmssSSS or its start, such as 2030 or 2030-01-31")
		return ""
	case latest:
		return digits + strings.Repeat("9", timeDigits-len(digits))
	}
	return digits + strings.Repeat("0", timeDigits-len(digits))
}
