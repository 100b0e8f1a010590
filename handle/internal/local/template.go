package local

import (
	"context"
	"encoding/xml"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// element is a node of an HS_NAMESPACE document.
type element struct {
	XMLName    xml.Name
	Attributes []xml.Attr `xml:",any,attr"`
	Text       string     `xml:",chardata"`
	Children   []element  `xml:",any"`
}

func (e element) attribute(name string) (string, bool) {
	for _, a := range e.Attributes {
		if a.Name.Local == name {
			return a.Value, true
		}
	}
	return "", false
}

func (e element) get(name string) string {
	value, _ := e.attribute(name)
	return value
}

// fromTemplate computes a handle that is not stored, from the template in its
// prefix's HS_NAMESPACE and the public values of its base.
func fromTemplate(ctx context.Context, store handle.Store, name string) ([]handle.Value, error) {
	described, err := publicValues(ctx, store, handle.PrefixHandle(handle.Prefix(name)))
	if err != nil {
		return nil, err
	}
	for _, v := range described {
		var namespace element
		if !v.Is(handle.TypeNamespace) || xml.Unmarshal(v.Data, &namespace) != nil {
			continue
		}
		for _, template := range namespace.Children {
			delimiter := template.get("delimiter")
			base, extension, found := strings.Cut(name, delimiter)
			if template.XMLName.Local != "template" || delimiter == "" || !found {
				continue
			}
			x := expansion{variables: map[string][]string{"handle": {name}, "base": {base}, "extension": {extension}}}
			if base != handle.Prefix(name) { // with "/" as the delimiter there is no base to look up
				if x.base, err = publicValues(ctx, store, base); err != nil {
					return nil, err
				}
			}
			if err := x.run(template.Children, nil); err != nil {
				return nil, err
			}
			if len(x.values) > 0 {
				return x.values, nil
			}
		}
	}
	return nil, ErrNotFound
}

// expansion is one run of a template.
type expansion struct {
	base      []handle.Value
	variables map[string][]string // a text, then the groups of the expression that matched it
	values    []handle.Value
	work      int // in bytes handled; nested loops and definitions could make it huge
}

const maxTemplateWork = 4 * wire.MaxMessageBytes

var (
	errTemplateWork = wire.Errorf(wire.CodeError, "the prefix's template handles over %d bytes, which is the limit", maxTemplateWork)
	placeholder     = regexp.MustCompile(`\$\{(\w+)(?:\[(\d{1,3})\])?\}`)
)

// run interprets elements; current is the base's value inside a foreach.
func (x *expansion) run(elements []element, current *handle.Value) (err error) {
	matched := false
	for _, e := range elements {
		switch e.XMLName.Local {
		case "foreach":
			for i := 0; i < len(x.base) && err == nil; i++ {
				v := &x.base[i]
				x.variables["index"] = []string{strconv.FormatUint(uint64(v.Index), 10)}
				x.variables["type"], x.variables["data"] = []string{v.Type}, []string{string(v.Data)}
				x.work += v.Size()
				err = x.run(e.Children, v)
			}
		case "if":
			if matched, err = x.test(e); matched {
				err = x.run(e.Children, current)
			}
		case "else":
			if !matched {
				err = x.run(e.Children, current)
			}
		case "def":
			x.variables[e.get("parameter")] = []string{x.substitute(e.get("value"))}
			err = x.run(e.Children, current)
		case "value":
			x.emit(e, current)
		case "notfound":
			err = ErrNotFound
		}
		if x.work += 32; err != nil || x.work > maxTemplateWork {
			break
		}
	}
	if x.work > maxTemplateWork {
		return errTemplateWork
	}
	return err
}

func (x *expansion) test(e element) (bool, error) {
	subject, expression := x.variable(e.get("value"), 0), e.get("expression")
	x.work += len(subject) + len(expression)
	var groups []string
	if e.get("test") == "matches" {
		pattern, err := regexp.Compile("^(?:" + expression + ")$")
		if err != nil {
			return false, errors.Join(wire.Errorf(wire.CodeError, "the prefix's template has a bad expression"), err)
		}
		groups = pattern.FindStringSubmatch(subject)
	} else if subject == x.substitute(expression) {
		groups = []string{subject}
	}
	if groups != nil {
		parameter, named := e.attribute("parameter")
		if !named {
			parameter = e.get("value")
		}
		x.variables[parameter] = groups
	}
	return (groups != nil) != (e.get("negate") == "true"), nil
}

func (x *expansion) emit(e element, current *handle.Value) {
	v := handle.NewValue(1, "", nil)
	if current != nil {
		v = *current
	}
	if typ, set := e.attribute("type"); set {
		v.Type = x.substitute(typ)
	}
	if data, set := e.attribute("data"); set {
		v.Data = []byte(x.substitute(data))
	} else if strings.TrimSpace(e.Text) != "" {
		v.Data = []byte(x.substitute(e.Text))
	}
	if index, err := strconv.ParseUint(x.substitute(e.get("index")), 10, 31); err == nil {
		v.Index = uint32(index)
	}
	if slices.ContainsFunc(x.values, func(other handle.Value) bool { return other.Index == v.Index }) {
		for _, other := range x.values {
			v.Index = max(v.Index, other.Index+1)
		}
	}
	x.work += v.Size() + len(x.values)
	x.values = append(x.values, v)
}

func (x *expansion) substitute(text string) string {
	x.work += len(text)
	return placeholder.ReplaceAllStringFunc(text, func(match string) string {
		parts := placeholder.FindStringSubmatch(match)
		group, _ := strconv.Atoi(parts[2])
		value := x.variable(parts[1], group)
		if x.work += len(value); x.work > maxTemplateWork {
			return ""
		}
		return value
	})
}

func (x *expansion) variable(name string, group int) string {
	if groups := x.variables[name]; group < len(groups) {
		return groups[group]
	}
	return ""
}
