package operations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations/internal/budget"
	"github.com/dorepo/dorepo/repo"
)

// Caller is a proven identity, by whatever transport it came. The zero Caller is anonymous.
type Caller = dop.Caller

// Task is an operation whose object has been found, and which its caller may perform.
type Task struct {
	dop.Request
	Caller Caller
	// Access holds the object, and what else the caller may do to it.
	Access Access

	operation *Operation    // nil if there is none such
	call      *dop.Call     // nil for another transport
	version   *repo.Version // the one that its parameter at names
	room      *room         // nil until it is asked for
	started   time.Time
	recording *recording // nil unless the audit is on
	in, out   atomic.Int64
	created   string // the ID of a new object
	respelled bool   // its Params name the element as that is stored
	forwarded string // the repository that the task went to
}

// input returns r, with its bytes counted and recorded as the task's input. A dop.Call does that by itself.
func (t *Task) input(r io.Reader) io.Reader {
	if t.recording != nil {
		r = io.TeeReader(r, &t.recording.input)
	}
	return io.TeeReader(r, counter{&t.in})
}

// output returns w, with its bytes counted and recorded as the task's output. A dop.Call does that by itself.
func (t *Task) output(w io.Writer) io.Writer {
	if t.recording != nil {
		return io.MultiWriter(w, counter{&t.out}, &t.recording.output)
	}
	return io.MultiWriter(w, counter{&t.out})
}

type counter struct{ bytes *atomic.Int64 }

func (c counter) Write(p []byte) (int, error) {
	c.bytes.Add(int64(len(p)))
	return len(p), nil
}

// Perform runs work in place of an operation's Serve: after the same checks,
// and with the same log line and audit. It is for transports other than DOP.
func (s *Service) Perform(ctx context.Context, caller Caller, request dop.Request, work func(*Task) error) error {
	task := s.begin(caller, request)
	outcome := errPanic
	defer func() { s.finish(ctx, task, outcome) }()
	err := s.admit(ctx, task)
	if err == nil {
		err = work(task)
	}
	outcome = withCode(err)
	return outcome
}

// Authorize is the rights check: nil if the caller may make the request, and
// otherwise the error that Perform would give. It logs and records nothing.
func (s *Service) Authorize(ctx context.Context, caller Caller, request dop.Request) error {
	return withCode(s.admit(ctx, &Task{Request: request, Caller: caller, operation: s.operation(request.Operation)}))
}

// ServeDOP implements dop.Handler.
func (s *Service) ServeDOP(ctx context.Context, call *dop.Call) error {
	task := s.begin(call.Caller, call.Request)
	task.call = call
	if task.recording != nil {
		call.Record(&task.recording.input, &task.recording.output)
	}
	if task.operation != nil && task.operation.Writes {
		// To unpack a zip, append to a large element or delete many can take minutes.
		call.KeepAlive()
	}
	outcome := errPanic
	defer func() {
		call.Record(nil, nil)
		in, out := call.Transferred()
		task.in.Store(in)
		task.out.Store(out)
		s.finish(ctx, task, outcome)
	}()
	switch err := s.admit(ctx, task); {
	case err == nil:
		if task.Access.Object.Settling {
			call.KeepAlive() // the operation may have to wait for a large change
		}
		outcome = withCode(task.operation.Serve(ctx, task, call))
	case errors.Is(err, repo.ErrNoObject) && !task.ofPast():
		outcome = withCode(s.serveAbsent(ctx, task, call, err))
	default:
		outcome = withCode(err)
	}
	return outcome
}

// errPanic is the outcome of a task that did not return.
var errPanic = dop.Errorf(dop.ErrInternal, "the operation panicked")

func (s *Service) operation(id string) *Operation { return s.table[handle.Fold(id)] }

func (s *Service) begin(caller Caller, request dop.Request) *Task {
	caller.ID = cmp.Or(caller.ID, dop.AnonymousID)
	task := &Task{Request: request, Caller: caller, operation: s.operation(request.Operation), started: time.Now()}
	if s.options.Audit {
		task.recording = s.newRecording(task)
	}
	return task
}

func (s *Service) meter(task *Task) *budget.Meter {
	return s.inputs.Meter(s.repo.Case().Key(task.Caller.ID))
}

