package operations

import (
	"context"
	"errors"
	"io"
	"iter"
	"slices"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// History is an object's versions, as one caller may see and use them. The object may have been deleted.
type History struct {
	service *Service
	caller  Caller
	id      string
}

// History returns an object's history. Its methods name a version by its number, or by its hash or the start of that.
func (s *Service) History(caller Caller, id string) History { return History{s, caller, id} }

func (h History) perform(ctx context.Context, operation string, params dop.Pairs, work func(*Task) error) error {
	return h.service.Perform(ctx, h.caller, request(h.id, operation, params), work)
}

// Version is a version as a caller may see it: without the right to history, it has no actor, message or parent.
type Version struct {
	repo.Version
	Published bool
}

// Versions gives use the versions, newest first, from just before a number or from the latest, as dorepo/versions does.
func (h History) Versions(ctx context.Context, before int64, use func(*Access, iter.Seq2[Version, error]) error) error {
	return h.perform(ctx, opVersions, nil, func(task *Task) error {
		return use(&task.Access, h.service.versions(ctx, task, h.service.repo.NewestVersions(ctx, task.Access.Object, before)))
	})
}

func (s *Service) versions(ctx context.Context, task *Task, all iter.Seq2[*repo.Version, error]) iter.Seq2[Version, error] {
	return func(yield func(Version, error) bool) {
		shows, err := s.versionsShown(ctx, task)
		published, publishedErr := s.repo.Published(ctx, task.Access.Object)
		if err := errors.Join(err, publishedErr); err != nil {
			yield(Version{}, withCode(err))
			return
		}
		whole := task.Access.ReadsHistory()
		if !whole && len(published) == 0 {
			return
		}
		for stored, err := range all {
			if err != nil {
				yield(Version{}, withCode(err))
				return
			}
			v := Version{*stored, slices.Contains(published, stored.Hash)}
			if !whole {
				v.Actor, v.Message, v.Parent, v.Deltas = "", "", "", 0
			} else if v.Element != "" && !task.Access.SeesElement(v.Element) {
				v.Element = ""
			}
			if shows(stored) && !yield(v, nil) {
				return
			}
		}
	}
}

func (s *Service) namedVersion(ctx context.Context, task *Task) (Version, error) {
	if task.version != nil {
		for v, err := range s.versions(ctx, task, func(yield func(*repo.Version, error) bool) { yield(task.version, nil) }) {
			return v, err
		}
	}
	return Version{}, missing(paramAt)
}

func (s *Service) serveVersions(ctx context.Context, task *Task, call *dop.Call) error {
	changes, err := task.Params.Int("changes", 0)
	if err != nil {
		return err
	}
	all := s.repo.Versions(ctx, task.Access.Object, 0)
	if task.version != nil {
		all = func(yield func(*repo.Version, error) bool) { yield(task.version, nil) }
	}
	for v, err := range s.versions(ctx, task, all) {
		if err == nil {
			err = call.Send(versionLine(&v))
		}
		if err == nil && changes > 0 && task.Access.ReadsHistory() {
			err = sendEach(call, atMost(changes, s.deltas(ctx, &task.Access, &v)), deltaLine)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func versionLine(v *Version) dop.Message {
	line := dop.Message{Type: "version", Pairs: dop.Pairs{number("number", v.Number), {Key: "hash", Value: v.Hash}, {Key: "kind", Value: string(v.Kind)}, number("time", v.Time)}}
	for _, text := range dop.NewPairs("actor", v.Actor, paramMessage, v.Message, "parent", v.Parent, paramElement, v.Element) {
		if text.Value != "" {
			line.Pairs = append(line.Pairs, text)
		}
	}
	line.AddInt("changes", v.Deltas)
	line.AddBool("published", v.Published)
	line.AddBool("expired", v.Expired)
	return line
}

func deltaLine(delta *repo.Delta) dop.Message {
	line := dop.NewMessage("changed", paramElement, delta.Name, "effect", string(delta.Effect))
	if delta.SHA256 != "" {
		line.Pairs = append(line.Pairs, number("size", delta.Size), dop.Pair{Key: "sha256", Value: delta.SHA256})
	}
	return line
}

func atMost[T any](n int64, items iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		left := n
		for item, err := range items {
			if left--; !yield(item, err) || left == 0 {
				return
			}
		}
	}
}

// Version gives use one version, and what it changed if the caller has the right to history, as dorepo/versions does.
func (h History) Version(ctx context.Context, at string, use func(*Access, *Version, iter.Seq2[*repo.Delta, error]) error) error {
	return h.perform(ctx, opVersions, withVersion(at), func(task *Task) error {
		v, err := h.service.namedVersion(ctx, task)
		if err != nil {
			return err
		}
		return use(&task.Access, &v, h.service.deltas(ctx, &task.Access, &v))
	})
}

func (s *Service) deltas(ctx context.Context, access *Access, v *Version) iter.Seq2[*repo.Delta, error] {
	return func(yield func(*repo.Delta, error) bool) {
		if !access.ReadsHistory() || v.Expired {
			return
		}
		for delta, err := range s.repo.Deltas(ctx, &v.Version) {
			shown := err != nil || delta.Name == "" && access.SeesAttributes() || delta.Name != "" && access.SeesElement(delta.Name)
			if shown && !yield(delta, withCode(err)) {
				return
			}
		}
	}
}

func (s *Service) serveHistory(ctx context.Context, task *Task, call *dop.Call) error {
	v, err := s.namedVersion(ctx, task)
	if err != nil {
		return err
	}
	return sendEach(call, s.deltas(ctx, &task.Access, &v), deltaLine)
}

// Past is an object as a version has it.
type Past struct {
	Version Version
	// Access is today's. Its Object is today's too, or the tombstone.
	Access *Access
	Object *repo.Object
	// Elements lists those that the caller may see, in byte order of their names.
	Elements iter.Seq2[*repo.Element, error]
}

// Describe gives use the object at a version, as 1037/50 does.
func (h History) Describe(ctx context.Context, at string, use func(*Past) error) error {
	if at == "" {
		return missing(paramAt)
	}
	return h.perform(ctx, dop.OpGetAttributes, dop.NewPairs(paramAt, at), func(task *Task) error {
		version, err := h.service.namedVersion(ctx, task)
		if err != nil {
			return err
		}
		view, err := h.service.view(ctx, task, false)
		if err != nil {
			return err
		}
		defer view.Close()
		return use(&Past{version, &task.Access, view.Object, task.Access.described(dop.OpGetAttributes, view.Elements())})
	})
}

// Read is Service.Read at a version, or of the present object if at is empty.
func (h History) Read(ctx context.Context, at, element string, use func(*repo.Element, io.ReadSeeker) error) error {
	return h.perform(ctx, dop.OpGetElement, withVersion(at, paramElement, element), func(task *Task) error { return h.service.read(ctx, task, use) })
}

// WriteZip is Service.WriteZip at a version, or of the present object if at is empty.
func (h History) WriteZip(ctx context.Context, at string, w io.Writer) error {
	return h.perform(ctx, dop.OpSerializeObject, withVersion(at, "encoding", zipEncoding), func(task *Task) error {
		return h.service.writeZip(ctx, task, task.output(w))
	})
}

func withVersion(at string, keysAndValues ...string) dop.Pairs {
	params := dop.NewPairs(keysAndValues...)
	if at != "" {
		params.Add(paramAt, at)
	}
	return params
}

// Publish lets the object's readers see a version, or no longer, as dorepo/publish does.
func (h History) Publish(ctx context.Context, at string, published bool) error {
	params := withVersion(at)
	params.AddBool("undo", !published)
	return h.perform(ctx, opPublish, params, func(task *Task) error { return h.service.publish(ctx, task, published) })
}

func (s *Service) servePublish(ctx context.Context, task *Task, _ *dop.Call) error {
	undo, err := task.Params.Bool("undo", false)
	if err != nil {
		return err
	}
	return s.publish(ctx, task, !undo)
}

func (s *Service) publish(ctx context.Context, task *Task, published bool) error {
	v := task.version
	if v == nil {
		return missing(paramAt)
	}
	verb := "Withdraw"
	if published {
		verb = "Publish"
		if _, err := s.repo.ObjectAt(ctx, v); err != nil {
			return err
		} else if !v.Of(task.Access.Object) {
			return errOtherObject(v)
		}
	}
	edit := &repo.Edit{Part: repo.Part{Name: repo.PublishedElement}, Apply: func(old []byte) ([]byte, error) {
		hashes := parseTypes(old)
		if slices.Contains(hashes, v.Hash) == published {
			return old, nil
		} else if hashes = slices.DeleteFunc(hashes, func(hash string) bool { return hash == v.Hash }); published {
			hashes = append(hashes, v.Hash)
		} else if len(hashes) == 0 {
			return nil, nil
		}
		return []byte(formatTypes(hashes)), nil
	}}
	return s.commitPart(ctx, task, repo.Change{Edit: edit, Message: verb + " " + describeVersion(v)}, nil)
}

// DeletedObjects gives use the deleted objects whose history the caller may see, as dorepo/deleted
// does: the latest deletion first, from just after the object that has an ID, or from the start.
func (s *Service) DeletedObjects(ctx context.Context, caller Caller, after string, use func(iter.Seq2[*repo.Object, error]) error) error {
	return s.Perform(ctx, caller, request(s.options.ID, opDeleted, nil), func(task *Task) error {
		start, err := s.repo.Lookup(ctx, after)
		if err != nil {
			return err
		}
		return use(s.deletedObjects(ctx, task.Caller, start))
	})
}

func (s *Service) deletedObjects(ctx context.Context, caller Caller, after *repo.Object) iter.Seq2[*repo.Object, error] {
	return func(yield func(*repo.Object, error) bool) {
		for tombstone, err := range s.repo.DeletedObjects(ctx, after) {
			var last *repo.Version
			var access Access
			if err == nil {
				last, err = s.repo.LastState(ctx, tombstone)
			}
			if last != nil {
				access, err = s.lastAccess(ctx, caller, tombstone)
			}
			if (err != nil || access.ReadsHistory()) && (!yield(tombstone, withCode(err)) || err != nil) {
				return
			}
		}
	}
}

func (s *Service) serveDeleted(ctx context.Context, task *Task, call *dop.Call) error {
	return sendEach(call, s.deletedObjects(ctx, task.Caller, nil), func(tombstone *repo.Object) dop.Message {
		return dop.Message{Type: "deleted", Pairs: dop.Pairs{{Key: paramObject, Value: tombstone.ID}, number("time", tombstone.Deleted)}}
	})
}
