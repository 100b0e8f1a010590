package client

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/dorepo/dorepo/dop"
)

// Change is all that one call does to one object. It happens wholly or not at all.
type Change struct {
	// ID is the object to change or, with Create, the new object's; that is minted unless set.
	ID     string
	Create bool
	// Name goes into a new object's handle.
	Name string
	// Delete removes the object, and goes with nothing but a Message and a Revision.
	Delete bool

	// Attributes are set on the object, and those in Unset removed. Others stay.
	Attributes map[string]string
	Unset      []string
	// Parts has at most one for each element.
	Parts []Part
	// Rules are applied in order.
	Rules []Rule

	// Message says why, in the log.
	Message string
	// Revision, from a [Description] or a [Result], refuses the change if the object has changed since.
	Revision string
	// Keep refuses the change if it would replace or remove an element.
	Keep bool

	// Batch is a name of the caller's choice that makes the change resumable.
	// Large content is then staged in parallel, and a repeat of an interrupted
	// Commit sends only what is missing, or learns that it is already done.
	// Changes that run at the same time need different names.
	// Call [Client.Forget] once the result is safe with you.
	Batch string
	// Parallel is how many calls stage at once; 8 unless set.
	Parallel int
	// Progress hears of each further n bytes that were sent or found staged, from several goroutines.
	Progress func(n int64)
	// DryRun only asks whether the server would begin the change, and how much would be sent.
	DryRun bool
}

// Part is what a [Change] does to one element. Without Content or Remove it only changes attributes.
type Part struct {
	Element string
	Content Content
	// ModTime is the time of the file that Content came from. It is kept as the attribute internal.mtime.
	ModTime    time.Time
	Attributes map[string]string
	Unset      []string
	Remove     bool
}

// Rule gives a caller a role, such as "read", or revokes it. The caller "*" is everyone.
type Rule struct {
	Caller, Role string
	Revoke       bool
}

// Result describes a change that was made.
type Result struct {
	ID, Revision string
	// NoHandle says that a new object got no handle, so that its ID does not resolve.
	NoHandle bool
	// Repeated says that an earlier Commit of the batch had made the change. NoHandle is then unknown.
	Repeated bool
	// Sent is the number of bytes of content that this call sent. A dry run does not count streams.
	Sent int64
}

// Commit makes a change. A small one takes one round trip.
//
// A Revision or Keep that does not hold is a [dop.ErrBadRequest]. CNRI's server
// and dorepo's first release give [dop.ErrNoSuchOperation], and a server that
// does not forward changes [dop.ErrNoSuchObject]. These two are marked
// Unstarted, and no [Stream] has then been read.
func (c *Client) Commit(ctx context.Context, change Change) (_ Result, err error) {
	s := c.newSender(change)
	defer s.dropSpools()
	var staged inventory
	if !s.small || s.DryRun {
		if staged, err = s.takeInventory(ctx); err != nil {
			return Result{}, err
		}
	}
	result, err := s.try(ctx, staged)
	if s.batch == "" || s.streams || !slices.Contains(signsOfARepeat, dop.CodeOf(err)) {
		return result, err
	}
	if staged, unknown := s.takeInventory(ctx); unknown == nil && (staged.committed != "" || s.batch == "") {
		return s.try(ctx, staged)
	}
	return result, err
}

// signsOfARepeat are the errors of a change whose batch an earlier try has
// committed, perhaps just now, or whose object is forwarded and has no batches.
var signsOfARepeat = []dop.Code{dop.ErrExists, dop.ErrNoSuchElement, dop.ErrBadRequest, dop.ErrNoSuchObject}

// try goes on from what an earlier try has left.
func (s *sender) try(ctx context.Context, staged inventory) (Result, error) {
	if s.pieces = nil; staged.committed != "" {
		if result, err := s.compare(ctx, staged.committed); err != nil || result.Repeated {
			return result, err
		}
		// The note is of another change, and would bar this one.
		if staged = (inventory{}); s.DryRun {
			s.batch = ""
		} else if err := s.unstage(ctx); err != nil {
			return Result{}, err
		}
	}
	if !s.DryRun && (s.small || s.batch == "") {
		return s.send(ctx)
	}
	if missing := s.size - staged.bytes; s.DryRun || s.Create && s.ID != "" || s.Revision != "" || missing > bytesPerCall {
		// Hear of a taken ID, an old revision or a quota before the content is staged. A change without its end does nothing.
		stream, err := s.client.Invoke(ctx, s.changeRequest(missing))
		if err != nil {
			return Result{}, refusal(opChange, err)
		}
		stream.Close()
	}
	if err := s.stageMissing(ctx, staged); err != nil {
		return Result{}, err
	} else if s.DryRun {
		return Result{ID: s.ID, Sent: s.sent.Load()}, nil
	}
	return s.send(ctx)
}

// refusal marks the first status lines by which a server says that it has no such operation for this object.
func refusal(operation string, err error) error {
	failure, ok := errors.AsType[*dop.Error](err)
	switch {
	case !ok:
	case failure.Code == dop.ErrNoSuchOperation || failure.Code == dop.ErrNoSuchObject:
		return &dop.Error{Code: failure.Code, Message: failure.Message, Unstarted: true}
	case failure.Code == dop.ErrDenied && failure.Message == "operation not allowed":
		// These are CNRI's words. Its server asks the rules before it looks for the operation.
		return &dop.Error{Code: dop.ErrNoSuchOperation, Message: "the server has no operation " + operation, Unstarted: true}
	}
	return err
}

// Forget drops what the server keeps of a change's batch: its staged content,
// and the note that it was committed. The same change is then a new one.
// A batch that is not forgotten expires.
func (c *Client) Forget(ctx context.Context, change Change) error {
	return c.newSender(change).unstage(ctx)
}
