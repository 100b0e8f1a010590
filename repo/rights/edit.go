package rights

import (
	"slices"
	"strings"
	"unicode"

	"github.com/dorepo/dorepo/handle"
)

// Everyone stands for every caller, or every operation, in an Edit.
const Everyone = "*"

// Edit changes what one caller may do, and keeps the other lines and comments of the file.
type Edit struct {
	Caller     string   // an identity, the name of a list, or Everyone
	Operations []string // IDs, or Everyone alone
	Case       handle.Case
	Lists      Lists
	// Creator says that the caller has rights that no line shows, so a revocation must be written out.
	Creator bool
}

// editedLine is a line of the file; fields is nil for a comment or an empty line.
type editedLine struct {
	text string
	rule
	fields []string
}

// Grant returns the rules with a line that accepts the operations. Lines that
// reject only some parameters, such as one element, stay in force.
func (e Edit) Grant(data []byte) ([]byte, error) {
	file, err := e.read(data)
	if err != nil {
		return nil, err
	}
	file = e.without(e.without(file, false), true)
	at := slices.IndexFunc(file, func(line editedLine) bool {
		return line.fields != nil && !line.accept && line.conditions == nil && e.reaches(&line)
	})
	if at < 0 {
		at = len(file)
	}
	return write(slices.Insert(file, at, e.line("accept"))), nil
}

// Revoke returns the rules without the caller's own grants of the operations.
// If it would have them anyway, as one of a group, a first line rejects it.
func (e Edit) Revoke(data []byte) ([]byte, error) {
	file, err := e.read(data)
	if err != nil {
		return nil, err
	}
	file = e.without(file, true)
	if e.Caller == Everyone {
		return write(file), nil
	}
	if e.Creator || slices.ContainsFunc(file, func(line editedLine) bool { return line.accept && e.reaches(&line) }) {
		file = e.without(file, false)
		first := slices.IndexFunc(file, func(line editedLine) bool { return line.fields != nil })
		if first < 0 {
			first = len(file)
		}
		file = slices.Insert(file, first, e.line("reject"))
	}
	return write(file), nil
}

func (e Edit) read(data []byte) ([]editedLine, error) {
	if _, err := Parse(data, e.Case); err != nil {
		return nil, err
	}
	texts, err := lines(data)
	file := make([]editedLine, len(texts))
	for i, text := range texts {
		file[i] = e.parse(text)
	}
	return file, err
}

func (e Edit) parse(text string) editedLine {
	r, fields, err := parseRule(strings.TrimSpace(text), e.Case)
	if err != nil {
		return editedLine{text: text}
	}
	return editedLine{text, r, fields}
}

func write(file []editedLine) []byte {
	var data []byte
	for _, line := range file {
		data = append(append(data, line.text...), '\n')
	}
	return data
}

func (e Edit) line(verdict string) editedLine {
	caller := e.Caller
	if caller != Everyone {
		caller = escape(caller)
	}
	return e.format(verdict, strings.Join(e.Operations, ","), caller, "*")
}

func (e Edit) format(verdict string, fields ...string) editedLine {
	for i, f := range fields {
		if f == "" || f[0] == '#' || strings.ContainsAny(f, "“”") || strings.ContainsFunc(f, unicode.IsSpace) {
			fields[i] = `"` + f + `"`
		}
	}
	return e.parse(verdict + ":" + strings.Join(fields, "\t"))
}

func (e Edit) allOperations() bool { return slices.Contains(e.Operations, Everyone) }

func (e Edit) overlaps(line *editedLine) bool {
	return e.allOperations() || slices.ContainsFunc(e.Operations, func(operation string) bool {
		return line.operations.match(handle.Fold(operation), e.Lists.operations) != unmatched
	})
}

// reaches reports whether a line speaks of the caller and any of the operations.
func (e Edit) reaches(line *editedLine) bool {
	if e.Caller == Everyone {
		return line.callers.everything() && e.overlaps(line)
	}
	return line.callers.match(e.Case.Key(e.Caller), e.Lists.identities) != unmatched && e.overlaps(line)
}

func (e Edit) isCaller(p pattern) bool {
	if e.Caller == Everyone {
		return p.everything()
	}
	return p.literal() && p[0] == e.Case.Key(e.Caller)
}

// without takes the caller's operations out of the lines of one verdict that are written for it.
func (e Edit) without(file []editedLine, accept bool) []editedLine {
	verdict := "reject"
	if accept {
		verdict = "accept"
	}
	var kept []editedLine
	for _, line := range file {
		if line.accept != accept || !accept && line.conditions != nil || !slices.ContainsFunc(line.callers, e.isCaller) || !e.overlaps(&line) {
			kept = append(kept, line)
			continue
		}
		own, others := partition(line.fields[1], line.callers, e.isCaller)
		if others != "" {
			kept = append(kept, e.format(verdict, line.fields[0], others, line.fields[2]))
		}
		_, rest := partition(line.fields[0], line.operations, func(p pattern) bool {
			if e.Caller == Everyone && accept {
				// No line can reject everyone without rejecting the named callers too, so a wider grant goes whole.
				return e.overlaps(&editedLine{rule: rule{operations: field{p}}})
			}
			return e.allOperations() || p.literal() && slices.ContainsFunc(e.Operations, func(o string) bool { return handle.Fold(o) == p[0] })
		})
		if rest != "" {
			kept = append(kept, e.format(verdict, rest, own, line.fields[2]))
		}
	}
	return kept
}

// partition splits the text of a field into the alternatives that are chosen, and the rest.
func partition(text string, parsed field, choose func(pattern) bool) (chosen, rest string) {
	if text == "" {
		text = "*"
	}
	var yes, no []string
	for i, alternative := range splitUnescaped(text, ',') {
		if choose(parsed[i]) {
			yes = append(yes, alternative)
		} else {
			no = append(no, alternative)
		}
	}
	return strings.Join(yes, ","), strings.Join(no, ",")
}
