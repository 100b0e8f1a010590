package operations

import (
	"context"
	"iter"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

func attributesOf(params dop.Pairs) map[string]string {
	if attributes := params.Sub(paramAttributes); len(attributes) > 0 {
		return attributes.Map()
	}
	return nil
}

// SetAttributes sets attributes of an object, or of an element if one is named, as 1037/49 does.
func (s *Service) SetAttributes(ctx context.Context, caller Caller, id, element string, attributes map[string]string) error {
	params := dop.NewPairs(paramElement, element)
	params.AddMap(paramAttributes, attributes)
	return s.Perform(ctx, caller, request(id, dop.OpSetAttributes, params), func(task *Task) error { return s.serveSetAttributes(ctx, task, nil) })
}

func (s *Service) serveSetAttributes(ctx context.Context, task *Task, _ *dop.Call) error {
	return s.repo.SetAttributes(ctx, task.Access.Object, task.Params.Get(paramElement), attributesOf(task.Params))
}

// DeleteAttributes removes attributes of an object, or of an element if one is named, as 1037/51 does.
func (s *Service) DeleteAttributes(ctx context.Context, caller Caller, id, element string, keys []string) error {
	params := dop.NewPairs(paramElement, element)
	params.AddArray(paramAttributes, keys)
	return s.Perform(ctx, caller, request(id, dop.OpDeleteAttributes, params), func(task *Task) error { return s.serveDeleteAttributes(ctx, task, nil) })
}

func (s *Service) serveDeleteAttributes(ctx context.Context, task *Task, _ *dop.Call) error {
	if _, err := required(task.Params, paramAttributes); err != nil {
		return err
	}
	return s.repo.DeleteAttributes(ctx, task.Access.Object, task.Params.Get(paramElement), task.Params.Array(paramAttributes))
}

// Describe gives use an object whose attributes the caller may read, as
// 1037/50 does. Pass the Access on to Elements for the rest.
func (s *Service) Describe(ctx context.Context, caller Caller, id string, use func(*Access) error) error {
	return s.Perform(ctx, caller, request(id, dop.OpGetAttributes, nil), func(task *Task) error { return use(&task.Access) })
}

// Elements lists the elements that Access.SeesElement allows, whose names follow after, in byte order.
func (s *Service) Elements(ctx context.Context, access *Access, after string) iter.Seq2[*repo.Element, error] {
	return s.elements(ctx, access, dop.OpGetAttributes, after)
}

func (s *Service) elements(ctx context.Context, access *Access, operation, after string) iter.Seq2[*repo.Element, error] {
	return func(yield func(*repo.Element, error) bool) {
		for element, err := range s.repo.Elements(ctx, access.Object, after) {
			if (err != nil || access.lets(operation, element.Name)) && !yield(element, withCode(err)) {
				return
			}
		}
	}
}

func (s *Service) serveGetAttributes(ctx context.Context, task *Task, call *dop.Call) error {
	object := task.Access.Object
	if name := task.Params.Get(paramElement); name != "" {
		element, err := s.repo.Element(ctx, object, name)
		if err != nil {
			return err
		}
		return call.Send(elementAttributes(element))
	}
	line := dop.NewMessage("objatts")
	line.AddMap(paramAttributes, object.AllAttributes())
	if err := call.Send(line); err != nil {
		return err
	}
	for element, err := range s.Elements(ctx, &task.Access, "") {
		if err == nil {
			err = call.Send(elementAttributes(element))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func elementAttributes(element *repo.Element) dop.Message {
	line := dop.NewMessage("elementatts", paramElement, element.Name)
	line.AddMap(paramAttributes, element.AllAttributes())
	return line
}
