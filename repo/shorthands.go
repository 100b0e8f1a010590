package repo

import (
	"context"
	"io"
)

// The methods here are the commonest changes, without an actor or message.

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

// Create makes an object, its elements and its handle in one change, and returns its ID.
func (r *Repository) Create(ctx context.Context, object NewObject) (string, error) {
	parts := make([]Part, len(object.Elements))
	for i, e := range object.Elements {
		parts[i] = Part{Name: e.Name, Content: &e.Content, Created: e.Created, Attributes: e.Attributes}
	}
	change := Change{ID: object.ID, Name: object.Name, Created: object.Created, Creator: object.Creator, Attributes: object.Attributes}
	created, err := r.commitParts(ctx, change, parts...)
	if err != nil {
		return "", err
	}
	return created.ID, nil
}

func (r *Repository) commitParts(ctx context.Context, change Change, parts ...Part) (*Object, error) {
	change.Upload = r.NewUpload()
	defer change.Upload.Close()
	for _, part := range parts {
		if err := change.Upload.Queue(part); err != nil {
			return nil, err
		}
	}
	return r.Commit(ctx, change)
}

func failure(_ *Object, err error) error { return err }

// Delete removes an object with all its elements. Its handle stays.
func (r *Repository) Delete(ctx context.Context, object *Object) error {
	return failure(r.Commit(ctx, Change{Object: object, Delete: true}))
}

// PutOptions changes what PutElement does.
type PutOptions struct {
	// Append adds the bytes to those already there.
	Append bool
	// Attributes are set on the element in the same commit.
	Attributes map[string]string
	// If, when set, must accept the element as it is at the commit (nil if
	// absent), or the write fails with ErrChanged. It must return at once.
	If func(*Element) bool
}

// PutElement stores all of input as an element. If input fails, the element
// stays as it was and the error is returned as it came.
func (r *Repository) PutElement(ctx context.Context, object *Object, name string, input io.Reader, options PutOptions) (Content, error) {
	if err := r.CheckElementName(name); err != nil {
		return Content{}, err
	}
	change, part := Change{Object: object, If: options.If}, Part{Name: name, Attributes: options.Attributes}
	if options.Append {
		change.Edit = &Edit{Part: part, Append: input}
		if _, err := r.Commit(ctx, change); err != nil {
			return Content{}, err
		}
		return *change.Edit.Content, nil
	}
	upload := r.NewUpload()
	defer upload.Close()
	content, err := upload.Add(ctx, name, input)
	if err != nil {
		return Content{}, err
	}
	part.Content = &content
	return content, failure(r.commitParts(ctx, change, part))
}

// EditElement replaces a small element with what edit makes of it; an absent
// one reads as empty. It may call edit again, and loses no concurrent edit.
func (r *Repository) EditElement(ctx context.Context, object *Object, name string, edit func(old []byte) ([]byte, error)) error {
	return failure(r.Commit(ctx, Change{Object: object, Edit: &Edit{Part: Part{Name: name}, Apply: func(old []byte) ([]byte, error) {
		data, err := edit(old)
		return append([]byte{}, data...), err
	}}}))
}

// DeleteElement removes an element; removing an absent one succeeds. A
// condition that is not nil works as PutOptions.If does.
func (r *Repository) DeleteElement(ctx context.Context, object *Object, name string, condition func(*Element) bool) error {
	return failure(r.commitParts(ctx, Change{Object: object, If: condition}, Part{Name: name, Remove: true}))
}

// SetAttributes sets attributes of an object, or of the named element, which
// is created empty if it is absent.
func (r *Repository) SetAttributes(ctx context.Context, object *Object, element string, attributes map[string]string) error {
	if element == "" {
		return failure(r.Commit(ctx, Change{Object: object, Attributes: attributes}))
	}
	return failure(r.commitParts(ctx, Change{Object: object}, Part{Name: element, Attributes: attributes}))
}

// DeleteAttributes removes attributes of an object, or of the named element.
// Removing what is absent succeeds.
func (r *Repository) DeleteAttributes(ctx context.Context, object *Object, element string, keys []string) error {
	switch {
	case element == "":
		return failure(r.Commit(ctx, Change{Object: object, Unset: keys}))
	case len(keys) == 0 || r.CheckElementName(element) != nil:
		return nil
	}
	return failure(r.commitParts(ctx, Change{Object: object}, Part{Name: element, Unset: keys}))
}
