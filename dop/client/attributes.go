package client

import (
	"cmp"
	"context"

	"github.com/dorepo/dorepo/dop"
)

// Description is an object's attributes, and those of its elements.
type Description struct {
	Attributes map[string]string
	Elements   []Element
	// Revision names this state of the object, for [Change]. It is empty from a server that takes no whole changes.
	Revision string
}

// Element is an element's name and attributes, internal.size among them.
type Element struct {
	Name       string
	Attributes map[string]string
}

// Describe returns the attributes of an object and of all its elements.
func (c *Client) Describe(ctx context.Context, id string) (*Description, error) {
	var elements []Element
	description, err := c.DescribeEach(ctx, id, func(element Element) error {
		elements = append(elements, element)
		return nil
	})
	if err == nil {
		description.Elements = elements
	}
	return description, err
}

// DescribeEach is Describe for an object of many elements: it hands them to use as they come, and keeps none.
func (c *Client) DescribeEach(ctx context.Context, id string, use func(Element) error) (*Description, error) {
	description := &Description{}
	start := func() (*dop.Stream, error) {
		stream, err := c.call(ctx, id, dop.OpGetAttributes, nil)
		if err == nil {
			description.Revision = stream.Status.Get("revision")
		}
		return stream, err
	}
	for m, err := range sequence(start, nextMessage) {
		switch {
		case m.Is("objatts"):
			description.Attributes = m.Sub("att").Map()
		case m.Is("elementatts"):
			err = use(Element{m.Get("elementid"), m.Sub("att").Map()})
		}
		if err != nil {
			return nil, err
		}
	}
	return description, nil
}

// Attributes returns the attributes of an element or, if element is empty, of the object.
func (c *Client) Attributes(ctx context.Context, id, element string) (map[string]string, error) {
	stream, err := c.call(ctx, id, dop.OpGetAttributes, elementParams(element))
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	m, err := nextMessage(stream)
	if err != nil {
		return nil, dop.Errorf(cmp.Or(dop.CodeOf(err), dop.ErrProtocol), "read the attributes: %w", err)
	}
	return m.Sub("att").Map(), nil
}

// SetAttributes sets attributes of an element or, if element is empty, of the object. Others stay.
func (c *Client) SetAttributes(ctx context.Context, id, element string, attributes map[string]string) error {
	params := elementParams(element)
	params.AddMap("att", attributes)
	return c.do(ctx, id, dop.OpSetAttributes, params)
}

// DeleteAttributes removes attributes of an element or, if element is empty, of the object.
func (c *Client) DeleteAttributes(ctx context.Context, id, element string, keys ...string) error {
	params := elementParams(element)
	params.AddArray("att", keys)
	return c.do(ctx, id, dop.OpDeleteAttributes, params)
}

func elementParams(element string) (params dop.Pairs) {
	optional(&params, "elementid", element)
	return params
}
