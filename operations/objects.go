package operations

import (
	"context"
	"io"
	"iter"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

const (
	paramObjectName   = "objectname"
	paramInitEncoding = "initencoding"
	zipEncoding       = "basiczip"
)

// Deposit is an object to create.
type Deposit struct {
	ID         string // minted if empty
	Name       string // goes into the handle as CNRI.OBJECT_NAME
	Attributes map[string]string
	// Zip, if not nil, holds the elements. Nothing is created unless all of it can be read.
	Zip io.Reader
	// Files, if not nil, gives the elements in place of a Zip. An error from it creates nothing.
	Files iter.Seq2[File, error]
}

// File is an element of a Deposit. Its Body is read to the end before the next File is asked for.
type File struct {
	Name       string
	Attributes map[string]string
	Body       io.Reader
}

// Create makes an object, as 1037/1 does, and returns its ID.
func (s *Service) Create(ctx context.Context, caller Caller, deposit Deposit) (id string, err error) {
	var params dop.Pairs
	if deposit.ID != "" {
		params.Add(paramObject, deposit.ID)
	}
	if deposit.Name != "" {
		params.Add(paramObjectName, deposit.Name)
	}
	if deposit.Zip != nil {
		params.Add(paramInitEncoding, zipEncoding)
	}
	params.AddMap(paramAttributes, deposit.Attributes)
	err = s.Perform(ctx, caller, request(s.options.ID, dop.OpCreateObject, params), func(task *Task) error {
		if deposit.Zip != nil {
			deposit.Zip = task.input(deposit.Zip)
		}
		id, err = s.create(ctx, task, deposit)
		return err
	})
	return id, err
}

func request(id, operation string, params dop.Pairs) dop.Request {
	return dop.Request{Object: id, Operation: operation, Params: params}
}

func (s *Service) serveCreate(ctx context.Context, task *Task, call *dop.Call) error {
	deposit := Deposit{ID: task.Params.Get(paramObject), Name: task.Params.Get(paramObjectName), Attributes: attributesOf(task.Params)}
	if encoding := task.Params.Get(paramInitEncoding); encoding != "" {
		if err := checkEncoding(encoding); err != nil {
			return err
		}
		deposit.Zip = call
	}
	id, err := s.create(ctx, task, deposit)
	if err != nil {
		return err
	}
	result := dop.NewMessage("response", paramObject, id)
	if deposit.Zip != nil {
		// Older clients take the line after the first status line for the result.
		result.Add("initstatus", "success")
		if err := call.Succeed(result.Pairs...); err != nil {
			return err
		}
	}
	return call.Send(result)
}

func (s *Service) create(ctx context.Context, task *Task, deposit Deposit) (string, error) {
	if deposit.ID != "" {
		if err := s.checkChosenID(ctx, task.Caller, deposit.ID); err != nil {
			return "", err
		}
	}
	object := repo.NewObject{ID: deposit.ID, Name: deposit.Name, Attributes: deposit.Attributes}
	if !isAnonymous(task.Caller.ID) {
		object.Creator = task.Caller.ID
	}
	var err error
	if deposit.Zip != nil || deposit.Files != nil {
		in := s.newIntake(&object)
		defer in.close()
		if deposit.Zip != nil {
			err = in.addZip(ctx, deposit.Zip)
		} else {
			err = in.addFiles(ctx, task, deposit.Files)
		}
	}
	if err == nil {
		task.created, err = s.repo.Create(ctx, object)
	}
	return task.created, err
}

// Delete removes an object, as 1037/45 does. Its handle stays.
func (s *Service) Delete(ctx context.Context, caller Caller, id string) error {
	return s.Perform(ctx, caller, request(id, dop.OpDeleteObject, nil), func(task *Task) error { return s.serveDelete(ctx, task, nil) })
}

func (s *Service) serveDelete(ctx context.Context, task *Task, _ *dop.Call) error {
	if task.Access.Object.Key == s.key {
		return dop.Errorf(dop.ErrBadRequest, "the repository's own object cannot be deleted")
	}
	return s.repo.Delete(ctx, task.Access.Object)
}

func serveExists(_ context.Context, _ *Task, call *dop.Call) error { return sendResult(call, true) }

func sendResult(call *dop.Call, result bool) error {
	answer := dop.NewMessage("response")
	answer.AddBool("result", result)
	return call.Send(answer)
}

func (s *Service) serveListObjects(ctx context.Context, task *Task, call *dop.Call) error {
	for object, err := range s.repo.Objects(ctx, 0) {
		if err != nil {
			return err
		}
		access, err := s.Access(ctx, task.Caller, object)
		if err == nil && access.Visible() {
			err = call.Send(dop.NewMessage("misc", paramObject, object.ID))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
