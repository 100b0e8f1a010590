package operations

import (
	"context"
	"errors"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// Unicode has two spellings of ü: one character (NFC), as people type it, and u
// with a mark (NFD), as a Mac names files. Names are stored as they came, and one
// that no element has stands for the element whose name is spelled the other way.

// maxSpellings bounds the look-ups for one name.
const maxSpellings = 16

// spellings returns the names that are equivalent to one. Its folders may have come from different systems.
func spellings(name string) []string {
	composed, decomposed := norm.NFC.String(name), norm.NFD.String(name)
	if composed == name && decomposed == name {
		return nil
	}
	all := []string{""}
	for segment := range strings.SplitAfterSeq(name, "/") {
		var longer []string
		for _, form := range slices.Compact([]string{norm.NFC.String(segment), norm.NFD.String(segment)}) {
			for _, start := range all {
				longer = append(longer, start+form)
			}
		}
		if all = longer; len(all) > maxSpellings {
			all = []string{composed, decomposed}
			break
		}
	}
	return slices.DeleteFunc(all, func(other string) bool { return other == name })
}

// StoredName returns the name of the one element that a name stands for, or else the name itself. It checks no rights.
func (s *Service) StoredName(ctx context.Context, object *repo.Object, name string) (string, error) {
	if isGuarded(name) || s.repo.CheckElementName(name) != nil {
		return name, nil
	}
	others := spellings(name)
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
