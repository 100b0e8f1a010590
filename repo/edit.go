package repo

import (
	"bytes"
	"context"
	"io"
)

// Edit is a part of a Change whose bytes are made from the element's present
// ones. No concurrent write is lost: the Edit is made again on top of it.
type Edit struct {
	// Part names the element, and may have attributes. Commit fills in its Content.
	Part
	// Append, if set, is added to the bytes.
	Append io.Reader
	// Apply, otherwise, is given those of a small element, or nil if it is absent. A nil result removes it.
	Apply func(old []byte) ([]byte, error)
	// Opens says that the element holds rules which now admit more. They are
	// logged last, so that no mirror opens the bytes that the change replaces.
	Opens bool
}

// edited is what an Edit came to.
type edited struct {
	from string // the SHA-256 of the bytes that it rests on
	part *Part  // nil if it changes nothing
	// The first copy is the only place where appended bytes survive, so a second try reads them there.
	first *Content
	start int64
}

func (c *committing) derive(ctx context.Context) error {
	if c.Edit == nil {
		return nil
	}
	old, err := c.beforeEdit(ctx)
	if err != nil {
		return err
	}
	c.edited.from, c.edited.part = contentOf(old).SHA256, &c.Edit.Part
	derive := c.apply
	if c.Edit.Append != nil {
		derive = c.append
	}
	if err := derive(ctx, old); err != nil || c.Edit.Content == nil {
		return err
	}
	return c.repo.checkInternal(c.Edit.Name, c.Edit.Content)
}

// beforeEdit returns the element as the Edit will find it, which is after the change's internal parts.
func (c *committing) beforeEdit(ctx context.Context) (*Element, error) {
	for part, err := range c.Upload.internal.all() {
		switch named := part.Name == c.Edit.Name; {
		case err != nil || named && part.Remove:
			return nil, err
		case named && part.Content != nil:
			return &Element{Content: *part.Content, Stamp: 1}, nil
		}
	}
	if c.Object == nil {
		return nil, nil
	}
	return c.repo.elementRow(ctx, c.Object, c.Edit.Name)
}

func (c *committing) append(ctx context.Context, old *Element) error {
	input := c.Edit.Append
	if first := c.edited.first; first != nil {
		again, err := c.repo.Read(ctx, *first, c.edited.start, -1)
		if err != nil {
			return err
		}
		defer again.Close()
		input = again
	}
	// Checked, or damage would be given a fresh and valid hash.
	head, err := c.repo.ReadChecked(ctx, contentOf(old))
	if err != nil {
		return err
	}
	defer head.Close()
	content, err := c.Upload.Add(ctx, c.Edit.Name, io.MultiReader(head, input))
	if c.Edit.Content = &content; c.edited.first == nil {
		c.edited.first, c.edited.start = &content, contentOf(old).Size
	}
	return err
}

func (c *committing) apply(ctx context.Context, old *Element) (err error) {
	var before []byte
	if old.Live() {
		if before, err = c.repo.ReadSmall(ctx, old.Content); err != nil {
			return err
		}
	}
	after, err := c.Edit.Apply(bytes.Clone(before))
	c.Edit.Content, c.Edit.Remove = nil, after == nil
	switch {
	case err != nil || after == nil:
		return err
	case old.Live() && bytes.Equal(before, after):
		c.edited.part = nil
		return nil
	}
	content, err := c.Upload.Add(ctx, c.Edit.Name, bytes.NewReader(after))
	c.Edit.Content = &content
	return err
}

func contentOf(element *Element) Content {
	if !element.Live() {
		return emptyContent
	}
	return element.Content
}
