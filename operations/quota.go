package operations

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"sync/atomic"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

const (
	opUsage = "dorepo/usage"
	// paramSize announces the bytes that an input will bring, so that they can be refused unsent.
	paramSize = "size"

	// identityAllowance bounds all that an identity ever writes to its own object, where no quota would.
	// Each log record counts for recordBytes too.
	identityAllowance = 16 << 20
	recordBytes       = 1 << 10
)

// Usage is the bytes that are stored for someone, history and staged bytes included, and their quota; 0 is none.
type Usage struct{ Bytes, Quota int64 }

// Usage returns an identity's usage, or the repository's for an empty owner, as dorepo/usage does. Only administrators learn of others'.
func (s *Service) Usage(ctx context.Context, caller Caller, owner string) (usage Usage, err error) {
	err = s.Perform(ctx, caller, request(s.options.ID, opUsage, dop.NewPairs("userid", owner)), func(task *Task) error {
		usage, err = s.usage(ctx, task.Caller, owner)
		return err
	})
	return usage, err
}

func (s *Service) usage(ctx context.Context, caller Caller, owner string) (Usage, error) {
	if own := !isAnonymous(owner) && s.repo.Case().Equal(owner, caller.ID); !own && !s.Unrestricted(caller) {
		return Usage{}, dop.Errorf(dop.ErrDenied, "only an administrator may see how much others have stored")
	} else if owner == "" {
		head, err := s.repo.Head(ctx)
		return Usage{head.Stored, s.options.Quota.Repository}, err
	}
	bytes, err := s.repo.Usage(ctx, owner)
	return Usage{bytes, s.quotaOf(owner).Owner}, err
}

func (s *Service) serveUsage(ctx context.Context, task *Task, call *dop.Call) error {
	usage, err := s.usage(ctx, task.Caller, task.Params.Get("userid"))
	if err != nil {
		return err
	}
	return call.Send(dop.Message{Type: "usage", Pairs: dop.Pairs{number("bytes", usage.Bytes), number("quota", usage.Quota)}})
}

func (s *Service) quotaOf(owner string) repo.Quota {
	if slices.Contains(s.superusers, s.repo.Case().Key(owner)) {
		return repo.Quota{Repository: s.options.Quota.Repository}
	}
	return s.options.Quota
}

// room is how many more bytes a task may bring. The commit decides; this only spares an upload that cannot succeed.
type room struct {
	left     atomic.Int64
	exceeded error
	// weighs says that attributes and records count too.
	weighs bool
}

func (r *room) take(bytes int64) error {
	if r.left.Add(-bytes) < 0 {
		return r.exceeded
	}
	return nil
}

func (r *room) takeRecord(attributes map[string]string) error {
	if !r.weighs {
		return nil
	}
	return r.take(recordWeight(attributes))
}

func recordWeight(attributes map[string]string) int64 {
	bytes := recordBytes
	for key, value := range attributes {
		bytes += len(key) + len(value)
	}
	return int64(bytes)
}

// reader takes room for the bytes of input.
func (r *room) reader(input io.Reader) io.Reader {
	if r.exceeded == nil {
		return input
	}
	return &roomReader{input, r}
}

type roomReader struct {
	io.Reader
	room *room
}

func (r *roomReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err := r.room.take(int64(n)); err != nil {
		return 0, err
	}
	return n, err
}

// owner returns whom a task's bytes are charged to.
func (t *Task) owner() string {
	if t.operation.ID != dop.OpCreateObject && !creating(t.Params) {
		return t.Access.Object.Creator
	} else if isAnonymous(t.Caller.ID) {
		return ""
	}
	return t.Caller.ID
}

// roomOf returns a task's room, and refuses at once a size that it announces and that does not fit.
func (s *Service) roomOf(ctx context.Context, task *Task) (*room, error) {
	if task.room != nil {
		return task.room, nil
	}
	left, exceeded, err := s.repo.Room(ctx, task.owner(), s.quotaOf(task.owner()))
	if err != nil {
		return nil, err
	}
	task.room = &room{exceeded: exceeded}
	if allowance, bounded, err := s.allowance(ctx, task); err != nil {
		return nil, err
	} else if task.room.weighs = bounded; bounded && allowance < left {
		left = allowance
		task.room.exceeded = fmt.Errorf("%w: an identity may write %d MiB in all to its own object, which is for its credentials; deposit other things as objects",
			repo.ErrQuota, identityAllowance>>20)
	}
	task.room.left.Store(left)
	size, err := task.Params.Int(paramSize, 0)
	if err == nil && size > left {
		err = task.room.exceeded
	}
	return task.room, err
}

// allowance returns what is left of identityAllowance, if that bounds the task.
func (s *Service) allowance(ctx context.Context, task *Task) (left int64, bounded bool, err error) {
	object := task.Access.Object
	if !task.Access.full || s.Unrestricted(task.Caller) || s.repo.Case().Equal(object.Creator, task.Caller.ID) && s.options.Quota.Owner > 0 {
		return math.MaxInt64, false, nil
	}
	// A depositor without a quota could store as much anywhere.
	if s.options.Quota.Owner == 0 && s.Authorize(ctx, task.Caller, request(s.options.ID, dop.OpCreateObject, nil)) == nil {
		return math.MaxInt64, false, nil
	}
	left = identityAllowance
	for t, err := range s.repo.ObjectTransactions(ctx, object.ID, 0) {
		if err != nil {
			return 0, false, err
		}
		if s.repo.Case().Equal(t.Actor, object.ID) {
			left -= t.Size + recordWeight(t.Attributes)
		}
	}
	return left, true, nil
}

// CheckRoom refuses a write of so many bytes to an object, or to a new one for an empty id, that a quota has no room for.
// It says nothing to a caller who may not write there.
func (s *Service) CheckRoom(ctx context.Context, caller Caller, id string, bytes int64) error {
	task := &Task{Request: request(id, opChange, dop.Pairs{number(paramSize, bytes)}), Caller: caller, operation: s.operation(opChange)}
	if id == "" {
		task.Object = s.options.ID
		task.Params.AddBool(paramCreate, true)
	}
	if bytes <= 0 || s.options.Quota == (repo.Quota{}) && !s.repo.Case().Equal(caller.ID, id) || s.admit(ctx, task) != nil {
		return nil
	}
	_, err := s.roomOf(ctx, task)
	return withCode(err)
}
