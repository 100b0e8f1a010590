package cnri

import (
	"bytes"
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo/rights"
)

// identity is what is known here of a caller.
type identity struct {
	spelling           string // empty if unknown
	exists, outOfReach bool
}

// ruleReview finds the lines that CNRI's server and dorepo may read differently:
// all but those of a plain form, which both read alike. It does not ask that server
// by 1037/54, since a rule with two conditions sends it into an endless loop.
type ruleReview struct {
	lists    map[string]string // their names, by folded form
	identify func(caller string) identity
}

var (
	plainField = regexp.MustCompile(`^[ \t]*(?:"([^"\\]*)"|([^\s\v\x{85}\pZ"\\#][^\s\v\x{85}\pZ"\\]*))(?:[ \t]+|$)`)
	numbered   = regexp.MustCompile(`^1037/\d+$`)
	lineEnd    = regexp.MustCompile(`\r\n?|\n`)
)

func trimmedLines(data []byte) []string {
	lines := lineEnd.Split(string(data), -1)
	for i, line := range lines {
		lines[i] = strings.Trim(line, " \t")
	}
	return lines
}

// eachListLine calls visit with the names and members of a ListsElement.
func eachListLine(data []byte, visit func(number int, line string, isName bool)) {
	isName := true
	for i, line := range trimmedLines(data) {
		if line == "" {
			isName = true
		} else if line[0] != '#' {
			visit(i+1, line, isName)
			isName = false
		}
	}
}

func listNames(data []byte) map[string]string {
	names := map[string]string{}
	eachListLine(data, func(_ int, line string, isName bool) {
		if isName {
			names[handle.Fold(line)] = line
		}
	})
	return names
}

// file returns findings without their Name.
func (r ruleReview) file(element string, data []byte) (findings []Finding) {
	if err := rights.Check(element, data); err != nil {
		return []Finding{{Kind: Narrower, Part: err.Error(), Problem: "the file does not parse here, and so admits nobody"}}
	}
	if bytes.Contains(data, []byte("\uFEFF")) || bytes.Contains(data, []byte{0}) {
		return []Finding{{Kind: Wider, Problem: "CNRI's server cannot read a file in UTF-16 or with a byte-order mark, and dorepo can"}}
	}
	add := func(number int, line string, kind Kind, problem string) {
		if problem != "" {
			findings = append(findings, Finding{Kind: kind, Part: fmt.Sprintf("line %d: %.200s", number, line), Problem: problem})
		}
	}
	if element == rights.ListsElement {
		eachListLine(data, func(number int, line string, isName bool) {
			// What a member does depends on the rules that name its list.
			if kind, problem := r.word(line, Wider); !isName {
				add(number, line, kind, problem)
			}
		})
		return findings
	}
	for i, line := range trimmedLines(data) {
		if line != "" && line[0] != '#' {
			kind, problem := r.rule(line, element == rights.ForwardingElement)
			add(i+1, line, kind, problem)
		}
	}
	return findings
}

func (r ruleReview) rule(line string, isRoute bool) (kind Kind, problem string) {
	verdict, rest, _ := strings.Cut(line, ":")
	// The kind is what it means if the line matches more requests here than there.
	kind, known := map[string]Kind{"accept": Wider, "reject": Narrower}[strings.TrimRight(verdict, " \t")]
	if !known {
		return Wider, `CNRI's server refuses everyone who reaches a line without "accept:" or "reject:" in small letters`
	}
	words := 2
	if isRoute {
		words++
	}
	var lesserKind Kind
	var lesser string
	for range words {
		field := plainField.FindStringSubmatch(rest)
		if field == nil {
			return Wider, "CNRI's server may read the line's quotes, backslashes or spaces in another way"
		}
		rest = rest[len(field[0]):]
		wordKind, wordProblem := r.word(field[1]+field[2], kind)
		if wordKind == Wider {
			return Wider, wordProblem
		}
		lesserKind, lesser = cmp.Or(lesserKind, wordKind), cmp.Or(lesser, wordProblem)
	}
	if !isRoute && rest != "" && rest != "*" && rest != `"*"` && rest != `""` {
		return kind, "CNRI's server never applies a line with parameters or a comment at its end, and dorepo does"
	}
	return lesserKind, lesser
}

// word judges an operation, a caller or a list. What it finds is of the given kind if the word matches more here.
func (r ruleReview) word(word string, kind Kind) (Kind, string) {
	folded := handle.Fold(word)
	stem, isOpen := strings.CutSuffix(word, "*")
	list, isList := r.lists[folded]
	var caller identity
	if !isList && !strings.HasPrefix(folded, handle.Prefix(dop.AnonymousID)+"/") && !strings.HasPrefix(folded, "dorepo/") && !strings.Contains(word, "*") {
		caller = r.identify(word)
	}
	switch {
	case strings.Contains(word, ","):
		return kind, "CNRI's server honours only the last item of a list with commas, and dorepo all of them"
	case word != cmp.Or(list, caller.spelling, folded):
		return kind, "CNRI's server matches the name only in this letter case, and dorepo in any"
	case isOpen && (numbered.MatchString(stem) || r.identify(stem).exists):
		return kind, "a * at the end must stand for something on CNRI's server; here the name without it matches too"
	case caller.outOfReach:
		return Narrower, needsRoot(word)
	}
	return "", ""
}
