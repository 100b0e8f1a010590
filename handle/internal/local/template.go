package local

import (
	"bytes"
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// expansion is the making of one handle from templates.
type expansion struct {
	store        handle.Store
	base, values []handle.Value
	patterns     map[string]pattern
	references   int
	work         int // in bytes handled; loops and definitions could make it huge
}

const maxTemplateWork = 4 * wire.MaxMessageBytes

var errTemplateWork = wire.Errorf(wire.CodeError, "the template handles over %d bytes, which is the limit", maxTemplateWork)

func (x *expansion) spend(work int) error {
	if x.work += work; x.work > maxTemplateWork {
		return errTemplateWork
	}
	return nil
}

// scope is what an element can see. What it adds is lost when it ends.
type scope struct {
	current   *handle.Value // the base's, inside a foreach
	variables *variable
}

type variable struct {
	name   string
	groups []string // a text, then the groups of the expression that matched it
	outer  *variable
}

func (s scope) with(name string, groups ...string) scope {
	s.variables = &variable{name, groups, s.variables}
	return s
}

var grouped = regexp.MustCompile(`^(?:(.*)\[(\d+)\]|(\d+))$`)

// lookup reads "name", "name[group]", or a bare group of the extension.
func (x *expansion) lookup(s scope, name string) string {
	group := 0
	if parts := grouped.FindStringSubmatch(name); parts != nil {
		name = cmp.Or(parts[1], "extension")
		group, _ = strconv.Atoi(parts[2] + parts[3]) // too large to be a group, if it fails
	}
	for v := s.variables; v != nil; v = v.outer {
		if x.work++; v.name != name {
			continue
		}
		if group < len(v.groups) && x.spend(len(v.groups[group])) == nil {
			return v.groups[group]
		}
		break
	}
	return ""
}

// A dollar takes the character after it along, so "$$1" stays as it is.
var placeholder = regexp.MustCompile(`(?s)\\.|\$\{[^}]*\}|\$\d+|\$.`)

func (x *expansion) substitute(s scope, text string) string {
	x.work += len(text)
	return placeholder.ReplaceAllStringFunc(text, func(match string) string {
		switch {
		case match[0] == '\\':
			return match[1:]
		case match[1] == '{' && len(match) > 2:
			return x.lookup(s, match[2:len(match)-1])
		case '0' <= match[1] && match[1] <= '9':
			return x.lookup(s, match[1:])
		}
		return match
	})
}

// run interprets elements, and adds the values that they make to out.
func (x *expansion) run(elements []*element, s scope, out *[]handle.Value) (err error) {
	condition, wanted := &element{}, true
	for _, e := range elements {
		switch e.name {
		case "value":
			x.emit(e, s, out)
		case "notfound":
			err = ErrNotFound
		case "if":
			condition, wanted = e, e.get("negate", "") != "true"
			err = x.branch(condition, wanted, e.children, s, out)
		case "else":
			wanted = !wanted
			err = x.branch(condition, wanted, e.children, s, out)
		case "def":
			s, err = x.define(e, s, out)
		case "foreach":
			for i := 0; i < len(x.base) && s.current == nil && err == nil; i++ {
				v := &x.base[i]
				inner := scope{v, s.variables}.with("index", fmt.Sprint(v.Index)).with("type", v.Type).with("data", asText(v.Data))
				err = cmp.Or(x.run(e.children, inner, out), x.spend(v.Size()))
			}
		}
		if err = cmp.Or(x.spend(32+len(e.attributes)), err); err != nil {
			return err
		}
	}
	return nil
}

// asText spells binary data in hex, by Handle.Net's idea of binary.
func asText(data []byte) string {
	if !utf8.Valid(data) || slices.ContainsFunc(data, func(b byte) bool { return b < 0x09 || 0x13 < b && b < ' ' || b == 0x7f }) {
		return fmt.Sprintf("%X", data)
	}
	return string(data)
}

// branch runs body if the outcome of a condition is the one wanted.
func (x *expansion) branch(condition *element, wanted bool, body []*element, s scope, out *[]handle.Value) error {
	name := condition.get("value", "extension")
	subject := x.lookup(s, name)
	expression, tests := condition.attribute("expression")
	x.work += len(name) + len(expression) + len(condition.attributes)
	groups, outcome := []string{subject}, subject == expression
	switch test, named := condition.attribute("test"); {
	case !tests && !named && wanted:
		return x.run(body, s, out)
	case tests && test == "matches":
		matched, err := x.match(expression, subject)
		if err != nil {
			return err
		}
		if outcome = matched != nil; outcome {
			groups = matched
		}
	case !tests, named && test != "equals":
		return nil
	}
	if outcome != wanted {
		return nil
	}
	return x.run(body, s.with(condition.get("parameter", name), groups...), out)
}

// define names the data of the first value that a def makes. One with a "value"
// attribute, which only dorepo knows, names that instead, and its values are the handle's.
func (x *expansion) define(e *element, s scope, out *[]handle.Value) (scope, error) {
	name, named := e.attribute("parameter")
	if !named {
		return s, nil
	}
	if text, direct := e.attribute("value"); direct {
		s = s.with(name, x.substitute(s, text))
		return s, x.run(e.children, s, out)
	}
	var made []handle.Value
	err := x.run(e.children, s, &made)
	if len(made) > 0 {
		s = s.with(name, asText(made[0].Data))
	}
	return s, err
}

func (x *expansion) emit(e *element, s scope, out *[]handle.Value) {
	typ, hasType := e.attribute("type")
	data, hasData := x.dataOf(e, s)
	v := handle.NewValue(1, "", nil)
	if s.current != nil {
		v = *s.current
		if index, err := strconv.ParseUint(strings.TrimSpace(e.get("index", "")), 10, 31); err == nil {
			v.Index = uint32(index)
		}
	} else if !hasType || !hasData {
		return
	}
	if hasType {
		v.Type = x.substitute(s, typ)
	}
	if hasData {
		v.Data = data
	}
	slices.SortFunc(*out, func(a, b handle.Value) int { return cmp.Compare(a.Index, b.Index) })
	for _, other := range *out {
		if other.Index == v.Index {
			v.Index++
		}
	}
	x.work += v.Size() + len(*out)/8
	*out = append(*out, v)
}

// dataOf takes a value's data from its attribute, else from its elements, else from its text.
func (x *expansion) dataOf(e *element, s scope) (data []byte, given bool) {
	text, given := e.attribute("data")
	if !given && len(e.children) > 0 {
		var markup bytes.Buffer
		x.write(&markup, e.children, s)
		return markup.Bytes(), true
	} else if !given {
		text = string(bytes.TrimSpace(e.text))
	}
	return []byte(x.substitute(s, text)), given || text != ""
}

var escapeXML = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", `"`, "&quot;", "'", "&#39;")

// write lays elements out as Handle.Net does. Unlike it, it escapes what it
// substitutes, or whoever writes a link could add elements of their own.
func (x *expansion) write(to *bytes.Buffer, elements []*element, s scope) {
	for _, e := range elements {
		x.work += 2 * len(e.name)
		to.WriteString("<" + e.name)
		for _, a := range e.attributes {
			x.work += len(a.Name.Space) + len(a.Name.Local)
			fmt.Fprintf(to, ` %s="%s"`, spelling(a.Name), escapeXML.Replace(x.substitute(s, a.Value)))
		}
		switch text := string(bytes.TrimSpace(e.text)); {
		case len(e.children) > 0:
			to.WriteString(">\n")
			x.write(to, e.children, s)
		case text != "":
			to.WriteString(">" + escapeXML.Replace(x.substitute(s, text)))
		default:
			to.WriteString("/>\n")
			continue
		}
		to.WriteString("</" + e.name + ">\n")
	}
}
