package operations

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo/rights"
)

const (
	// paramVia lists the repositories that have forwarded a request.
	paramVia = "dorepo.via"
	maxHops  = 8
)

// serveAbsent answers for an object that is not here, by forwarding if the rules allow.
func (s *Service) serveAbsent(ctx context.Context, task *Task, call *dop.Call, absent error) error {
	route, lists, err := s.route(ctx, task)
	switch {
	case err != nil:
		return err
	case route != nil:
		return s.forward(ctx, task, call, route, lists)
	case task.Operation == dop.OpObjectExists:
		return sendResult(call, false)
	}
	return absent
}

// route returns the rule that forwards a task, or nil, and notes the destination in the task.
func (s *Service) route(ctx context.Context, task *Task) (*rights.Route, rights.Lists, error) {
	query := rights.Request{Operation: handle.Fold(task.Operation), Identities: s.identities(task.Caller)}
	// A stage belongs to one caller, and all whom a route proxies would share one.
	if staging := task.Params.Get(paramBatch) != "" && isOfChange(query.Operation); staging || s.peers == nil || handle.CheckName(task.Object) != nil {
		return nil, query.Lists, nil
	}
	routes, _, err := s.rules.routes.get(ctx, s.options.ID, rights.ForwardingElement)
	if routes == nil {
		return nil, query.Lists, err
	}
	var usable bool
	if query.Lists, usable, err = s.lists(ctx); err != nil || !usable || !routes.Any(&query) {
		return nil, query.Lists, err
	}
	destination, err := s.peers.anonymous.Locate(ctx, task.Object)
	if err != nil || s.repo.Case().Key(destination) == s.key {
		return nil, query.Lists, ignoreUnlocated(err)
	}
	need := rights.AnyLine
	// An Open operation meets no rule at the destination, and may hand out a session as this repository.
	if known := task.operation; known != nil && (known.Reserved || known.Open) || task.Operation == dop.OpPushTransaction {
		need = rights.NamedOperation
	}
	route := routes.Find(&query, s.repo.Case().Key(destination), need)
	if route != nil {
		task.forwarded = destination
	}
	return route, query.Lists, nil
}

// ignoreUnlocated drops the error of an ID that leads nowhere, but not that of a look-up that failed.
func ignoreUnlocated(err error) error {
	if coded, ok := errors.AsType[*dop.Error](err); ok && coded.Cause == nil || unregistered(err) {
		return nil
	}
	return err
}

func (s *Service) forward(ctx context.Context, task *Task, call *dop.Call, route *rights.Route, lists rights.Lists) error {
	via := task.Params.Array(paramVia)
	if slices.ContainsFunc(via, func(id string) bool { return s.repo.Case().Key(id) == s.key }) {
		return dop.Errorf(dop.ErrCannotLocate, "forwarding goes in a circle: %s, %s", clip(strings.Join(via, ", ")), s.options.ID)
	}
	if len(via) >= maxHops {
		return dop.Errorf(dop.ErrCannotLocate, "the request has reached the limit of %d forwardings", maxHops)
	}
	if !s.peers.forwards.TryAcquire(1) {
		return dop.Errorf(dop.ErrServer, "the server is at its limit of %d forwarded operations", s.options.MaxForwards)
	}
	defer s.peers.forwards.Release(1)
	peer, release, err := s.peerFor(ctx, call, route, lists)
	if err != nil {
		return err
	}
	defer release()

	onward := task.Request
	onward.Params = slices.DeleteFunc(slices.Clone(task.Params), func(p dop.Pair) bool { return handle.Fold(p.Key) == paramVia })
	onward.Params.AddArray(paramVia, append(via, s.options.ID))
	stream, err := peer.At(task.forwarded).Invoke(ctx, onward)
	if err != nil {
		return passedOn(err)
	}
	defer stream.Close()
	return passedOn(splice(task, call, stream))
}

// passedOn keeps another server's "never started" from speaking for this one.
func passedOn(err error) error {
	if coded, ok := errors.AsType[*dop.Error](err); ok {
		return &dop.Error{Code: coded.Code, Message: coded.Message, Cause: err}
	}
	return err
}

// takesInput reports whether the caller may send anything, as it may for any operation not known here.
func takesInput(task *Task) bool {
	switch task.Operation {
	case dop.OpPutElement, dop.OpAddCredential, dop.OpGrantKey, dop.OpPushTransaction, opChange:
		return true
	case dop.OpCreateObject:
		return task.Params.Get(paramInitEncoding) != ""
	}
	return task.operation == nil
}

// splice joins a call to the stream that continues it, in both directions at once.
func splice(task *Task, call *dop.Call, stream *dop.Stream) error {
	pending := handle.Fold(stream.Status.Get("status")) == "pending"
	var err error
	if pending {
		err = call.Pending()
	} else {
		err = call.Succeed(extraPairs(stream.Status)...)
	}
	if err != nil {
		return err
	}
	if !takesInput(task) && !pending {
		if err := stream.CloseWrite(); err != nil {
			return err
		}
		_, err = stream.WriteTo(flushing{call})
		return err
	}
	if err := call.Flush(); err != nil {
		return err
	}
	// The output decides the outcome. A caller that leaves its input open
	// keeps the pump only until the end of the call closes its channel.
	go func() { _ = guarded(func() error { return pumpInput(call, stream) })() }()
	if pending && task.operation != nil {
		// Read as a status, so that the log has the true outcome.
		second, err := stream.ReadStatus()
		if err != nil {
			return err
		}
		if err := call.Succeed(extraPairs(second)...); err != nil {
			return err
		}
	}
	_, err = stream.WriteTo(flushing{call})
	return err
}

// pumpInput never lets an input that was cut off pass for a whole one.
func pumpInput(call *dop.Call, stream *dop.Stream) error {
	sink := &remembering{Writer: flushing{stream}}
	_, err := call.WriteTo(sink)
	switch {
	case err == nil:
		return stream.CloseWrite()
	case sink.err == nil:
		stream.Close()
	}
	// Otherwise the other server stopped reading, and its answer says why.
	return err
}

func extraPairs(status dop.Message) dop.Pairs {
	return slices.DeleteFunc(slices.Clone(status.Pairs), func(p dop.Pair) bool { return handle.Fold(p.Key) == "status" })
}

// flushing holds nothing back, since either end may be waiting for the other.
type flushing struct {
	to interface {
		io.Writer
		Flush() error
	}
}

func (f flushing) Write(p []byte) (int, error) {
	n, err := f.to.Write(p)
	if err == nil {
		err = f.to.Flush()
	}
	return n, err
}

// remembering tells the failure of a copy's writer from that of its reader.
type remembering struct {
	io.Writer
	err error
}

func (r *remembering) Write(p []byte) (n int, err error) {
	n, r.err = r.Writer.Write(p)
	return n, r.err
}
