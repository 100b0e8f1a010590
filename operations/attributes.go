package operations

import (
	"cmp"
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

func attributeParams(element string, attributes map[string]string) dop.Pairs {
	params := dop.NewPairs(paramElement, element)
	params.AddMap(paramAttributes, attributes)
	return params
}

func unsetParams(element string, keys []string) dop.Pairs {
	params := dop.NewPairs(paramElement, element)
	params.AddArray(paramAttributes, keys)
	return params
}

// SetAttributes sets attributes of an object, or of an element if one is named, as 1037/49 does.
func (s *Service) SetAttributes(ctx context.Context, caller Caller, id, element string, attributes map[string]string) error {
	return s.Perform(ctx, caller, request(id, dop.OpSetAttributes, attributeParams(element, attributes)), func(task *Task) error {
		return s.setAttributes(ctx, task, task.element(), attributes)
	})
}

func (s *Service) serveSetAttributes(ctx context.Context, task *Task, _ *dop.Call) error {
	return s.setAttributes(ctx, task, task.Params.Get(paramElement), attributesOf(task.Params))
}

func (s *Service) setAttributes(ctx context.Context, task *Task, element string, attributes map[string]string) error {
	if element == "" {
		return s.commitPart(ctx, task, repo.Change{Attributes: attributes}, nil)
	}
	return s.commitPart(ctx, task, repo.Change{}, &repo.Part{Name: element, Attributes: attributes})
}

// DeleteAttributes removes attributes of an object, or of an element if one is named, as 1037/51 does.
func (s *Service) DeleteAttributes(ctx context.Context, caller Caller, id, element string, keys []string) error {
	return s.Perform(ctx, caller, request(id, dop.OpDeleteAttributes, unsetParams(element, keys)), func(task *Task) error {
		return s.deleteAttributes(ctx, task, task.element(), keys)
	})
}

func (s *Service) serveDeleteAttributes(ctx context.Context, task *Task, _ *dop.Call) error {
	return s.deleteAttributes(ctx, task, task.Params.Get(paramElement), task.Params.Array(paramAttributes))
}

func (s *Service) deleteAttributes(ctx context.Context, task *Task, element string, keys []string) error {
	switch {
	case len(keys) == 0:
		return missing(paramAttributes)
	case element == "":
		return s.commitPart(ctx, task, repo.Change{Unset: keys}, nil)
	case s.repo.CheckElementName(element) != nil:
		return nil // no element has such a name
	}
	return s.commitPart(ctx, task, repo.Change{}, &repo.Part{Name: element, Unset: keys})
}

// Describe gives use an object whose attributes the caller may read, as
// 1037/50 does. Pass the Access on to Elements for the rest; the audit has those that use reads.
func (s *Service) Describe(ctx context.Context, caller Caller, id string, use func(*Access) error) error {
	return s.Perform(ctx, caller, request(id, dop.OpGetAttributes, nil), func(task *Task) error {
		if task.recording != nil {
			task.RecordOutput(objectAttributes(task.Access.Object))
			task.Access.describing = task
			defer func() { task.Access.describing = nil }()
		}
		return use(&task.Access)
	})
}

// Elements lists the elements that Access.SeesElement allows, whose names follow after, in byte order.
func (s *Service) Elements(ctx context.Context, access *Access, after string) iter.Seq2[*repo.Element, error] {
	return access.describing.recordElements(access.described(dop.OpGetAttributes, s.repo.Elements(ctx, access.Object, after)))
}

// described leaves out of a listing the elements that an operation may not describe.
func (a *Access) described(operation string, elements iter.Seq2[*repo.Element, error]) iter.Seq2[*repo.Element, error] {
	return func(yield func(*repo.Element, error) bool) {
		for element, err := range elements {
			if (err != nil || a.lets(operation, element.Name)) && !yield(element, withCode(err)) {
				return
			}
		}
	}
}

// view returns one state of the task's object, and gives the task the Access that the rules of that state allow.
func (s *Service) view(ctx context.Context, task *Task, readable bool) (*repo.View, error) {
	if task.call != nil {
		task.call.KeepAlive() // the first byte waits until every element has been listed
	}
	if task.version != nil {
		return s.repo.ViewAt(ctx, task.version)
	}
	view, err := s.repo.View(ctx, task.Access.Object, readable)
	if err != nil {
		return nil, err
	}
	if task.Access, err = s.access(ctx, task.Caller, view.Object, func() (*repo.Element, error) { return view.Rules, nil }); err == nil {
		err = task.needs(task.operation.ID, task.Params)
	}
	if err != nil {
		view.Close()
		return nil, err
	}
	return view, nil
}

func (s *Service) serveGetAttributes(ctx context.Context, task *Task, call *dop.Call) error {
	if name := task.Params.Get(paramElement); name != "" {
		element, err := s.element(ctx, task, name)
		if err != nil {
			return err
		}
		return cmp.Or(call.Succeed(task.versionRead()...), call.Send(elementAttributes(element)))
	}
	view, err := s.view(ctx, task, false)
	if err != nil {
		return err
	}
	defer view.Close()
	if err := cmp.Or(call.Succeed(s.state(task, view.Object)), call.Send(objectAttributes(view.Object))); err != nil {
		return err
	}
	return sendEach(call, task.Access.described(dop.OpGetAttributes, view.Elements()), elementAttributes)
}

func objectAttributes(object *repo.Object) dop.Message {
	line := dop.NewMessage("objatts")
	line.AddMap(paramAttributes, object.AllAttributes())
	return line
}

func elementAttributes(element *repo.Element) dop.Message {
	line := dop.NewMessage("elementatts", paramElement, element.Name)
	line.AddMap(paramAttributes, element.AllAttributes())
	return line
}
