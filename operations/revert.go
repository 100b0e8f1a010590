package operations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// Reversion says which earlier state to bring back, as a new change.
type Reversion struct {
	At string
	// Element, if set, is all that is brought back.
	Element           string
	Message, Revision string
}

// Revert makes the object's attributes and content what they were, as dorepo/revert does. Its rules, credentials and keys stay.
func (h History) Revert(ctx context.Context, to Reversion) (object *repo.Object, err error) {
	err = h.perform(ctx, opRevert, withVersion(to.At, paramElement, to.Element, paramMessage, to.Message), func(task *Task) error {
		object, err = h.service.revert(ctx, task, to)
		return err
	})
	return object, err
}

func (s *Service) serveRevert(ctx context.Context, task *Task, call *dop.Call) error {
	params := task.Params
	object, err := s.revert(ctx, task, Reversion{Element: params.Get(paramElement), Message: params.Get(paramMessage), Revision: params.Get(paramRevision)})
	if err != nil {
		return err
	}
	return call.Succeed(dop.Pair{Key: paramRevision, Value: s.repo.Revision(object)})
}

func describeVersion(v *repo.Version) string {
	return fmt.Sprintf("version %d (%.12s)", v.Number, v.Hash)
}

func errOtherObject(v *repo.Version) error {
	return dop.Errorf(dop.ErrBadRequest, "%s is of an earlier object that had this ID", describeVersion(v))
}

func (s *Service) revert(ctx context.Context, task *Task, to Reversion) (*repo.Object, error) {
	switch {
	case task.version == nil:
		return nil, missing(paramAt)
	case !task.Access.Object.Live():
		return nil, dop.Errorf(dop.ErrBadRequest, "%q is deleted; undelete it first", task.Object)
	case !task.version.Of(task.Access.Object):
		return nil, errOtherObject(task.version)
	}
	// Begun first, so that the sweeper leaves the bytes that it will find.
	in, err := s.newIntake(ctx, task, &Change{Message: cmp.Or(to.Message, "Revert to "+describeVersion(task.version))})
	if err != nil {
		return nil, err
	}
	defer in.close()
	then, err := s.repo.ViewAt(ctx, task.version)
	if err != nil {
		return nil, err
	}
	defer then.Close()
	now, err := s.repo.View(ctx, task.Access.Object, false)
	if err != nil {
		return nil, err
	}
	defer now.Close()
	in.change.Revision = cmp.Or(to.Revision, s.repo.Revision(now.Object))
	if to.Element == "" {
		in.change.Attributes, in.change.Unset = attributeChanges(now.Object.Attributes, then.Object.Attributes)
	} else if _, err := s.repo.ElementAt(ctx, task.version, to.Element); err != nil {
		return nil, err
	}
	err = eachPair(now.Elements(), then.Elements(), func(name string, present, past *repo.Element) error {
		if to.Element != name && (to.Element != "" || isGuarded(name)) {
			return nil
		}
		return in.bringBack(ctx, present, past)
	})
	if err != nil {
		return nil, err
	}
	return in.commit(ctx)
}

// attributeChanges returns what makes the attributes to of the attributes from.
func attributeChanges(from, to repo.Attributes) (set map[string]string, unset []string) {
	set = to.Values()
	for key, value := range from.Values() {
		if wanted, stays := set[key]; !stays {
			unset = append(unset, key)
		} else if wanted == value {
			delete(set, key)
		}
	}
	return set, unset
}

// eachPair calls use for each name of two sorted listings, with nil for a listing that lacks it.
func eachPair(left, right iter.Seq2[*repo.Element, error], use func(name string, left, right *repo.Element) error) error {
	nextLeft, stop := iter.Pull2(left)
	defer stop()
	l, failure, more := nextLeft()
	// passTo uses the left elements that precede one of the right, or all for nil.
	passTo := func(r *repo.Element) error {
		for ; more && failure == nil && (r == nil || l.Name < r.Name); l, failure, more = nextLeft() {
			if err := use(l.Name, l, nil); err != nil {
				return err
			}
		}
		return failure
	}
	for r, err := range right {
		if err := cmp.Or(err, passTo(r)); err != nil {
			return err
		}
		var same *repo.Element
		if more && l.Name == r.Name {
			same = l
			l, failure, more = nextLeft()
		}
		if err := use(r.Name, same, r); err != nil {
			return err
		}
	}
	return passTo(nil)
}

