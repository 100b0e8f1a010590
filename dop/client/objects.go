package client

import (
	"context"
	"errors"
	"io"
	"iter"
	"strings"

	"github.com/dorepo/dorepo/dop"
)

// CreateOptions describes a new object. All of it is optional.
type CreateOptions struct {
	ID   string    // minted by the repository unless set
	Name string    // goes into the object's handle
	Zip  io.Reader // the first content: each entry becomes an element
	// Charset, such as shift_jis, is that of the names which the Zip does not mark as UTF-8.
	Charset string
}

// Create makes an object in the client's repository, and returns its ID.
func (c *Client) Create(ctx context.Context, options CreateOptions) (string, error) {
	var params dop.Pairs
	optional(&params, "objectid", options.ID)
	optional(&params, "objectname", options.Name)
	var m dop.Message
	var err error
	if options.Zip == nil {
		m, err = c.ask(ctx, "", dop.OpCreateObject, params)
	} else {
		params.Add("initencoding", "basiczip")
		optional(&params, "charset", options.Charset)
		m, err = c.upload(ctx, dop.Request{Operation: dop.OpCreateObject, Params: params}, options.Zip)
	}
	switch id := m.Get("objectid"); {
	case err != nil:
		return "", err
	case id == "":
		return "", dop.Errorf(dop.ErrProtocol, "the server did not name the new object")
	case strings.EqualFold(m.Get("initstatus"), "error"):
		return id, dop.Errorf(dop.ErrBadRequest, "%s was created, but its zip was not read: %s", id, m.Get("message"))
	default:
		return id, nil
	}
}

// Delete deletes an object.
func (c *Client) Delete(ctx context.Context, id string) error {
	return c.do(ctx, id, dop.OpDeleteObject, nil)
}

// Exists reports whether an object exists.
func (c *Client) Exists(ctx context.Context, id string) (bool, error) {
	exists, err := result(c.ask(ctx, id, dop.OpObjectExists, nil))
	if errors.Is(err, dop.ErrNoSuchObject) {
		return false, nil
	}
	return exists, err
}

// Objects lists the IDs in the client's repository.
func (c *Client) Objects(ctx context.Context) iter.Seq2[string, error] {
	return c.column(ctx, "", dop.OpListObjects, "objectid")
}

// Zip returns a whole object, with its attributes, as a zip stream that must be closed.
func (c *Client) Zip(ctx context.Context, id string) (io.ReadCloser, error) {
	return c.output(ctx, id, dop.OpSerializeObject, dop.NewPairs("encoding", "basiczip"))
}

func (c *Client) output(ctx context.Context, object, operation string, params dop.Pairs) (io.ReadCloser, error) {
	stream, err := c.call(ctx, object, operation, params)
	if err != nil {
		return nil, err
	}
	return stream, nil
}

// Operations lists what the caller can invoke on an object.
func (c *Client) Operations(ctx context.Context, id string) ([]string, error) {
	return collect(c.lines(ctx, id, dop.OpListOperations, nil))
}

// Types lists an object's types.
func (c *Client) Types(ctx context.Context, id string) ([]string, error) {
	return collect(c.lines(ctx, id, dop.OpListTypes, nil))
}

// AddType gives an object a type.
func (c *Client) AddType(ctx context.Context, id, objectType string) error {
	return c.do(ctx, id, dop.OpAddType, dop.NewPairs("type", objectType))
}

// RemoveType takes a type from an object.
func (c *Client) RemoveType(ctx context.Context, id, objectType string) error {
	return c.do(ctx, id, dop.OpRemoveType, dop.NewPairs("type", objectType))
}

// HasType reports whether an object has a type.
func (c *Client) HasType(ctx context.Context, id, objectType string) (bool, error) {
	return result(c.ask(ctx, id, dop.OpHasType, dop.NewPairs("type", objectType)))
}
