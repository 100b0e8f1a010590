package repo

import "context"

// SetAttributes sets attributes of an object, or of the named element, which
// is created empty if it is absent.
func (r *Repository) SetAttributes(ctx context.Context, object *Object, element string, attributes map[string]string) error {
	if element == "" {
		return r.change(ctx, object, func(d *draft, object *Object) error {
			return d.setAttributes(object.ID, "", attributes)
		})
	}
	if err := r.CheckElementName(element); err != nil {
		return err
	}
	return r.change(ctx, object, func(d *draft, object *Object) error {
		if err := d.ensureElement(object, element); err != nil {
			return err
		}
		return d.setAttributes(object.ID, element, attributes)
	})
}

// DeleteAttributes removes attributes of an object, or of the named element.
// Removing what is absent succeeds.
func (r *Repository) DeleteAttributes(ctx context.Context, object *Object, element string, keys []string) error {
	if !storable(element) {
		return nil
	}
	return r.change(ctx, object, func(d *draft, object *Object) error {
		current, floor, err := d.attributes(object.ID, element)
		if err != nil {
			return err
		}
		present := map[string]string{}
		for _, key := range keys {
			if _, ok := current.Get(key); ok {
				present[key] = ""
			}
		}
		return d.writeAttributes(Transaction{Kind: DeleteAttribute, ObjectID: object.ID, Element: element}, present, current, floor)
	})
}

func (d *draft) setAttributes(id, element string, attributes map[string]string) error {
	attributes, err := d.repo.settable(attributes)
	if err != nil || len(attributes) == 0 {
		return err
	}
	current, floor, err := d.attributes(id, element)
	if err != nil {
		return err
	}
	if err := d.repo.checkAttributeBytes(current, attributes); err != nil {
		return err
	}
	return d.writeAttributes(Transaction{Kind: UpdateAttribute, ObjectID: id, Element: element}, attributes, current, floor)
}

func (d *draft) writeAttributes(t Transaction, changes map[string]string, current Attributes, floor int64) error {
	for key := range changes {
		floor = max(floor, current[key].Stamp)
	}
	t.Stamp, t.Attributes = d.stampAfter(floor), changes
	return d.apply(t, nil)
}

// attributes returns those of an object or element, and the stamp that a write to them must pass.
func (d *draft) attributes(id, name string) (Attributes, int64, error) {
	object, err := d.object(id)
	if err != nil {
		return nil, 0, err
	}
	if name == "" {
		return object.Attributes, object.floor(), nil
	}
	element, err := d.element(object, name)
	if err != nil || element == nil {
		return nil, object.floor(), err
	}
	return element.Attributes, max(object.floor(), element.Deleted), nil
}

// floor is the latest stamp that is too old for a write to a live object: no
// part of it should seem to precede its creation.
func (o *Object) floor() int64 { return o.Added - 1 }

// ensureElement creates an absent element, empty. Its stamp is the lowest that
// will do, so that it never outranks real content on its way from another server.
func (d *draft) ensureElement(object *Object, name string) error {
	element, err := d.element(object, name)
	if err != nil || element.Live() {
		return err
	}
	floor := object.Deleted
	if element != nil {
		floor = max(floor, element.Deleted)
	}
	return d.apply(Transaction{
		Kind: UpdateElement, ObjectID: object.ID, Element: name, Stamp: floor + 1,
		Details: Details{Created: d.now, Modified: d.now},
	}, &emptyContent)
}
