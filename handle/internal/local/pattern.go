package local

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// pattern is one of Java's regular expressions, as RE2 expressions that each
// start at the start of the text: the lookaheads that open it, then the rest.
type pattern []part

type part struct {
	*regexp.Regexp
	negated bool
	size    int
}

// match returns the whole subject and each group, or nil.
func (x *expansion) match(expression, subject string) ([]string, error) {
	p, err := x.compile(expression)
	if err != nil {
		return nil, err
	}
	groups := []string{subject}
	for _, part := range p {
		if err := x.spend(part.size * len(subject) / 16); err != nil {
			return nil, err
		}
		found := part.FindStringSubmatch(subject)
		if (found == nil) != part.negated {
			return nil, nil
		} else if found == nil {
			found = make([]string, 1+part.NumSubexp())
		}
		groups = append(groups, found[1:]...)
	}
	return groups, nil
}

func (x *expansion) compile(expression string) (pattern, error) {
	if p, known := x.patterns[expression]; known {
		return p, nil
	}
	flags := "(?i)"
	if x.store.Case() == handle.CaseSensitive {
		flags = ""
	}
	pieces, err := translate(expression)
	var p pattern
	for i := 0; i < len(pieces) && err == nil; i++ {
		text, negated := strings.CutPrefix(pieces[i], "!")
		var tree *syntax.Regexp
		if tree, err = syntax.Parse(flags+text, syntax.Perl); err != nil {
			break
		}
		p = append(p, part{negated: negated, size: sizeOf(tree)})
		if err := x.spend(len(text) + 8*p[i].size); err != nil {
			return nil, err
		}
		p[i].Regexp, err = regexp.Compile(flags + text)
	}
	if err != nil {
		return nil, wire.Errorf(wire.CodeError, `the template's expression "%.100s" cannot be matched as in Java, since dorepo uses RE2: %.200v`, expression, err)
	}
	if x.patterns == nil {
		x.patterns = map[string]pattern{}
	}
	x.patterns[expression] = p
	return p, nil
}

// sizeOf is about how many instructions an expression compiles to.
func sizeOf(tree *syntax.Regexp) int {
	size := 1
	if tree.Op == syntax.OpLiteral {
		size = len(tree.Rune)
	}
	for _, sub := range tree.Sub {
		size += sizeOf(sub)
	}
	return size * max(1, tree.Min, tree.Max)
}

const maxExpressionBytes = 8 << 10

var (
	javaToken = regexp.MustCompile(`(?s)\\Q.*?(?:\\E|$)|\\[pP]\{\w+\}|\\u[[:xdigit:]]{4}|\\.|\[\^?\]?|\(\?(?:<?[=!]|>|[a-zA-Z-]+[:)])|&&|.`)
	// Java's POSIX classes hold only ASCII.
	posixClasses = strings.Fields("Alnum Alpha ASCII Blank Cntrl Digit Graph Lower Print Punct Space Upper XDigit")
)

// translate respells what the two syntaxes spell differently, and refuses what
// RE2 would take with another meaning. A piece that must not match starts with "!".
func translate(expression string) (pieces []string, err error) {
	if len(expression) > maxExpressionBytes {
		return nil, fmt.Errorf("it has over %d bytes, which is the limit", maxExpressionBytes)
	}
	var (
		piece, lookahead  string // lookahead starts the piece, while one is open
		depth             int
		inClass, dotIsAny bool
	)
	for _, token := range javaToken.FindAllString(strings.TrimPrefix(expression, "^"), -1) {
		switch {
		case token[0] == '\\':
			if token, err = translateEscape(token, inClass); err != nil {
				return nil, err
			}
		case inClass && (token[0] == '[' || token == "&&"):
			return nil, errors.New("a character class holds another, or an intersection")
		case inClass, token[0] == '[':
			inClass = token != "]"
		case (token == "(?=" || token == "(?!") && piece == "" && depth == 0:
			lookahead, token, depth = strings.Trim(token, "(?=")+"^", "(?:", 1
		case slices.Contains([]string{"(?=", "(?!", "(?<=", "(?<!"}, token), token == "|" && depth == 0 && pieces != nil:
			return nil, errors.New("it looks behind, or looks ahead other than at the start of the whole expression")
		case token[0] == '(' && strings.Contains(token, "U"):
			return nil, errors.New("the flag U has another meaning")
		case token[0] == '(':
			if dotIsAny = dotIsAny || strings.Contains(token, "s"); !strings.HasSuffix(token, ")") {
				depth++
			}
		case token == ")":
			if depth--; depth < 0 {
				return nil, errors.New(`a ")" closes nothing`)
			} else if depth == 0 && lookahead != "" {
				pieces, piece, lookahead = append(pieces, lookahead+piece+")"), "", ""
				continue
			}
		case token == "." && !dotIsAny:
			token = `[^\n\r\x{85}\x{2028}\x{2029}]`
		}
		piece += token
	}
	return append(pieces, "^(?:"+piece+")$"), nil
}

func translateEscape(token string, inClass bool) (string, error) {
	class := ""
	switch name := strings.Trim(token[min(2, len(token)):], "{}"); {
	case len(token) == 1:
	case token[1] == 'Q':
		return regexp.QuoteMeta(strings.TrimSuffix(token[2:], `\E`)), nil
	case token[1] == 'u':
		return `\x{` + name + "}", nil
	case token[1] == 'v', '0' <= token[1] && token[1] <= '9':
		return "", fmt.Errorf("%s is a back-reference, or has another meaning", token)
	case token[1] == 's' || token[1] == 'S':
		class = "space"
	case slices.Contains(posixClasses, name):
		class = strings.ToLower(name)
	}
	if class == "" {
		return token, nil
	} else if token[1] == 'S' || token[1] == 'P' {
		class = "^" + class
	}
	if inClass {
		return "[:" + class + ":]", nil
	}
	return "[[:" + class + ":]]", nil
}
