package repo

import (
	"cmp"
	"fmt"
	"maps"
)

// apply is the one way that objects change, for local and mirrored writes alike.
//
// Each part of an object keeps the write with the latest stamp, and a deletion
// voids all that is not later than itself. The result therefore depends only on
// which transactions were applied, not on their order or repetition. One that
// changes nothing is not logged, which is what stops it circulating.
func (d *draft) apply(t Transaction, content *Content) error {
	old, err := d.object(t.ObjectID)
	if err != nil {
		return err
	}
	return d.applyTo(old, t, content)
}

func (d *draft) applyTo(old *Object, t Transaction, content *Content) error {
	object := Object{Num: d.nextID(), Key: d.repo.options.Case.Key(t.ObjectID), ID: t.ObjectID}
	if old != nil {
		object = *old
	}
	var changed bool
	var err error
	switch {
	case t.Kind == AddObject:
		changed = applyAdd(&object, &t)
	case t.Stamp <= object.Deleted:
	case t.Kind == DeleteObject:
		object.Deleted, object.Attributes = t.Stamp, object.Attributes.laterThan(t.Stamp)
		changed, err = true, d.voidElements(&object, "", lightRows)
	case t.Element == "":
		object.Attributes, changed = object.Attributes.apply(&t)
	default:
		changed, err = d.applyToElement(&object, &t, content)
	}
	if err != nil || !changed {
		return err
	}
	object.Modified, object.Revision, object.Version = max(object.Modified, t.Stamp), d.nextID(), ""
	d.putObject(old, &object)
	t.ObjectID = object.ID
	d.appendLog(t)
	if old != nil && !old.Live() && object.Live() && old.Modified != old.Deleted {
		return d.announceElements(&object)
	}
	return nil
}

func applyAdd(object *Object, t *Transaction) bool {
	t.Created = cmp.Or(t.Created, t.Stamp)
	if cmp.Or(
		cmp.Compare(t.Stamp, object.Added),
		cmp.Compare(t.Created, object.Created),
		cmp.Compare(t.Creator, object.Creator),
		cmp.Compare(t.ObjectID, object.ID),
	) <= 0 {
		return false
	}
	object.ID, object.Creator, object.Created, object.Added = t.ObjectID, t.Creator, t.Created, t.Stamp
	return true
}

// voidElements applies an object's deletion to some of its elements that follow after, and leaves the rest to later steps.
func (d *draft) voidElements(object *Object, after string, limit int) error {
	page, err := d.rows.Elements(d.ctx, object.Num, after, limit)
	rest := remainder{Object: object.ID}
	if err == nil && len(page) > 0 {
		var more []*Element
		last := page[len(page)-1].Name
		if more, err = d.rows.Elements(d.ctx, object.Num, last, 1); len(more) > 0 {
			rest.VoidAfter = last
		}
	}
	if err != nil {
		return storageError(err)
	}
	for _, old := range d.withDrafted(object, page) {
		if old.Stamp > object.Deleted {
			// Its content survives, and so must the Data that the listing left out.
			if old, err = d.element(object, old.Name); err != nil {
				return err
			}
		}
		element := old.laterThan(object.Deleted)
		if err := d.putElement(object, old, &element); err != nil {
			return err
		}
	}
	d.leave(object, &rest)
	return nil
}

// announceElements logs again the elements that arrived while their object did
// not exist here. Mirrors could not fetch them then.
func (d *draft) announceElements(object *Object) error {
	var stored []*Element
	for element, err := range elementRows(d.ctx, d.rows, object, "") {
		if err != nil {
			return err
		}
		stored = append(stored, element)
	}
	for _, element := range d.withDrafted(object, stored) {
		if element.Live() {
			d.appendLog(element.update(object.ID))
		}
	}
	return nil
}

func (d *draft) applyToElement(object *Object, t *Transaction, content *Content) (bool, error) {
	old, err := d.element(object, t.Element)
	if err != nil {
		return false, err
	}
	element := Element{Object: object.Num, Name: t.Element}
	if old != nil {
		element = *old
	}
	if t.Stamp <= element.Deleted {
		return false, nil
	}
	changed := true
	switch t.Kind {
	case UpdateElement:
		t.Size, t.SHA256 = content.Size, content.SHA256
		t.Created, t.Modified = cmp.Or(t.Created, element.Created, t.Stamp), cmp.Or(t.Modified, t.Stamp)
		changed = element.losesTo(t)
		element.Content, element.Stamp, element.Created, element.Modified = *content, t.Stamp, t.Created, t.Modified
	case DeleteElement:
		element = element.laterThan(t.Stamp)
		element.Deleted = t.Stamp
	case UpdateAttribute, DeleteAttribute:
		element.Attributes, changed = element.Attributes.apply(t)
	default:
		return false, fmt.Errorf("%w: unknown kind of transaction %q", ErrInvalid, t.Kind)
	}
	if !changed {
		return false, nil
	}
	return true, d.putElement(object, old, &element)
}

// losesTo reports whether an UpdateElement outranks the element's content.
func (e *Element) losesTo(t *Transaction) bool {
	return cmp.Or(
		cmp.Compare(t.Stamp, e.Stamp),
		cmp.Compare(t.SHA256, e.SHA256),
		cmp.Compare(t.Created, e.Created),
		cmp.Compare(t.Modified, e.Modified),
	) > 0
}

// laterThan returns what is left of the element after a deletion at stamp.
func (e *Element) laterThan(stamp int64) Element {
	left := *e
	if e.Stamp <= stamp {
		left.Content, left.Stamp, left.Created, left.Modified = Content{}, 0, 0, 0
	}
	if e.Deleted <= stamp {
		left.Deleted = 0
	}
	left.Attributes = e.Attributes.laterThan(stamp)
	return left
}

// update returns the transaction that wrote the element's content.
func (e *Element) update(objectID string) Transaction {
	return Transaction{
		Kind: UpdateElement, ObjectID: objectID, Element: e.Name, Stamp: e.Stamp,
		Details: Details{Created: e.Created, Modified: e.Modified, Size: e.Size, SHA256: e.SHA256},
	}
}

// apply returns the attributes after t, leaving a as it was.
func (a Attributes) apply(t *Transaction) (after Attributes, changed bool) {
	after = a
	for key, value := range t.Attributes {
		next := Attribute{Value: value, Stamp: t.Stamp}
		if t.Kind == DeleteAttribute {
			next = Attribute{Stamp: t.Stamp, Deleted: true}
		}
		if !a[key].losesTo(next) {
			continue
		}
		if !changed {
			after, changed = make(Attributes, len(a)+len(t.Attributes)), true
			maps.Copy(after, a)
		}
		after[key] = next
	}
	return after, changed
}

func (a Attribute) losesTo(b Attribute) bool {
	return cmp.Or(
		cmp.Compare(b.Stamp, a.Stamp),
		cmp.Compare(count(b.Deleted), count(a.Deleted)),
		cmp.Compare(b.Value, a.Value),
	) > 0
}

func (a Attributes) laterThan(stamp int64) Attributes {
	later := maps.Clone(a)
	maps.DeleteFunc(later, func(_ string, attribute Attribute) bool { return attribute.Stamp <= stamp })
	if len(later) == 0 {
		return nil
	}
	return later
}
