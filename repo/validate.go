package repo

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// maxInternalBytes bounds an internal element, which is read whole.
const maxInternalBytes = 1 << 20

// removedNamesFactor bounds the tombstones among some attributes, in multiples of
// Options.MaxAttributeBytes. They are in one row, which is read whole, also from a backup.
const removedNamesFactor = 4

// storable reports whether every store can hold s as text.
func storable(s string) bool { return utf8.ValidString(s) && strings.IndexByte(s, 0) < 0 }

func checkName(what, name string, limit int) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: the %s is empty", ErrInvalid, what)
	case len(name) > limit:
		return fmt.Errorf("%w: the %s has %d bytes; the limit is %d", ErrInvalid, what, len(name), limit)
	case !storable(name):
		return fmt.Errorf("%w: the %s %q must be valid UTF-8 without NUL", ErrInvalid, what, name)
	}
	return nil
}

func (r *Repository) checkID(id string) error {
	return checkName("object ID", id, r.options.MaxIDBytes)
}

// CheckElementName says why name cannot be given to an element, if it cannot.
func (r *Repository) CheckElementName(name string) error {
	return checkName("element name", name, r.options.MaxNameBytes)
}

// settable checks attributes, and returns those that are not intrinsic.
func (r *Repository) settable(attributes map[string]string) (map[string]string, error) {
	if len(attributes) == 0 {
		return nil, nil
	}
	kept := make(map[string]string, len(attributes))
	for key, value := range attributes {
		if err := checkName("attribute name", key, r.options.MaxNameBytes); err != nil {
			return nil, err
		}
		if !utf8.ValidString(value) {
			return nil, fmt.Errorf("%w: the value of attribute %q is not valid UTF-8", ErrInvalid, key)
		}
		if !isIntrinsic(key) {
			kept[key] = value
		}
	}
	return kept, nil
}

// checkAttributeBytes refuses changes that would leave more attributes than fit
// the one message that DOP lists them in, or that would let tombstones grow without end.
func (r *Repository) checkAttributeBytes(current Attributes, changes map[string]string, unset []string) error {
	if len(changes) == 0 {
		return nil
	}
	size, removed, grows := 0, 0, false
	for key, value := range changes {
		_, known := current[key]
		size, grows = size+escapedSize(key, value), grows || !known
	}
	for key, attribute := range current {
		switch _, replaced := changes[key]; {
		case replaced:
		case attribute.Deleted:
			removed += escapedSize(key, "")
		default:
			size += escapedSize(key, attribute.Value)
		}
	}
	for _, key := range slices.Compact(slices.Sorted(slices.Values(unset))) {
		if value, ok := current.Get(key); ok {
			size -= escapedSize(key, value)
		}
	}
	switch limit := r.options.MaxAttributeBytes; {
	case size > limit:
		return fmt.Errorf("%w: the attributes would take %d bytes in a message; the limit is %d", ErrInvalid, size, limit)
	case grows && removed/removedNamesFactor > limit:
		return fmt.Errorf("%w: no new attribute can be set, since the names of removed ones take %d bytes; the limit is %d",
			ErrInvalid, removed, removedNamesFactor*limit)
	}
	return nil
}

func escapedSize(key, value string) int {
	size := len("&params.att.=")
	for _, text := range [...]string{key, value} {
		size += len(text)
		for i := range len(text) {
			if c := text[i]; c < ' ' || c > '~' || strings.IndexByte("=&%?;", c) >= 0 {
				size += 2
			}
		}
	}
	return size
}

func (r *Repository) checkInternal(name string, content *Content) error {
	if r.options.CheckInternal == nil || !IsInternal(name) {
		return nil
	}
	if err := r.options.CheckInternal(name, content.Data); err != nil {
		return fmt.Errorf("%w: %s: %w", ErrInvalid, name, err)
	}
	return nil
}
