package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/dorepo/dorepo/dop"
)

const (
	opVersions = "dorepo/versions"
	opHistory  = "dorepo/history"
	opRevert   = "dorepo/revert"
	opUndelete = "dorepo/undelete"
	opPublish  = "dorepo/publish"
	opPurge    = "dorepo/purge"
	opDeleted  = "dorepo/deleted"
	opUsage    = "dorepo/usage"
)

// Version is one change of an object. Calls name it by its Number, or by at least eight digits of its Hash.
type Version struct {
	Number int64
	Hash   string
	// Kind is created, changed, deleted, found, purged or forgotten.
	Kind string
	Time time.Time
	// Actor, Message, Parent and the number of Changes come with the right to history.
	Actor, Message, Parent string
	Changes                int64
	// Element is set if the version records the purge of one element's past.
	Element string
	// Published lets the object's readers see it. An Expired one has outlived the retention, and has no content.
	Published, Expired bool
}

// Difference is what a version did to an element or, if Element is empty, to the object's attributes.
type Difference struct {
	Element string
	// Effect is added, replaced, described, removed or purged.
	Effect string
	// Size and SHA256 are of the bytes that the element then had, if any.
	Size   int64
	SHA256 string
}

// Versions lists the versions that the caller may see, oldest first. The object may have been deleted.
// A server without history fails this call, and the others on history, with [dop.ErrNoSuchOperation].
func (c *Client) Versions(ctx context.Context, id string) iter.Seq2[Version, error] {
	return listing(ctx, c, id, opVersions, nil, func(m dop.Message) (Version, error) {
		v := Version{Hash: m.Get("hash"), Kind: m.Get("kind"), Actor: m.Get("actor"), Message: m.Get("message"), Parent: m.Get("parent"), Element: m.Get("elementid")}
		var errs [5]error
		v.Number, errs[0] = m.Int("number", 0)
		v.Time, errs[1] = timeOf(m)
		v.Changes, errs[2] = m.Int("changes", 0)
		v.Published, errs[3] = m.Bool("published", false)
		v.Expired, errs[4] = m.Bool("expired", false)
		return v, errors.Join(errs[:]...)
	})
}

// Differences lists what a version changed.
func (c *Client) Differences(ctx context.Context, id, version string) iter.Seq2[Difference, error] {
	return listing(ctx, c, id, opHistory, dop.NewPairs("at", version), func(m dop.Message) (Difference, error) {
		size, err := m.Int("size", 0)
		return Difference{m.Get("elementid"), m.Get("effect"), size, m.Get("sha256")}, err
	})
}

// AsOf returns a client that reads an object as a version has it, with Get, GetRange, Elements,
// Attributes, Describe and DescribeEach. Its other calls fail, and so do these if the
// server lacks history. It shares c's connections. An empty version is the present, and gives c.
func (c *Client) AsOf(version string) *Client {
	if version == c.version {
		return c
	}
	past := *c
	past.version = version
	return &past
}

// startAsOf is start for a client that AsOf gave.
func (c *Client) startAsOf(ctx context.Context, request dop.Request, send func(*dop.Stream) error) (*dop.Stream, error) {
	switch request.Operation {
	case dop.OpGetElement, dop.OpListElements, dop.OpGetAttributes:
	default:
		return nil, dop.Errorf(dop.ErrBadRequest, "%s cannot be performed on a version", request.Operation)
	}
	request.Params = append(dop.NewPairs("at", c.version), request.Params...)
	stream, err := c.AsOf("").start(ctx, request, send)
	// A server without history ignores the parameter, and answers with the present.
	if err == nil && stream.Status.Get("version") == "" {
		stream.Close()
		return nil, dop.Errorf(dop.ErrNoSuchOperation, "this server keeps no versions of %q", request.Object)
	}
	return stream, err
}

// Reversion says which earlier state to bring back.
type Reversion struct {
	Version string
	// Element, if set, is all that is brought back.
	Element string
	// Message and Revision are those of a [Change].
	Message, Revision string
}

