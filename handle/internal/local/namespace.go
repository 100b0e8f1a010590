package local

import (
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
	"github.com/dorepo/dorepo/handle/wire"
)

// element is a node of an HS_NAMESPACE document.
type element struct {
	name       string
	attributes []xml.Attr
	text       []byte
	children   []*element
}

func (e *element) attribute(name string) (string, bool) {
	for _, a := range e.attributes {
		if a.Name.Local == name {
			return a.Value, true
		}
	}
	return "", false
}

func (e *element) get(name, absent string) string {
	if value, set := e.attribute(name); set {
		return value
	}
	return absent
}

func (e *element) templates() []*element {
	if e.name == "template" {
		return []*element{e}
	}
	return slices.DeleteFunc(slices.Clone(e.children), func(child *element) bool { return child.name != "template" })
}

func spelling(name xml.Name) string { return strings.TrimPrefix(name.Space+":"+name.Local, ":") }

const maxNesting = 200

// parse reads a document's first element. Like Handle.Net, it takes a bare "&" as itself.
func parse(data []byte) (*element, error) {
	decoder := xml.NewDecoder(bytes.NewReader(codec.UTF8(data)))
	decoder.Strict = false
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // decoded above
	for open := []*element{{}}; len(open) <= maxNesting; {
		token, err := decoder.RawToken()
		if err == io.EOF {
			return nil, errors.New("an element is not closed")
		} else if err != nil {
			return nil, err
		}
		switch inner := open[len(open)-1]; token := token.(type) {
		case xml.StartElement:
			child := &element{name: spelling(token.Name), attributes: token.Attr}
			inner.children, open = append(inner.children, child), append(open, child)
		case xml.CharData:
			inner.text = append(inner.text, token...)
		case xml.EndElement:
			if spelling(token.Name) != inner.name {
				return nil, fmt.Errorf("</%.40s> does not close <%.40s>", spelling(token.Name), inner.name)
			}
			if open = open[:len(open)-1]; len(open) == 1 {
				return inner, nil
			}
		}
	}
	return nil, fmt.Errorf("elements are nested over %d deep, which is the limit", maxNesting)
}

// namespaceIn returns the first HS_NAMESPACE, by index, that can be read.
func namespaceIn(values []handle.Value) *element {
	values = handle.Select(values, nil, []string{handle.TypeNamespace})
	slices.SortFunc(values, func(a, b handle.Value) int { return cmp.Compare(a.Index, b.Index) })
	for _, v := range values {
		if namespace, err := parse(v.Data); err == nil {
			return namespace
		}
	}
	return &element{}
}

// fromTemplate computes a handle that is not stored, from the public values of
// its base. The prefix gives the delimiter, and the template unless the base has its own.
func fromTemplate(ctx context.Context, store handle.Store, name string) ([]handle.Value, error) {
	prefix := handle.Prefix(name)
	described, err := publicValues(ctx, store, handle.PrefixHandle(prefix))
	if err != nil {
		return nil, err
	}
	namespace := namespaceIn(described)
	if len(namespace.templates()) == 0 {
		return nil, ErrNotFound
	}
	delimiter := namespace.templates()[0].get("delimiter", "")
	stem, extension, found := strings.Cut(name[len(prefix):], delimiter)
	if delimiter == "" || !found {
		return nil, ErrNotFound
	}
	x := expansion{store: store}
	if x.base, err = publicValues(ctx, store, prefix+stem); err != nil && !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	start := scope{}.with("handle", name).with("base", prefix+stem).with("extension", extension)
	for _, document := range []*element{namespaceIn(x.base), namespace} {
		if applied, err := x.apply(ctx, document, start); applied || err != nil {
			return x.values, err
		}
	}
	return nil, ErrNotFound
}

// maxReferences is how many "ref" attributes one handle may lead through.
const maxReferences = 10

// apply runs a document's templates, and reports whether it has any.
func (x *expansion) apply(ctx context.Context, document *element, start scope) (applied bool, err error) {
	for _, template := range document.templates() {
		ran := true
		if ref, refers := template.attribute("ref"); refers {
			ran, err = x.follow(ctx, ref, start)
		} else {
			err = x.run(template.children, start, &x.values)
		}
		if err != nil {
			return false, err
		}
		applied = applied || ran
	}
	return applied, nil
}

func (x *expansion) follow(ctx context.Context, text string, start scope) (applied bool, err error) {
	ref, err := handle.ParseRef(text)
	if err != nil || ref.Index == 0 {
		return false, nil
	}
	if x.references++; x.references > maxReferences {
		return false, ErrNotFound
	}
	if err := checkHeld(ctx, x.store, ref); err != nil {
		return false, err
	}
	values, err := publicValues(ctx, x.store, ref.Handle)
	if values = handle.Select(values, []uint32{ref.Index}, nil); len(values) == 0 {
		return false, cmp.Or(err, ErrNotFound)
	}
	document, err := parse(values[0].Data)
	if err != nil {
		return false, nil
	}
	return x.apply(ctx, document, start)
}

func checkHeld(ctx context.Context, store handle.Store, ref handle.Ref) error {
	err := Holds(ctx, store, ref.Handle)
	if errors.Is(err, ErrElsewhere) {
		return wire.Errorf(wire.CodeError, "the template refers to %.100s, whose prefix is not homed here; store a copy of that template under one that is", ref)
	}
	return err
}

// CheckTemplates refuses a template that cannot work here as it does in
// Handle.Net, unless the handle had it before. A "ref" may lead to a value of any type.
func CheckTemplates(ctx context.Context, store handle.Store, old, values []handle.Value) error {
	x := expansion{store: store}
	for _, v := range values {
		stored := func(o handle.Value) bool { return o.Is(v.Type) && bytes.Equal(o.Data, v.Data) }
		if !bytes.Contains(codec.UTF8(v.Data), []byte("<template")) || slices.ContainsFunc(old, stored) {
			continue
		}
		document, err := parse(v.Data)
		if err == nil {
			err = x.check(ctx, document.templates())
		} else if v.Is(handle.TypeNamespace) {
			err = wire.Errorf(wire.CodeError, "the template is not XML: %v", err)
		} else {
			continue
		}
		if refusal, ok := errors.AsType[*wire.Error](err); ok {
			return wire.Errorf(wire.CodeInvalidValue, "value %d: %s", v.Index, refusal.Message)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (x *expansion) check(ctx context.Context, elements []*element) (err error) {
	for _, e := range elements {
		if ref, bad := handle.ParseRef(e.get("ref", "")); e.name == "template" && bad == nil {
			err = checkHeld(ctx, x.store, ref)
		} else if e.name == "if" && e.get("test", "") == "matches" {
			_, err = x.compile(e.get("expression", ""))
		}
		if err == nil && e.name != "value" {
			err = x.check(ctx, e.children)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
