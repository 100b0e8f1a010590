package operations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// Deposit is an object to create.
type Deposit struct {
	ID         string // minted if empty
	Name       string // goes into the handle as CNRI.OBJECT_NAME
	Attributes map[string]string
	// Zip, if not nil, holds the elements. Nothing is created unless all of it can be read.
	Zip io.Reader
	// Charset, such as shift_jis, is that of the names which the Zip does not mark as UTF-8.
	Charset string
	// Files, if not nil, gives the elements in place of a Zip. An error from it creates nothing.
	Files iter.Seq2[File, error]
}

// File is what a Deposit or a Change does to an element. Its Body is read to the end before the next File is asked for.
type File struct {
	Name       string
	Attributes map[string]string
	Body       io.Reader // nil leaves the bytes as they are
	Unset      []string  // attributes to remove
	Remove     bool
}

// Change is all that a caller does to one object in one go. Each part needs
// the right to the operation that would do it alone.
type Change struct {
	// Deposit names the object, and has what is written to it.
	Deposit
	// Create makes the object. Delete removes it, and goes with nothing but a Message and a Revision.
	Create, Delete bool
	Unset          []string // attributes to remove
	Rights         []RightsChange
	// Public, if set, lets everyone read the object, or takes from it all that everyone was granted.
	// With false, a new object that brings no rules follows the default ones.
	Public  *bool
	Message string
	// Revision, if set, must be the object's, or the change fails with repo.ErrChanged.
	Revision string
	// Keep fails the change, with repo.ErrChanged, if it would replace or remove an element.
	Keep bool
}

// Change makes a whole change, as dorepo/change does, and returns the object as it leaves it.
func (s *Service) Change(ctx context.Context, caller Caller, change Change) (object *repo.Object, err error) {
	err = s.Perform(ctx, caller, s.changeRequest(&change), func(task *Task) error {
		if change.Zip != nil {
			change.Zip = task.input(change.Zip)
		}
		object, err = s.change(ctx, task, change, nil)
		return err
	})
	return object, err
}

// changeRequest is what the rules, the log and the audit see of a change.
func (s *Service) changeRequest(change *Change) dop.Request {
	var params dop.Pairs
	add := func(key, value string) {
		if value != "" {
			params.Add(key, value)
		}
	}
	asked := request(change.ID, opChange, nil)
	if change.Delete {
		asked.Operation = dop.OpDeleteObject
	} else if change.Create {
		asked = request(s.options.ID, dop.OpCreateObject, nil)
		add(paramObject, change.ID)
		add(paramObjectName, change.Name)
	}
	if change.Zip != nil {
		add(paramInitEncoding, zipEncoding)
		add(paramCharset, change.Charset)
	}
	add(paramMessage, change.Message)
	params.AddMap(paramAttributes, change.Attributes)
	if len(change.Unset) > 0 {
		params.AddArray(paramUnset, change.Unset)
	}
	asked.Params = params
	return asked
}

// change gathers the parts of a change, then any that more adds, and commits them.
func (s *Service) change(ctx context.Context, task *Task, change Change, more func(*intake) error) (*repo.Object, error) {
	in, err := s.newIntake(ctx, task, &change)
	if err != nil {
		return nil, err
	}
	defer in.close()
	switch {
	case change.Zip != nil:
		err = in.addZip(ctx, change.Zip, change.Charset)
	case change.Files != nil:
		err = in.addFiles(ctx, change.Files)
	case more != nil:
		err = more(in)
	}
	if err != nil {
		return nil, err
	}
	return in.commit(ctx)
}

// commit makes a task's change in its caller's name, if the caller still may:
// its bytes can have taken hours. recheck, if set, asks the same of its parts.
func (s *Service) commit(ctx context.Context, task *Task, change repo.Change, recheck func() error) (*repo.Object, error) {
	room, err := s.roomOf(ctx, task)
	if err == nil {
		err = room.takeRecord(change.Attributes)
	}
	if err != nil {
		return nil, err
	}
	// What history brings back is counted already.
	if change.Actor = task.Caller.ID; !task.ofPast() {
		change.Quota = s.quotaOf(task.owner())
	}
	change.Allowed = func() error {
		if task.call != nil {
			if err := task.call.Recheck(ctx); err != nil {
				return err
			}
			task.Caller = task.call.Caller
		}
		if s.ReadOnly() == "" && s.Unrestricted(task.Caller) {
			return nil
		}
		if err := s.admit(ctx, task); err != nil || recheck == nil {
			return err
		}
		return recheck()
	}
	return s.repo.Commit(ctx, change)
}

// commitPart is for CNRI's operations, which change at most one element of the task's object.
func (s *Service) commitPart(ctx context.Context, task *Task, change repo.Change, part *repo.Part) error {
	if change.Object = task.Access.Object; change.Upload == nil {
		change.Upload = s.repo.NewUpload()
		defer change.Upload.Close()
	}
	if part != nil {
		room, err := s.roomOf(ctx, task)
		if err == nil {
			err = cmp.Or(room.takeRecord(part.Attributes), change.Upload.Queue(*part))
		}
		if err != nil {
			return err
		}
	}
	_, err := s.commit(ctx, task, change, nil)
	return err
}

// edit replaces a small element of the task's object with what apply makes of it. An absent one reads as empty.
func (s *Service) edit(ctx context.Context, task *Task, name string, apply func(old []byte) ([]byte, error)) error {
	return s.commitPart(ctx, task, repo.Change{Edit: &repo.Edit{Part: repo.Part{Name: name}, Apply: func(old []byte) ([]byte, error) {
		data, err := apply(old)
		if old == nil && len(data) == 0 {
			return nil, err
		}
		return data, err
	}}}, nil)
}

// keeping is the condition of Change.Keep, and what explains its failure.
func keeping() (condition func(*repo.Element) bool, explain func(error) error) {
	var clash string
	condition = func(old *repo.Element) bool {
		if old != nil {
			clash = old.Name
		}
		return old == nil
	}
	return condition, func(err error) error {
		if clash != "" && errors.Is(err, repo.ErrChanged) {
			return &dop.Error{Code: dop.ErrBadRequest, Message: fmt.Sprintf("the object already has an element named %q", clash), Cause: err}
		}
		return err
	}
}
