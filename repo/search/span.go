package search

import (
	"cmp"
	"math"
	"regexp"
	"strings"
)

// bound is one end of a span.
type bound struct {
	open, exclusive bool
	text            string // folded
	number          float64
}

// span is met by the values between two bounds. Numbers compare as numbers with
// bounds that are numbers; everything else compares as folded text, in which a
// date, whether bound or value, stands for all of its period.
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
	for _, length := range []int{len("2006"), len("2006-01")} {
		if period := cut(s.low.text, length); isWithin(s.low.text, period) {
			lookups = append(lookups, Lookup{Terms: []string{start + "t" + textKey(period)}})
		}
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
		low, high = s.low.compare(text, lastMoment), -s.high.compare(text, firstMoment)
	}
	return s.low.admits(low) && s.high.admits(high)
}

// admits takes a number that is above 0 for a value on the inner side of the bound.
func (b *bound) admits(inside int) bool { return b.open || inside > 0 || inside == 0 && !b.exclusive }

// datePattern is ISO 8601, folded, from a year down to a second.
var datePattern = regexp.MustCompile(`^\d{4}(-\d\d(-\d\d([t ]\d\d(:\d\d){0,2})?)?)?$`)

// The ends of a year. Their tails are the ends of shorter periods.
const firstMoment, lastMoment = "0000-01-01t00:00:00.000", "9999-12-31t23:59:59.999"

// isWithin reports whether period is a date, and text goes on from it to something more exact.
func isWithin(text, period string) bool {
	rest, found := strings.CutPrefix(text, period)
	return found && rest != "" && (rest[0] < '0' || rest[0] > '9') && datePattern.MatchString(period)
}

// compare orders a value against the bound. A value whose period holds the bound counts by the given end of it.
func (b *bound) compare(value, end string) int {
	if isWithin(b.text, value) {
		if value += end[len(value):]; strings.HasPrefix(value, strings.TrimSuffix(b.text, "z")) {
			return 0
		}
	}
	if isWithin(value, b.text) {
		return 0
	}
	return cmp.Compare(value, b.text)
}
