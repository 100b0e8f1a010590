package operations

import (
	"context"
	"maps"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// disclose returns what of a record the caller may see, or nil. Today's rules
// speak only for today's object, so what was since replaced is withheld.
func (s *Service) disclose(ctx context.Context, caller Caller, t *repo.Transaction) (*repo.Transaction, error) {
	object, err := s.repo.Lookup(ctx, t.ObjectID)
	if err != nil || object == nil {
		return nil, err
	}
	access, err := s.Access(ctx, caller, object)
	if err != nil {
		return nil, err
	}
	if !object.Live() || t.Stamp <= object.Deleted {
		// Its rules went with it.
		return recordIf(t.Kind == repo.DeleteObject && (access.full || access.creator), t), nil
	}
	if own := !access.anonymous && s.repo.Case().Equal(t.Actor, caller.ID); !own && !access.Manages() {
		// A message, or the size of a change, may tell of parts that are withheld.
		plain := *t
		plain.Message, plain.ChangeSize, t = "", 0, &plain
		if t.Kind == repo.DeleteElement || t.Kind == repo.DeleteAttribute {
			if saw, err := s.sawRemoved(ctx, &access, t); !saw {
				return nil, err
			}
		}
	}
	if t.Element == "" {
		if t.Kind == repo.AddObject {
			return recordIf(access.Visible(), t), nil
		}
		return recordIf(access.SeesAttributes(), current(t, object.Attributes)), nil
	}
	if !access.SeesElement(t.Element) && (len(t.Attributes) > 0 || !access.Reads(t.Element)) {
		return nil, nil
	}
	if t.Kind == repo.DeleteElement {
		return t, nil
	}
	element, err := s.repo.Element(ctx, object, t.Element)
	if err != nil {
		return nil, ignore(err, repo.ErrNoElement)
	}
	if t.Kind == repo.UpdateElement {
		return recordIf(t.SHA256 == element.SHA256, t), nil
	}
	return current(t, element.Attributes), nil
}

func recordIf(shown bool, t *repo.Transaction) *repo.Transaction {
	if shown {
		return t
	}
	return nil
}

// current returns a record without the values that have since changed, or nil if none is left.
func current(t *repo.Transaction, now repo.Attributes) *repo.Transaction {
	if t.Kind != repo.UpdateAttribute {
		return t
	}
	shown := *t
	shown.Attributes = maps.Clone(t.Attributes)
	maps.DeleteFunc(shown.Attributes, func(key, value string) bool {
		latest, set := now.Get(key)
		return !set || latest != value
	})
	return recordIf(len(shown.Attributes) > 0, &shown)
}

// sawRemoved reports whether the caller could see what a record removed. That
// is known only if today's rules were already in force then.
func (s *Service) sawRemoved(ctx context.Context, access *Access, t *repo.Transaction) (bool, error) {
	sources := [][2]string{{access.Object.ID, rights.ObjectElement}, {s.options.ID, rights.ListsElement}}
	if !access.ownRules {
		sources = append(sources, [2]string{s.options.ID, rights.DefaultElement})
	}
	for _, source := range sources {
		if changed, err := s.repo.InternalChanged(ctx, source[0], source[1]); err != nil || changed >= t.Stamp {
			return false, err
		}
	}
	return true, nil
}
