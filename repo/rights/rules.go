package rights

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/dorepo/dorepo/handle"
)

// The wildcards and alternatives of one file are bounded, and so is the work of
// one check. Those for parameters cost more, since a value may be long.
const (
	maxPatterns          = 50_000
	maxParameterPatterns = 1000
)

const elementParam = "elementid"

// byCertificate, as the parameters of a rejection, takes from its callers only what others have lent them.
const byCertificate = "dorepo.by=certificate"

// Rules is a parsed ObjectElement or DefaultElement. A nil Rules has no lines.
type Rules struct{ lines, bars []rule }

type rule struct {
	accept              bool
	bar                 bool // it rejects byCertificate, wherever it stands, and has no conditions
	operations, callers field
	conditions          []condition
}

// condition holds when the request has a parameter, with one of these values.
type condition struct {
	key    string
	values field
	// composed has the values in NFC, for the name of a rejected element. A Mac spells ü otherwise than a keyboard does.
	composed field
}

// Params is the parameters of a request.
type Params interface {
	Lookup(key string) (value string, found bool)
}

// Request is what a rule is matched against.
type Request struct {
	Operation string // after handle.Fold
	// Identities is the caller, then the issuers of its certificates, each after handle.Case.Key.
	Identities []string
	Params     Params // may be nil
	Lists      Lists
}

// Need is how plainly a line must speak in order to accept a request. One that
// is too vague is passed over. A line that rejects always counts.
type Need int

// The needs.
const (
	AnyLine Need = iota
	// NamedOperation needs the operation written without a wildcard.
	NamedOperation
	// NamedElement needs the elementid parameter written without a wildcard.
	NamedElement
	// NamedElementOrOwner also takes a line that gives "*" on "*" to a caller written without a wildcard.
	NamedElementOrOwner
)

// Verdict is what the rules say of a request.
type Verdict int

// The verdicts.
const (
	NoMatch Verdict = iota
	Accept
	Reject
)

