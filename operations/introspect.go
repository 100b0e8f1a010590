package operations

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo/rights"
)

func (s *Service) serveListOperations(_ context.Context, task *Task, call *dop.Call) error {
	var list strings.Builder
	onRepository, readOnly := task.Access.Object.Key == s.key, s.ReadOnly() != ""
	for _, operation := range s.order {
		switch {
		case operation.Open, operation.OnRepository && !onRepository, operation.Writes && readOnly:
		case onRepository && operation.ID == dop.OpDeleteObject:
		case task.Access.Allows(operation.ID, nil), task.Access.allowsSome(operation):
			list.WriteString(operation.ID + "\n")
		}
	}
	_, err := io.WriteString(call, list.String())
	return err
}

func (s *Service) serveCheckAccess(ctx context.Context, task *Task, call *dop.Call) error {
	operation, err := required(task.Params, "operationid")
	if err != nil {
		return err
	}
	subject := task.Caller
	if user := task.Params.Get("userid"); user != "" && !s.repo.Case().Equal(user, subject.ID) {
		// Enough such answers would spell out the rules.
		if !isAnonymous(user) && !task.Access.Reads(rights.ObjectElement) {
			return dop.Errorf(dop.ErrDenied, "only those who may read the rules of %q may ask about another caller", task.Object)
		}
		subject = Caller{ID: user}
	}
	err = s.Authorize(ctx, subject, request(task.Object, operation, task.Params.Sub("params")))
	if err != nil && !errors.Is(err, dop.ErrDenied) && !errors.Is(err, dop.ErrNoSuchOperation) {
		return err
	}
	return sendResult(call, err == nil)
}
