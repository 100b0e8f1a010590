package operations

import (
	"context"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// readSmall returns an element that is read whole; an absent one is empty.
func (s *Service) readSmall(ctx context.Context, object *repo.Object, name string) ([]byte, error) {
	element, err := s.repo.Element(ctx, object, name)
	if err != nil {
		return nil, ignore(err, repo.ErrNoElement)
	}
	return s.repo.ReadSmall(ctx, element.Content)
}

func parseTypes(data []byte) []string {
	var types []string
	for line := range strings.Lines(string(data)) {
		if line = strings.TrimSpace(line); line != "" {
			types = append(types, line)
		}
	}
	return types
}

func formatTypes(types []string) string {
	if len(types) == 0 {
		return ""
	}
	return strings.Join(types, "\n") + "\n"
}

func (s *Service) typeParam(task *Task) (string, error) {
	name := strings.TrimSpace(task.Params.Get("type"))
	if name == "" || strings.ContainsAny(name, "\r\n") || s.repo.CheckElementName(name) != nil {
		return "", dop.Errorf(dop.ErrBadRequest, "the parameter type must be one line of UTF-8, no longer than an element's name may be")
	}
	return name, nil
}

func (s *Service) serveAddType(ctx context.Context, task *Task, _ *dop.Call) error {
	return s.editTypes(ctx, task, func(types []string, name string) []string {
		if slices.Contains(types, name) {
			return types
		}
		return append(types, name)
	})
}

func (s *Service) serveRemoveType(ctx context.Context, task *Task, _ *dop.Call) error {
	return s.editTypes(ctx, task, func(types []string, name string) []string {
		return slices.DeleteFunc(types, func(other string) bool { return other == name })
	})
}

func (s *Service) editTypes(ctx context.Context, task *Task, change func(types []string, name string) []string) error {
	name, err := s.typeParam(task)
	if err != nil {
		return err
	}
	return s.edit(ctx, task, typesElement, func(old []byte) ([]byte, error) {
		return []byte(formatTypes(change(parseTypes(old), name))), nil
	})
}

func (s *Service) serveHasType(ctx context.Context, task *Task, call *dop.Call) error {
	name, err := s.typeParam(task)
	if err != nil {
		return err
	}
	data, err := s.readSmall(ctx, task.Access.Object, typesElement)
	if err != nil {
		return err
	}
	return call.Send(dop.NewMessage("response", "result", strconv.FormatBool(slices.Contains(parseTypes(data), name))))
}

func (s *Service) serveListTypes(ctx context.Context, task *Task, call *dop.Call) error {
	data, err := s.readSmall(ctx, task.Access.Object, typesElement)
	if err == nil {
		_, err = io.WriteString(call, formatTypes(parseTypes(data)))
	}
	return err
}