// Parse reads rules, for identities that are compared as c says.
func Parse(data []byte, c handle.Case) (*Rules, error) {
	rules, values := new(Rules), 0
	err := eachRule(data, func(_ int, line string) error {
		r, _, err := parseRule(line, c)
		for _, condition := range r.conditions {
			values += len(condition.values)
		}
		if values > maxParameterPatterns {
			return fmt.Errorf("the file has more than the limit of %d values of parameters", maxParameterPatterns)
		}
		if r.bar {
			rules.bars = append(rules.bars, r)
		} else {
			rules.lines = append(rules.lines, r)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return rules, nil
}

func eachRule(data []byte, parse func(number int, line string) error) error {
	patterns := 0
	return eachLine(data, func(number int, line string) error {
		if line == "" {
			return nil
		}
		if patterns += 1 + strings.Count(line, "*") + strings.Count(line, ",") + strings.Count(line, "&"); patterns > maxPatterns {
			return fmt.Errorf("the file has more than the limit of %d rules, alternatives and wildcards", maxPatterns)
		}
		return parse(number, line)
	})
}

// parseRule also returns the text of the line's three fields.
func parseRule(line string, c handle.Case) (r rule, fields []string, err error) {
	if r, fields, err = parseHead(line, c); err != nil {
		return r, nil, err
	}
	switch {
	case len(fields) == 2:
		fields = append(fields, "*")
	case len(fields) > 3:
		return r, nil, errors.New("a rule has three fields: operation, caller and parameters; quote one that holds a space")
	}
	if r.bar = !r.accept && handle.Fold(fields[2]) == byCertificate; !r.bar {
		r.conditions, err = parseConditions(fields[2], r.accept)
	}
	return r, fields, err
}

// parseHead reads what every kind of rule starts with: a verdict, operations and callers.
func parseHead(line string, c handle.Case) (r rule, fields []string, err error) {
	if r.accept, fields, err = splitRule(line); err != nil {
		return r, nil, err
	}
	if len(fields) < 2 {
		return r, nil, errors.New("a rule needs an operation and a caller, as in: accept:1037/5 * *")
	}
	if r.operations, err = parseField(fields[0], handle.Fold); err != nil {
		return r, nil, err
	}
	r.callers, err = parseField(fields[1], c.Key)
	return r, fields, err
}

func parseConditions(text string, accept bool) ([]condition, error) {
	if text == "*" || text == "" {
		return nil, nil
	}
	var conditions []condition
	for _, part := range splitUnescaped(text, '&') {
		name, values, found := strings.Cut(part, "=")
		key := parsePattern(name, true)
		if !found || name == "" || !key.literal() {
			return nil, fmt.Errorf("%q is not NAME=VALUE, with no wildcard in the NAME", part)
		}
		c := condition{key: handle.Fold(key[0])}
		for _, value := range splitUnescaped(values, ',') {
			p := parsePattern(value, true)
			if c.values = append(c.values, p); !accept && c.key == elementParam {
				c.composed = append(c.composed, p.keyed(norm.NFC.String))
			}
		}
		conditions = append(conditions, c)
	}
	return conditions, nil
}

func (r *Rules) all() []rule {
	if r == nil {
		return nil
	}
	return r.lines
}

// Decide returns the verdict of the first line that matches.
func (r *Rules) Decide(q *Request, need Need) Verdict { return r.decide(q, need, byWildcard) }

// DecideByName is Decide by only the lines that name one of the identities without a wildcard.
func (r *Rules) DecideByName(q *Request, need Need) Verdict { return r.decide(q, need, byName) }

// RejectsByName reports whether the first matching line that names one of the
// identities, without a wildcard, rejects.
func (r *Rules) RejectsByName(q *Request) bool { return r.DecideByName(q, AnyLine) == Reject }

func (r *Rules) decide(q *Request, need Need, leastCaller match) Verdict {
	for _, line := range r.all() {
		operation := line.operations.match(q.Operation, q.Lists.operations)
		if operation == unmatched {
			continue
		}
		caller := line.matchCaller(q)
		if caller < leastCaller {
			continue
		}
		holds, namesElement := line.matchParams(q.Params)
		switch {
		case !holds:
		case !line.accept:
			return Reject
		case need == AnyLine,
			need == NamedOperation && operation == byName,
			need >= NamedElement && namesElement,
			need == NamedElementOrOwner && caller == byName && line.conditions == nil && line.operations.everything():
			return Accept
		}
	}
	return NoMatch
}

// BarsCertificates reports whether the caller's certificates count for nothing
// in this operation. The request must then be decided without their issuers.
func (r *Rules) BarsCertificates(q *Request) bool {
	return r != nil && len(q.Identities) > 1 && slices.ContainsFunc(r.bars, func(bar rule) bool {
		return bar.callers.match(q.Identities[0], q.Lists.identities) != unmatched && bar.operations.match(q.Operation, q.Lists.operations) != unmatched
	})
}

// Conditional reports whether any line for this operation and caller depends on parameters.
func (r *Rules) Conditional(q *Request) bool {
	for _, line := range r.all() {
		if line.conditions != nil && line.operations.match(q.Operation, q.Lists.operations) != unmatched && line.matchCaller(q) != unmatched {
			return true
		}
	}
	return false
}

// AcceptsSome reports whether a line accepts this operation and caller with
// certain parameters, before any line that speaks for all parameters.
func (r *Rules) AcceptsSome(q *Request) bool {
	for _, line := range r.all() {
		if line.operations.match(q.Operation, q.Lists.operations) != unmatched && line.matchCaller(q) != unmatched && (line.accept || line.conditions == nil) {
			return line.conditions != nil
		}
	}
	return false
}

// Knows reports whether any line accepts the caller, for whatever operation.
func (r *Rules) Knows(q *Request) bool {
	for _, line := range r.all() {
		if line.accept && line.matchCaller(q) != unmatched {
			return true
		}
	}
	return false
}

func (r *rule) matchCaller(q *Request) match {
	best := unmatched
	for _, identity := range q.Identities {
		best = max(best, r.callers.match(identity, q.Lists.identities))
	}
	return best
}

func (r *rule) matchParams(params Params) (holds, namesElement bool) {
	for _, c := range r.conditions {
		if params == nil {
			return false, false
		}
		value, found := params.Lookup(c.key)
		m := c.values.match(value, nil)
		if m == unmatched && c.composed != nil {
			m = c.composed.match(norm.NFC.String(value), nil)
		}
		if !found || m == unmatched {
			return false, false
		}
		namesElement = namesElement || m == byName && c.key == elementParam
	}
	return true, namesElement
}

// Line is a rule's verdict, and its fields as they were written but for quotes.
type Line struct {
	Accept                          bool
	Operations, Callers, Parameters string
}

// Describe returns the rules of a file, without its comments.
func Describe(data []byte) ([]Line, error) {
	var described []Line
	err := eachRule(data, func(_ int, line string) error {
		r, fields, err := parseRule(line, handle.CaseInsensitive)
		if err == nil {
			described = append(described, Line{r.accept, cmp.Or(fields[0], "*"), cmp.Or(fields[1], "*"), cmp.Or(fields[2], "*")})
		}
		return err
	})
	return described, err
}