// Revert makes an object's attributes and content what they were, as a new version. Its rules stay.
func (c *Client) Revert(ctx context.Context, id string, to Reversion) (revision string, err error) {
	params := dop.NewPairs("at", to.Version)
	optional(&params, "elementid", to.Element)
	optional(&params, "revision", to.Revision)
	status, err := c.alterHistory(ctx, id, opRevert, params, to.Message)
	return status.Get("revision"), err
}

// Undelete brings a deleted object back as it last was, rules included.
func (c *Client) Undelete(ctx context.Context, id, message string) (revision string, err error) {
	status, err := c.alterHistory(ctx, id, opUndelete, nil, message)
	return status.Get("revision"), err
}

// Publish lets an object's readers see a version or, if published is false, no longer.
func (c *Client) Publish(ctx context.Context, id, version string, published bool) error {
	params := dop.NewPairs("at", version)
	params.AddBool("undo", !published)
	_, err := c.alterHistory(ctx, id, opPublish, params, "")
	return err
}

// Purge erases an object and all its versions. It is for administrators, and cannot be undone. Unless
// the bytes are erased already, they go once the uploads and backups in progress have ended.
func (c *Client) Purge(ctx context.Context, id, message string) (erased bool, err error) {
	return c.purge(ctx, id, nil, message)
}

// PurgeElement is Purge for one element's past. What the element holds now stays.
func (c *Client) PurgeElement(ctx context.Context, id, element, message string) (erased bool, err error) {
	return c.purge(ctx, id, dop.NewPairs("elementid", element), message)
}

func (c *Client) purge(ctx context.Context, id string, params dop.Pairs, message string) (bool, error) {
	status, err := c.alterHistory(ctx, id, opPurge, params, message)
	if err != nil {
		return false, err
	}
	return status.Bool("erased", false)
}

// alterHistory performs an operation whose result is its status line.
func (c *Client) alterHistory(ctx context.Context, id, operation string, params dop.Pairs, message string) (dop.Message, error) {
	optional(&params, "message", message)
	stream, err := c.call(ctx, id, operation, params)
	if err != nil {
		return dop.Message{}, refusal(operation, err)
	}
	status := stream.Status
	_, err = conclude(stream, false)
	return status, err
}

// Deletion is an object that can be undeleted.
type Deletion struct {
	ID   string
	Time time.Time
}

// Deleted lists the repository's deleted objects whose history the caller may see, the latest first.
func (c *Client) Deleted(ctx context.Context) iter.Seq2[Deletion, error] {
	return listing(ctx, c, "", opDeleted, nil, func(m dop.Message) (Deletion, error) {
		when, err := timeOf(m)
		return Deletion{m.Get("objectid"), when}, err
	})
}

// Usage is the bytes that are stored for someone, history and staged bytes included, and their Quota; 0 is none.
type Usage struct{ Bytes, Quota int64 }

// Usage returns a user's usage or, if user is empty, the repository's. Only administrators learn of others'.
func (c *Client) Usage(ctx context.Context, user string) (Usage, error) {
	var params dop.Pairs
	optional(&params, "userid", user)
	m, err := c.ask(ctx, "", opUsage, params)
	if err != nil {
		return Usage{}, refusal(opUsage, err)
	}
	bytes, bytesErr := m.Int("bytes", 0)
	quota, quotaErr := m.Int("quota", 0)
	return Usage{bytes, quota}, errors.Join(bytesErr, quotaErr)
}

// listing yields what parse makes of each line of an operation's output.
func listing[T any](ctx context.Context, c *Client, object, operation string, params dop.Pairs, parse func(dop.Message) (T, error)) iter.Seq2[T, error] {
	start := func() (*dop.Stream, error) {
		stream, err := c.call(ctx, object, operation, params)
		return stream, refusal(operation, err)
	}
	return sequence(start, func(stream *dop.Stream) (item T, err error) {
		m, err := nextMessage(stream)
		if err != nil {
			return item, err
		}
		if item, err = parse(m); err != nil {
			return item, dop.Errorf(dop.ErrProtocol, "read the output of %s: %w", operation, err)
		}
		return item, nil
	})
}

func timeOf(m dop.Message) (time.Time, error) {
	ms, err := m.Int("time", 0)
	return time.UnixMilli(ms).UTC(), err
}
