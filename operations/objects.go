package operations

import (
	"context"
	"iter"

	"github.com/dorepo/dorepo/dop"
)

const (
	paramObjectName   = "objectname"
	paramInitEncoding = "initencoding"
	zipEncoding       = "basiczip"
)

// Create makes an object, as 1037/1 does, and returns its ID.
func (s *Service) Create(ctx context.Context, caller Caller, deposit Deposit) (id string, err error) {
	object, err := s.Change(ctx, caller, Change{Deposit: deposit, Create: true})
	if err != nil {
		return "", err
	}
	return object.ID, nil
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
		deposit.Zip, deposit.Charset = call, task.Params.Get(paramCharset)
	}
	object, err := s.change(ctx, task, Change{Deposit: deposit, Create: true}, nil)
	if err != nil {
		return err
	}
	result := dop.NewMessage("response", paramObject, object.ID)
	if deposit.Zip != nil {
		// Older clients take the line after the first status line for the result.
		result.Add("initstatus", "success")
		if err := call.Succeed(result.Pairs...); err != nil {
			return err
		}
	}
	return call.Send(result)
}

// Delete removes an object, as 1037/45 does. Its handle stays.
func (s *Service) Delete(ctx context.Context, caller Caller, id string) error {
	_, err := s.Change(ctx, caller, Change{Deposit: Deposit{ID: id}, Delete: true})
	return err
}

func (s *Service) serveDelete(ctx context.Context, task *Task, _ *dop.Call) error {
	_, err := s.change(ctx, task, Change{Delete: true}, nil)
	return err
}

func serveExists(_ context.Context, _ *Task, call *dop.Call) error { return sendResult(call, true) }

func sendResult(call *dop.Call, result bool) error {
	answer := dop.NewMessage("response")
	answer.AddBool("result", result)
	return call.Send(answer)
}

// sendEach sends a line for each item of a listing.
func sendEach[T any](call *dop.Call, items iter.Seq2[T, error], line func(T) dop.Message) error {
	for item, err := range items {
		if err == nil {
			err = call.Send(line(item))
		}
		if err != nil {
			return err
		}
	}
	return nil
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