// bringBack adds the part that makes an element what it was. Either state is nil if the element is absent in it.
func (in *intake) bringBack(ctx context.Context, present, past *repo.Element) error {
	part := repo.Part{Name: cmp.Or(present, past).Name, Remove: past == nil}
	if past == nil {
		// What was purged cannot be brought back, and its successor must not go for that.
		if _, err := in.service.repo.ElementAt(ctx, in.task.version, part.Name); !errors.Is(err, repo.ErrNoElement) || errors.Is(err, repo.ErrPurged) {
			return ignore(err, repo.ErrPurged)
		}
	} else {
		part.Created = past.Created
		part.Attributes, part.Unset = attributeChanges(cmp.Or(present, &repo.Element{}).Attributes, past.Attributes)
	}
	newBytes := past != nil && (present == nil || present.SHA256 != past.SHA256)
	if !newBytes && !part.Remove && len(part.Attributes)+len(part.Unset) == 0 {
		return nil
	}
	if time, stated := cmp.Or(past, &repo.Element{}).Attributes.Get(repo.AttributeFileTime); stated && newBytes {
		maps.Copy(part.Attributes, map[string]string{repo.AttributeFileTime: time})
	}
	if err := in.check(&part, newBytes); err != nil && !in.task.Access.SeesElement(part.Name) {
		return dop.Errorf(dop.ErrDenied, "the version differs in an element that %s may not write", in.task.Caller.ID)
	} else if err != nil || !newBytes {
		return cmp.Or(err, in.change.Upload.Queue(part))
	}
	content, whole, err := in.service.repo.Locate(ctx, past)
	if err == nil && !whole {
		content, err = in.copy(ctx, part.Name, content)
	}
	if part.Content = &content; err != nil {
		return err
	}
	return in.change.Upload.Queue(part)
}

// copy stores the start of longer bytes by itself. Unlike all else that history brings back, that takes room.
func (in *intake) copy(ctx context.Context, name string, content repo.Content) (repo.Content, error) {
	room, err := in.service.roomOf(ctx, in.task)
	if err != nil {
		return content, err
	}
	body, err := in.service.repo.ReadChecked(ctx, content)
	if err != nil {
		return content, err
	}
	defer body.Close()
	return in.change.Upload.Add(ctx, name, room.reader(body))
}

// Undelete brings a deleted object back as it last was, rules included, as dorepo/undelete does.
func (h History) Undelete(ctx context.Context, message string) (object *repo.Object, err error) {
	err = h.perform(ctx, opUndelete, dop.NewPairs(paramMessage, message), func(task *Task) error {
		object, err = h.service.undelete(ctx, task, message)
		return err
	})
	return object, err
}

func (s *Service) serveUndelete(ctx context.Context, task *Task, call *dop.Call) error {
	object, err := s.undelete(ctx, task, task.Params.Get(paramMessage))
	if err != nil {
		return err
	}
	return call.Succeed(dop.Pair{Key: paramRevision, Value: s.repo.Revision(object)})
}

func (s *Service) undelete(ctx context.Context, task *Task, message string) (*repo.Object, error) {
	tombstone := task.Access.Object
	if tombstone.Live() {
		return nil, fmt.Errorf("%w: %q is not deleted", repo.ErrExists, tombstone.ID)
	}
	in := &intake{service: s, task: task, change: repo.Change{
		ID: tombstone.ID, Creator: tombstone.Creator, Created: tombstone.Created, Message: cmp.Or(message, "Undelete"), Upload: s.repo.NewUpload(),
	}}
	defer in.close()
	last, err := s.undeletable(ctx, task)
	if err != nil {
		return nil, err
	}
	then, err := s.repo.ViewAt(ctx, last)
	if err != nil {
		return nil, err
	}
	defer then.Close()
	in.change.Attributes, in.restores = then.Object.Attributes.Values(), true
	for element, err := range then.Elements() {
		if err == nil {
			err = in.bringBack(ctx, nil, element)
		}
		if err != nil {
			return nil, err
		}
	}
	// Without rules of its own it would follow the default ones, which may be more open.
	if _, err := s.repo.ElementAt(ctx, last, rights.ObjectElement); errors.Is(err, repo.ErrPurged) {
		content, err := in.change.Upload.Add(ctx, rights.ObjectElement, strings.NewReader("# The earlier rules were purged.\n"))
		if err := cmp.Or(err, in.change.Upload.Queue(repo.Part{Name: rights.ObjectElement, Content: &content})); err != nil {
			return nil, err
		}
	} else if err := ignore(err, repo.ErrNoElement); err != nil {
		return nil, err
	}
	return s.commit(ctx, task, in.change, nil)
}

// undeletable returns the state that an undeletion brings back.
func (s *Service) undeletable(ctx context.Context, task *Task) (*repo.Version, error) {
	tombstone := task.Access.Object
	for v, err := range s.repo.NewestVersions(ctx, tombstone, 0) {
		switch {
		case err != nil:
			return nil, err
		case v.Kind != repo.Deleted:
			continue
		case s.Unrestricted(Caller{ID: v.Actor}) && !s.Unrestricted(task.Caller):
			return nil, dop.Errorf(dop.ErrDenied, "an administrator deleted %q, and only an administrator can undelete it", tombstone.ID)
		}
		break
	}
	last, err := s.repo.LastState(ctx, tombstone)
	if last == nil && err == nil {
		err = fmt.Errorf("%w: nothing is kept of %q; it was purged, has outlived the retention, or was deleted before versions were kept", repo.ErrNoVersion, tombstone.ID)
	}
	return last, err
}