// admit finds the task's object and checks that the operation may go ahead.
func (s *Service) admit(ctx context.Context, task *Task) error {
	if err := s.find(ctx, task); err != nil {
		return err
	}
	object, operation := task.Access.Object, task.operation
	switch {
	case operation == nil:
		return dop.Errorf(dop.ErrNoSuchOperation, "there is no operation %q", clip(task.Operation))
	case object.Key != s.key && (operation.OnRepository || isOfChange(operation.ID) && creating(task.Params)):
		return dop.Errorf(dop.ErrNoSuchOperation, "%s is an operation of the repository, %s, not of its objects", operation.ID, s.options.ID)
	}
	if writeAt := s.ReadOnly(); operation.Writes && writeAt != "" {
		return dop.Errorf(dop.ErrDenied, "%w; write to %s", ErrReadOnly, writeAt)
	}
	if operation.Open {
		return nil
	}
	if !task.ofPast() {
		if err := s.respell(ctx, task); err != nil {
			return err
		}
	}
	if err := task.needs(operation.ID, task.Params); err != nil {
		return err
	}
	return s.findVersion(ctx, task)
}

// needs refuses the task unless its caller has the right to an operation.
func (t *Task) needs(operation string, params dop.Pairs) error {
	if t.Access.Allows(operation, params) {
		return nil
	}
	return t.refusal(operation, params)
}

func (t *Task) refusal(operation string, params dop.Pairs) error {
	who := t.Caller.ID
	if isAnonymous(who) {
		who = "an anonymous caller"
	}
	if isOfChange(operation) && creating(params) {
		operation = dop.OpCreateObject
	}
	what := fmt.Sprintf("%q", t.Object)
	if element := params.Get(paramElement); element != "" {
		what = fmt.Sprintf("element %q of %q", clip(element), t.Object)
	}
	if role := roleFor(operation, params.Get(paramElement)); role != "" {
		return dop.Errorf(dop.ErrDenied, "%s may not perform this on %s; that comes with the role %s", who, what, role)
	}
	return dop.Errorf(dop.ErrDenied, "%s may not perform %s on %s", who, operation, what)
}

// withCode gives an error its place in the protocol. What a store said of its
// failure is for the log, not for callers.
func withCode(err error) error {
	coded := func(code dop.Code, message string) error { return &dop.Error{Code: code, Message: message, Cause: err} }
	switch {
	case err == nil || dop.CodeOf(err) != 0:
		return err
	case errors.Is(err, repo.ErrNoObject):
		return coded(dop.ErrNoSuchObject, clip(err.Error()))
	case errors.Is(err, repo.ErrNoElement), errors.Is(err, repo.ErrNoVersion):
		return coded(dop.ErrNoSuchElement, clip(err.Error()))
	case errors.Is(err, repo.ErrExists):
		return coded(dop.ErrExists, err.Error())
	case errors.Is(err, repo.ErrFull), errors.Is(err, syscall.ENOSPC):
		return coded(dop.ErrStorage, "the server's disk is full")
	case errors.Is(err, repo.ErrMissing):
		return coded(dop.ErrStorage, repo.ErrMissing.Error())
	case errors.Is(err, repo.ErrAltered):
		return coded(dop.ErrStorage, repo.ErrAltered.Error())
	case errors.Is(err, repo.ErrStorage):
		return coded(dop.ErrStorage, "the server's storage failed; its log says why")
	case errors.Is(err, repo.ErrInvalid), errors.Is(err, repo.ErrChanged), errors.Is(err, repo.ErrQuota):
		return coded(dop.ErrBadRequest, clip(err.Error()))
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded), errors.Is(err, io.ErrUnexpectedEOF):
		return coded(dop.ErrNetwork, "the operation was cut off")
	}
	return coded(dop.ErrInternal, "the server failed; its log says why")
}

// maxQuotedBytes leaves whole any name that is within the default limits.
const maxQuotedBytes = 2 * handle.MaxNameBytes

// clip keeps a caller's text from filling a message or the log.
func clip(s string) string {
	if len(s) > maxQuotedBytes {
		return s[:maxQuotedBytes] + "…"
	}
	return s
}

// ignore returns err, unless it is the expected one.
func ignore(err, expected error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}

// guarded turns the panic of a request's extra goroutine into its error, since no server would catch it.
func guarded(work func() error) func() error {
	return func() (err error) {
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
			}
		}()
		return work()
	}
}
