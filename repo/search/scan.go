package search

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// SyntaxError is a query that does not parse.
type SyntaxError struct {
	Position int // in characters, from 1
	Problem  string
}

func (e *SyntaxError) Error() string {
	return fmt.Sprintf("the query does not parse at character %d: %s", e.Position, e.Problem)
}

// Word processors and phones put curly quotes in the place of straight ones.
const quotes = `"“”„`

// scanner reads the text of a query. After its first failure, it is at the end.
type scanner struct {
	text string
	at   int
	err  *SyntaxError
}

func (s *scanner) fail(at int, format string, args ...any) {
	if s.err == nil {
		s.err = &SyntaxError{Position: utf8.RuneCountInString(s.text[:at]) + 1, Problem: fmt.Sprintf(format, args...)}
	}
	s.at = len(s.text)
}

func (s *scanner) rest() string { return s.text[s.at:] }

func (s *scanner) skipSpace() {
	s.at = len(s.text) - len(strings.TrimLeftFunc(s.rest(), unicode.IsSpace))
}

// nextIn reports whether the next character is one of chars.
func (s *scanner) nextIn(chars string) bool {
	r, size := utf8.DecodeRuneInString(s.rest())
	return size > 0 && strings.ContainsRune(chars, r)
}

// atBreak reports whether a space, one of chars or the end comes next.
func (s *scanner) atBreak(chars string) bool {
	r, size := utf8.DecodeRuneInString(s.rest())
	return size == 0 || unicode.IsSpace(r) || strings.ContainsRune(chars, r)
}

func (s *scanner) next() rune {
	r, size := utf8.DecodeRuneInString(s.rest())
	s.at += size
	return r
}

func (s *scanner) take(text string) bool {
	found := strings.HasPrefix(s.rest(), text)
	if found {
		s.at += len(text)
	}
	return found
}

// keyword takes one of the words, if it comes next and stands alone.
func (s *scanner) keyword(words ...string) bool {
	s.skipSpace()
	for _, word := range words {
		if start := s.at; s.take(word) {
			if s.atBreak("()" + quotes) {
				return true
			}
			s.at = start
		}
	}
	return false
}

// literal takes the next character, or the one after it if that is a backslash.
func (s *scanner) literal() rune {
	if s.take(`\`) && s.rest() == "" {
		s.fail(s.at-1, `nothing follows the \`)
	}
	return s.next()
}

// word reads up to a space, an operator or, unless it is a value, the colon after a field's name.
func (s *scanner) word(isValue bool) (text string, star bool) {
	var word strings.Builder
	const ends = "()[]{}^" + quotes
	for isURL := false; !s.atBreak(ends); {
		isURL = isURL || strings.HasPrefix(s.rest(), "://")
		switch start := s.at; {
		case s.nextIn(":") && !isValue && !isURL:
			return word.String(), star
		case star:
			s.fail(start-1, `* works only at the end of a word; write \* for the character itself`)
		case s.take("*"):
			star = true
		case isURL:
			word.WriteRune(s.literal())
		case s.take("~"):
			s.fail(start, `~ for similar words is not supported; write \~ for the character itself`)
		case s.take("?"):
			if word.WriteByte('?'); !s.atBreak(ends) {
				s.fail(start, `? for any character is not supported; write \? for the character itself`)
			}
		default:
			word.WriteRune(s.literal())
		}
	}
	return word.String(), star
}

func (s *scanner) quoted() string {
	var text strings.Builder
	start, closers := s.at, quotes
	if s.next() == '"' {
		closers = `"`
	}
	for !s.nextIn(closers) {
		if s.rest() == "" {
			s.fail(start, "this quote is never closed")
			break
		}
		text.WriteRune(s.literal())
	}
	s.next()
	return text.String()
}

// bound reads one end of a range.
func (s *scanner) bound() bound {
	if s.skipSpace(); s.nextIn(quotes) {
		return bound{text: s.quoted()}
	}
	var text strings.Builder
	start := s.at
	for !s.atBreak("]})") {
		text.WriteRune(s.literal())
	}
	if text.Len() == 0 {
		s.fail(start, "a value or * is missing from the range")
	} else if s.text[start:s.at] == "*" {
		return bound{open: true}
	}
	return bound{text: text.String()}
}
