package operations

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/portable"
)

// StoredName returns a name itself, unless no element has it and just one has
// another Unicode spelling of it. It checks no rights.
func (s *Service) StoredName(ctx context.Context, object *repo.Object, name string) (string, error) {
	if isGuarded(name) || s.repo.CheckElementName(name) != nil {
		return name, nil
	}
	others := portable.Spellings(name)
	if len(others) == 0 {
		return name, nil
	}
	if _, err := s.repo.Element(ctx, object, name); !errors.Is(err, repo.ErrNoElement) {
		return name, err
	}
	var found []string
	for _, other := range others {
		if _, err := s.repo.Element(ctx, object, other); err == nil {
			found = append(found, other)
		} else if !errors.Is(err, repo.ErrNoElement) {
			return name, err
		}
	}
	if len(found) != 1 {
		return name, nil
	}
	return found[0], nil
}

// respell makes a task name its element as that is stored, before the rules are
// asked. The name then holds, however often the task is admitted again.
func (s *Service) respell(ctx context.Context, task *Task) error {
	switch task.operation.ID {
	case dop.OpGetElement, dop.OpPutElement, dop.OpDeleteElement, dop.OpGetAttributes, dop.OpSetAttributes, dop.OpDeleteAttributes:
	default:
		return nil
	}
	if task.respelled {
		return nil
	}
	task.respelled = true
	asked := task.element()
	stored, err := s.StoredName(ctx, task.Access.Object, asked)
	if err != nil || stored == asked {
		return err
	}
	params := slices.Clone(task.Params)
	for i := range params {
		if strings.EqualFold(params[i].Key, paramElement) {
			params[i].Value = stored
		}
	}
	if !task.Access.Allows(task.operation.ID, params) {
		// In the caller's spelling, since the stored one would tell that the element exists.
		return task.refusal(task.operation.ID, task.Params)
	}
	task.Params = params
	return nil
}

// element is the name of the element that an admitted task is about, if any.
func (t *Task) element() string { return t.Params.Get(paramElement) }
