package repo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
)

// maxRewrites bounds how often a write that builds on an element tries again after losing a race.
const maxRewrites = 200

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
	upload := r.NewUpload()
	defer upload.Close()
	if options.Append {
		return r.appendElement(ctx, upload, object, name, input, options)
	}
	content, err := upload.Add(ctx, name, input)
	if err != nil {
		return Content{}, err
	}
	return content, r.commitElement(ctx, object, name, &content, options)
}

func (r *Repository) commitElement(ctx context.Context, object *Object, name string, content *Content, options PutOptions) error {
	if err := r.checkInternal(name, content); err != nil {
		return err
	}
	return r.change(ctx, object, func(d *draft, object *Object) error {
		if err := d.checkCondition(object, name, options.If); err != nil {
			return err
		}
		if err := d.storeElement(object.ID, name, content, 0); err != nil {
			return err
		}
		return d.setAttributes(object.ID, name, options.Attributes)
	})
}

func (d *draft) checkCondition(object *Object, name string, accept func(*Element) bool) error {
	if accept == nil {
		return nil
	}
	element, err := d.element(object, name)
	if err != nil {
		return err
	}
	if !element.Live() {
		element = nil
	}
	if !accept(element) {
		return fmt.Errorf("%w: %q", ErrChanged, name)
	}
	return nil
}

func (d *draft) storeElement(id, name string, content *Content, created int64) error {
	object, err := d.object(id)
	if err != nil {
		return err
	}
	old, err := d.element(object, name)
	if err != nil {
		return err
	}
	seen := object.floor()
	if old != nil {
		seen, created = max(seen, old.Stamp, old.Deleted), cmp.Or(old.Created, created)
	}
	return d.applyTo(object, Transaction{
		Kind: UpdateElement, ObjectID: id, Element: name, Stamp: d.stampAfter(seen),
		Details: Details{Created: cmp.Or(created, d.now), Modified: d.now},
	}, content)
}

// appendElement writes a new copy that ends in input. If it loses a race, that
// copy is the only place where input survives, so the next try reads it there.
func (r *Repository) appendElement(ctx context.Context, upload *Upload, object *Object, name string, input io.Reader, options PutOptions) (Content, error) {
	var first *Content
	var inputStart int64
	return r.rewrite(ctx, object, name, options, func(old Content) (Content, error) {
		if first != nil {
			again, err := r.Read(ctx, *first, inputStart, -1)
			if err != nil {
				return Content{}, err
			}
			defer again.Close()
			input = again
		}
		// Checked, or damage would be given a fresh and valid hash.
		head, err := r.ReadChecked(ctx, old)
		if err != nil {
			return Content{}, err
		}
		defer head.Close()
		content, err := upload.Add(ctx, name, io.MultiReader(head, input))
		if first == nil {
			first, inputStart = &content, old.Size
		}
		return content, err
	})
}

// EditElement replaces a small element with what edit makes of it; an absent
// one reads as empty. It may call edit again, and loses no concurrent edit.
func (r *Repository) EditElement(ctx context.Context, object *Object, name string, edit func(old []byte) ([]byte, error)) error {
	if err := r.CheckElementName(name); err != nil {
		return err
	}
	upload := r.NewUpload()
	defer upload.Close()
	_, err := r.rewrite(ctx, object, name, PutOptions{}, func(old Content) (Content, error) {
		data, err := r.ReadSmall(ctx, old)
		if err != nil {
			return Content{}, err
		}
		if data, err = edit(data); err != nil {
			return Content{}, err
		}
		return upload.Add(ctx, name, bytes.NewReader(data))
	})
	return err
}

// rewrite commits what derive makes of an element's content, starting over if that changes meanwhile.
func (r *Repository) rewrite(ctx context.Context, object *Object, name string, options PutOptions, derive func(Content) (Content, error)) (Content, error) {
	for try := 0; ; try++ {
		if try == 1 {
			// Losers queue up rather than race each other again.
			select {
			case r.rewriting <- struct{}{}:
				defer func() { <-r.rewriting }()
			case <-ctx.Done():
				return Content{}, ctx.Err()
			}
		}
		old, err := r.Element(ctx, object, name)
		if err != nil && !errors.Is(err, ErrNoElement) {
			return Content{}, err
		}
		content, err := derive(contentOf(old))
		if err != nil {
			return Content{}, err
		}
		raced := false
		guarded := PutOptions{Attributes: options.Attributes, If: func(current *Element) bool {
			raced = contentOf(current).SHA256 != contentOf(old).SHA256
			return !raced && (options.If == nil || options.If(current))
		}}
		err = r.commitElement(ctx, object, name, &content, guarded)
		if !raced || !errors.Is(err, ErrChanged) || try == maxRewrites {
			return content, err
		}
	}
}

func contentOf(element *Element) Content {
	if element == nil {
		return emptyContent
	}
	return element.Content
}

// DeleteElement removes an element; removing an absent one succeeds. A
// condition that is not nil works as PutOptions.If does.
func (r *Repository) DeleteElement(ctx context.Context, object *Object, name string, condition func(*Element) bool) error {
	if err := r.CheckElementName(name); err != nil {
		return err
	}
	return r.change(ctx, object, func(d *draft, object *Object) error {
		if err := d.checkCondition(object, name, condition); err != nil {
			return err
		}
		element, err := d.element(object, name)
		if err != nil || !element.Live() {
			return err
		}
		seen := element.Stamp
		for _, attribute := range element.Attributes {
			seen = max(seen, attribute.Stamp)
		}
		return d.apply(Transaction{Kind: DeleteElement, ObjectID: object.ID, Element: name, Stamp: d.stampAfter(seen)}, nil)
	})
}
