package operations

import (
	"context"
	"errors"
	"slices"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// Operations on history. opHistory is also the name of the right to it.
const (
	opVersions = "dorepo/versions"
	opHistory  = "dorepo/history"
	opRevert   = "dorepo/revert"
	opUndelete = "dorepo/undelete"
	opPublish  = "dorepo/publish"
	opPurge    = "dorepo/purge"
	opDeleted  = "dorepo/deleted"

	paramAt = "at"
)

// ReadsHistory reports whether the caller may see all of the object's versions, and not only the published ones.
func (a *Access) ReadsHistory() bool { return a.Allows(opHistory, nil) }

// allowsOfHistory decides the operations that come with other rights.
func (a *Access) allowsOfHistory(operation string) bool {
	switch operation {
	case opHistory:
		return a.Manages() || a.decide(opHistory, ruleParams{}, rights.NamedOperation) == rights.Accept
	case opVersions:
		return a.SeesAttributes() || a.ReadsHistory()
	case opRevert:
		return a.ReadsHistory() && a.allowsChange(nil)
	case opDeleted:
		return !a.anonymous && a.Allows(dop.OpListObjects, nil)
	}
	return operation != opPurge && a.Manages()
}

// ofPast reports whether the task is about history, and so can be about a deleted object.
func (t *Task) ofPast() bool {
	if t.operation == nil {
		return false
	}
	switch t.operation.ID {
	case opVersions, opHistory, opRevert, opUndelete, opPublish, opPurge:
		return true
	case dop.OpGetElement, dop.OpListElements, dop.OpGetAttributes, dop.OpSerializeObject:
		return t.Params.Get(paramAt) != ""
	}
	return false
}

// find gives a task its object, and its caller's Access to that.
func (s *Service) find(ctx context.Context, task *Task) error {
	object, err := s.repo.Object(ctx, task.Object)
	if err == nil {
		task.Access, err = s.Access(ctx, task.Caller, object)
		return err
	} else if !errors.Is(err, repo.ErrNoObject) || !task.ofPast() {
		return err
	}
	tombstone, failure := s.repo.Lookup(ctx, task.Object)
	if tombstone != nil {
		task.Access, failure = s.lastAccess(ctx, task.Caller, tombstone)
	}
	if failure != nil || task.Access.ReadsHistory() {
		return failure
	}
	return err
}

// lastAccess is the Access to a deleted object, by the rules that it last had.
func (s *Service) lastAccess(ctx context.Context, caller Caller, tombstone *repo.Object) (Access, error) {
	if s.Unrestricted(caller) {
		return s.Access(ctx, caller, tombstone)
	}
	last, err := s.repo.LastState(ctx, tombstone)
	// An identity whose object has been deleted is no longer that object.
	if last == nil || s.repo.Case().Equal(caller.ID, tombstone.ID) {
		return Access{}, err
	}
	rules, err := s.elementAt(ctx, last, rights.ObjectElement)
	if errors.Is(err, repo.ErrPurged) {
		return Access{}, nil
	} else if err := ignore(err, repo.ErrNoElement); err != nil {
		return Access{}, err
	}
	revived := *tombstone
	revived.Added = revived.Deleted + 1
	access, err := s.access(ctx, caller, &revived, func() (*repo.Element, error) { return rules, nil })
	access.Object = tombstone
	return access, err
}

// elementAt returns an element of a version, with where its bytes are.
func (s *Service) elementAt(ctx context.Context, version *repo.Version, name string) (*repo.Element, error) {
	element, err := s.repo.ElementAt(ctx, version, name)
	if err == nil {
		element.Content, _, err = s.repo.Locate(ctx, element)
	}
	return element, err
}

// findVersion gives a task the version that it names, if it names one.
func (s *Service) findVersion(ctx context.Context, task *Task) error {
	name := task.Params.Get(paramAt)
	if name == "" || task.version != nil || !task.ofPast() {
		return nil
	}
	shows, err := s.versionsShown(ctx, task)
	if err != nil {
		return err
	}
	version, err := s.repo.FindVersion(ctx, task.Access.Object, name)
	switch {
	case err == nil && shows(version):
		task.version = version
		return nil
	case err != nil && (task.Access.ReadsHistory() || !errors.Is(err, repo.ErrNoVersion)):
		return err
	}
	return dop.Errorf(dop.ErrDenied, "%q has no published version %s; its other versions come with the role history", task.Object, clip(name))
}

// versionsShown returns what tells the versions that the task's caller may see.
func (s *Service) versionsShown(ctx context.Context, task *Task) (func(*repo.Version) bool, error) {
	object, all := task.Access.Object, s.Unrestricted(task.Caller)
	if task.Access.ReadsHistory() {
		return func(v *repo.Version) bool { return all || v.Of(object) }, nil
	}
	published, err := s.repo.Published(ctx, object)
	return func(v *repo.Version) bool { return v.Of(object) && slices.Contains(published, v.Hash) }, err
}

// versionRead is what a status line adds for a version. By its absence a client knows a server that ignores at.
func (t *Task) versionRead() dop.Pairs {
	if t.version == nil {
		return nil
	}
	return dop.NewPairs("version", t.version.Hash)
}

// state is what a status line says of the state that an answer is of.
func (s *Service) state(task *Task, object *repo.Object) dop.Pair {
	if version := task.versionRead(); version != nil {
		return version[0]
	}
	return dop.Pair{Key: paramRevision, Value: s.repo.Revision(object)}
}
