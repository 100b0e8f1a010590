package rights

import (
	"cmp"
	"slices"
	"strings"
	"unicode"
)

// editedFile is a file of rules as an Edit works on it.
type editedFile []editedLine

// editedLine is a line of the file; fields is nil for a comment or an empty line.
type editedLine struct {
	text string
	rule
	fields []string
}

func (l editedLine) accepts() bool { return l.accept }
func (l editedLine) rejects() bool { return l.fields != nil && !l.accept }
func (l editedLine) bars() bool    { return l.bar }

// denies reports whether the line rejects whatever the parameters are.
func (l editedLine) denies() bool { return l.rejects() && !l.bar && l.conditions == nil }

func (e Edit) read(data []byte) (editedFile, error) {
	if _, err := Parse(data, e.Case); err != nil {
		return nil, err
	}
	texts, err := lines(data)
	file := make(editedFile, len(texts))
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

func (e Edit) format(verdict string, fields ...string) editedLine {
	for i, f := range fields {
		if f == "" || f[0] == '#' || strings.ContainsAny(f, "“”") || strings.ContainsFunc(f, unicode.IsSpace) {
			fields[i] = `"` + f + `"`
		}
	}
	return e.parse(verdict + ":" + strings.Join(fields, "\t"))
}

func (f editedFile) bytes() (data []byte) {
	for _, line := range f {
		data = append(append(data, line.text...), '\n')
	}
	return data
}

// withFirst puts a line before the first rule, but after the comments that lead the file.
func (f editedFile) withFirst(line editedLine) editedFile {
	first := slices.IndexFunc(f, func(line editedLine) bool { return line.fields != nil })
	if first < 0 {
		first = len(f)
	}
	return slices.Insert(f, first, line)
}

func (e Edit) isCaller(p pattern) bool { return p.sample() == e.sample() }

// isFor reports whether a line is written for the caller.
func (e Edit) isFor(line editedLine) bool { return slices.ContainsFunc(line.callers, e.isCaller) }

// without takes operations out of the chosen lines that are written for the
// caller. left says what remains of each alternative among their operations.
func (e Edit) without(file editedFile, chosen func(editedLine) bool, left func(p pattern, text string) []string) (kept editedFile) {
	for _, line := range file {
		if !chosen(line) || !e.isFor(line) {
			kept = append(kept, line)
			continue
		}
		operations := alternatives(line.fields[0])
		var rest, own, others []string
		for i, text := range operations {
			rest = append(rest, left(line.operations[i], text)...)
		}
		if slices.Equal(rest, operations) {
			kept = append(kept, line)
			continue
		}
		for i, text := range alternatives(line.fields[1]) {
			if e.isCaller(line.callers[i]) {
				own = append(own, text)
			} else {
				others = append(others, text)
			}
		}
		verdict := "reject"
		if line.accept {
			verdict = "accept"
		}
		if others != nil {
			kept = append(kept, e.format(verdict, line.fields[0], strings.Join(others, ","), line.fields[2]))
		}
		if rest != nil {
			kept = append(kept, e.format(verdict, strings.Join(rest, ","), strings.Join(own, ","), line.fields[2]))
		}
	}
	return kept
}

// alternatives splits the text of a field as parseField does.
func alternatives(text string) []string { return splitUnescaped(cmp.Or(text, "*"), ',') }
