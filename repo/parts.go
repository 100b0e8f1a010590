package repo

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
)

// The internal elements of one change are all committed in its first step, so they are bounded together.
const (
	maxInternalTotal = 16 << 20
	minInternalCost  = 4 << 10
)

// Part is what a Change does to one element. Its JSON form is stored.
type Part struct {
	Name string `json:"name"`
	// Content, from an Upload that is still open, replaces the bytes. Without it, an absent element is created empty.
	Content *Content `json:"content,omitempty"`
	Created int64    `json:"created,omitempty"` // of a new element; now if 0
	Remove  bool     `json:"remove,omitempty"`

	Attributes map[string]string `json:"attributes,omitempty"`
	Unset      []string          `json:"unset,omitempty"`
}

func (p *Part) rows() int64 {
	bytes := attributeBytes(p.Attributes, p.Unset)
	if p.Content != nil {
		bytes += len(p.Content.Data)
	}
	return rowsOf(bytes)
}

func attributeBytes(set map[string]string, unset []string) (bytes int) {
	for key, value := range set {
		bytes += len(key) + len(value)
	}
	for _, key := range unset {
		bytes += len(key)
	}
	return bytes
}

// Queue adds a part to the Change that will name this upload. However many there are, they take little memory.
func (u *Upload) Queue(part Part) error {
	if err := u.repo.checkPart(&part); err != nil {
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	var data []byte
	if part.Content != nil {
		data, u.bytes = part.Content.Data, u.bytes+part.Content.Size
	}
	u.inlined.Add(-int64(len(data)))
	if !IsInternal(part.Name) {
		return u.parts.add(part, part.rows())
	}
	if u.internalBytes += max(len(data)+attributeBytes(part.Attributes, part.Unset), minInternalCost); u.internalBytes > maxInternalTotal {
		return fmt.Errorf("%w: the change's internal.* elements are past the limit of %d bytes together", ErrInvalid, maxInternalTotal)
	}
	return u.internal.add(part, part.rows())
}

// Parts lists what has been queued.
func (u *Upload) Parts() iter.Seq2[Part, error] {
	return func(yield func(Part, error) bool) {
		for _, q := range [...]*queue[Part]{&u.internal, &u.parts} {
			for part, err := range q.all() {
				if !yield(part, err) || err != nil {
					return
				}
			}
		}
	}
}

func (r *Repository) checkPart(part *Part) error {
	if err := r.CheckElementName(part.Name); err != nil {
		return err
	}
	if part.Remove && (part.Content != nil || len(part.Attributes)+len(part.Unset) > 0) {
		return fmt.Errorf("%w: the element %q is both removed and written", ErrInvalid, part.Name)
	}
	if part.Content != nil {
		if err := r.checkInternal(part.Name, part.Content); err != nil {
			return err
		}
	}
	return r.checkAttributes(&part.Attributes, part.Unset)
}

// checkAttributes refuses what no state of the object could accept, and drops the intrinsic ones from set.
func (r *Repository) checkAttributes(set *map[string]string, unset []string) (err error) {
	if *set, err = r.settable(*set); err != nil {
		return err
	}
	for _, key := range unset {
		if _, both := (*set)[key]; both {
			return fmt.Errorf("%w: the attribute %q is both set and removed", ErrInvalid, key)
		}
	}
	return r.checkAttributeBytes(nil, *set, nil)
}

// admits says why a part cannot be applied to an element's row, if it cannot.
func (r *Repository) admits(part *Part, row *Element, condition func(*Element) bool) error {
	var attributes Attributes
	if row != nil {
		attributes = row.Attributes
	}
	if !row.Live() {
		row = nil
	}
	if condition != nil && (part.Content != nil || part.Remove) && !condition(row) {
		return fmt.Errorf("%w: %q", ErrChanged, part.Name)
	}
	return r.checkAttributeBytes(attributes, part.Attributes, part.Unset)
}

// writePart applies a part to a live object. It refuses nothing: a later step of a change must not fail.
func (d *draft) writePart(object *Object, part *Part) (err error) {
	old, err := d.element(object, part.Name)
	if err != nil {
		return err
	}
	element := cmp.Or(old, &Element{})
	t := Transaction{Kind: UpdateElement, ObjectID: object.ID, Element: part.Name, Details: Details{Created: d.now, Modified: d.now}}
	unset := part.Unset
	switch {
	case part.Remove && old.Live():
		seen := old.Stamp
		for _, attribute := range old.Attributes {
			seen = max(seen, attribute.Stamp)
		}
		return d.apply(Transaction{Kind: DeleteElement, ObjectID: object.ID, Element: part.Name, Stamp: d.stampAfter(seen)}, nil)
	case part.Remove:
		return nil
	case part.Content != nil:
		t.Stamp, t.Created = d.stampAfter(max(object.floor(), element.Stamp, element.Deleted)), cmp.Or(element.Created, part.Created, d.now)
		if _, stated := part.Attributes[AttributeFileTime]; !stated {
			unset = append(slices.Clip(unset), AttributeFileTime)
		}
		err = d.apply(t, part.Content)
	case !old.Live() && len(part.Unset) == 0, !old.Live() && len(part.Attributes) > 0:
		// The lowest stamp that will do never outranks real content on its way from another server.
		t.Stamp = max(object.Deleted, element.Deleted) + 1
		err = d.apply(t, &emptyContent)
	}
	if err != nil {
		return err
	}
	return d.writeAttributes(object.ID, part.Name, element.Attributes, max(object.floor(), element.Deleted), part.Attributes, unset)
}

// writeAttributes writes to the current attributes of an object or element, with stamps that pass floor.
func (d *draft) writeAttributes(id, element string, current Attributes, floor int64, set map[string]string, unset []string) error {
	write := func(kind Kind, changes map[string]string) error {
		if len(changes) == 0 {
			return nil
		}
		seen := floor
		for key := range changes {
			seen = max(seen, current[key].Stamp)
		}
		return d.apply(Transaction{Kind: kind, ObjectID: id, Element: element, Stamp: d.stampAfter(seen), Details: Details{Attributes: changes}}, nil)
	}
	var present map[string]string
	for _, key := range unset {
		if _, ok := current.Get(key); ok {
			if present == nil {
				present = map[string]string{}
			}
			present[key] = ""
		}
	}
	// Removals come first, so that no mirror holds more attributes than fit a message.
	return cmp.Or(write(DeleteAttribute, present), write(UpdateAttribute, set))
}

// floor is the latest stamp that is too old for a write to a live object: no
// part of it should seem to precede its creation.
func (o *Object) floor() int64 { return o.Added - 1 }

// stampAfter stamps a local write so that it supersedes what it saw, whatever the clock says.
func (d *draft) stampAfter(seen int64) int64 { return max(d.now, seen+1) }
