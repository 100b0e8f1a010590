package repo

import (
	"cmp"
	"context"
	"fmt"

	"github.com/google/uuid"
)

// NewObject is an object to create, with all that it starts with.
type NewObject struct {
	ID         string // minted if empty
	Name       string // goes into the handle as CNRI.OBJECT_NAME
	Creator    string
	Created    int64 // now if 0
	Attributes map[string]string
	Elements   []NewElement
}

// NewElement is an element of a NewObject.
type NewElement struct {
	Name       string
	Content    Content // from an Upload that is still open
	Created    int64   // now if 0
	Attributes map[string]string
}

// Create makes an object, its elements and its handle in one commit, and returns its ID.
func (r *Repository) Create(ctx context.Context, object NewObject) (string, error) {
	minted := object.ID == ""
	if minted {
		suffix, err := uuid.NewV7()
		if err != nil {
			return "", err
		}
		object.ID = r.options.Prefix + "/" + suffix.String()
	}
	if err := r.checkNewObject(&object); err != nil {
		return "", err
	}
	if err := r.commit(ctx, func(d *draft) error { return d.create(&object, minted) }); err != nil {
		return "", err
	}
	return object.ID, nil
}

func (r *Repository) checkNewObject(object *NewObject) error {
	if object.Name != "" {
		if err := checkName("object name", object.Name, r.options.MaxNameBytes); err != nil {
			return err
		}
	}
	for i := range object.Elements {
		element := &object.Elements[i]
		if err := cmp.Or(r.CheckElementName(element.Name), r.checkInternal(element.Name, &element.Content)); err != nil {
			return err
		}
	}
	return r.checkID(object.ID)
}

func (d *draft) create(object *NewObject, minted bool) error {
	var old *Object
	if !minted {
		var err error
		if old, err = d.clearTombstone(object.ID); err != nil {
			return err
		}
	}
	add := Transaction{
		Kind: AddObject, ObjectID: object.ID, Stamp: d.now,
		Details: Details{Creator: object.Creator, Created: cmp.Or(object.Created, d.now)},
	}
	if old != nil {
		add.Stamp = d.stampAfter(old.Modified)
	}
	if err := d.applyTo(old, add, nil); err != nil {
		return err
	}
	// The rules are logged first, since a mirror may have read only part of a commit.
	if err := d.createElements(object, true); err != nil {
		return err
	}
	if err := d.setAttributes(object.ID, "", object.Attributes); err != nil {
		return err
	}
	if err := d.createElements(object, false); err != nil {
		return err
	}
	return d.register(object.ID, object.Name, minted)
}

// createElements stores either the internal elements of a new object, or the others.
func (d *draft) createElements(object *NewObject, internal bool) error {
	for i := range object.Elements {
		element := &object.Elements[i]
		if IsInternal(element.Name) != internal {
			continue
		}
		if err := d.storeElement(object.ID, element.Name, &element.Content, element.Created); err != nil {
			return err
		}
		if err := d.setAttributes(object.ID, element.Name, element.Attributes); err != nil {
			return err
		}
	}
	return nil
}

// clearTombstone returns the tombstone of id, if any, first voiding whatever
// other servers wrote after the deletion: a new object inherits nothing.
func (d *draft) clearTombstone(id string) (*Object, error) {
	old, err := d.object(id)
	switch {
	case err != nil || old == nil:
		return nil, err
	case old.Live():
		return nil, fmt.Errorf("%w: %q", ErrExists, old.ID)
	case old.Modified == old.Deleted:
		return old, nil
	}
	if err := d.deleteObject(old); err != nil {
		return nil, err
	}
	return d.object(id)
}

// Delete removes an object with all its elements. Its handle stays.
func (r *Repository) Delete(ctx context.Context, object *Object) error {
	return r.change(ctx, object, (*draft).deleteObject)
}

func (d *draft) deleteObject(object *Object) error {
	return d.apply(Transaction{Kind: DeleteObject, ObjectID: object.ID, Stamp: d.stampAfter(object.Modified)}, nil)
}

// change commits a change to the object that the caller saw, and so never to
// another that has since taken its ID and has other rights.
func (r *Repository) change(ctx context.Context, seen *Object, change func(*draft, *Object) error) error {
	return r.commit(ctx, func(d *draft) error {
		object, err := d.object(seen.ID)
		if err != nil {
			return err
		}
		if !object.Live() || object.Deleted != seen.Deleted {
			return noObject(seen.ID)
		}
		return change(d, object)
	})
}

// stampAfter stamps a local write so that it supersedes what it saw, whatever the clock says.
func (d *draft) stampAfter(seen int64) int64 { return max(d.now, seen+1) }
