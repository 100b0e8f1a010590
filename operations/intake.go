package operations

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"iter"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// maxRightsChanges bounds the work of editing an object's rules in one change.
const maxRightsChanges = 100

// intake gathers the parts of a change, and checks the right to each before it takes the bytes.
type intake struct {
	service *Service
	task    *Task
	change  repo.Change
	rights  []RightsChange
	public  *bool
	rules   map[string][]byte // the parts that hold rules
	private bool              // a new object must not be public by any rules that it brings
	keep    bool
	parts   int
	room    *room
	// restores says that it makes again, with all that it had, an object that was deleted.
	restores bool
}

// newIntake returns an intake, which must be closed after the commit.
func (s *Service) newIntake(ctx context.Context, task *Task, change *Change) (*intake, error) {
	in := &intake{service: s, task: task, public: change.Public, keep: change.Keep, rules: map[string][]byte{}, change: repo.Change{
		Delete: change.Delete, Attributes: change.Attributes, Unset: change.Unset, Message: change.Message, Revision: change.Revision,
	}}
	if in.private = change.Create && in.public != nil && !*in.public; in.private {
		in.public = nil
	}
	task.recordChange(in)
	switch {
	case !change.Create:
		in.change.Object = task.Access.Object
	case !isAnonymous(task.Caller.ID):
		in.change.Creator = task.Caller.ID
	}
	if change.Create && change.ID != "" {
		if err := s.checkChosenID(ctx, task.Caller, change.ID); err != nil {
			return nil, err
		}
	}
	in.change.ID, in.change.Name, in.rights = change.ID, change.Name, change.Rights
	if err := in.checkObject(); err != nil {
		return nil, err
	}
	// The commit decides, but the caller need not send its bytes to hear this.
	if object := in.change.Object; object != nil && change.Revision != "" && !object.Settling && change.Revision != s.repo.Revision(object) {
		message := fmt.Sprintf("the object %q has changed, and is no longer at revision %.80q", object.ID, change.Revision)
		return nil, &dop.Error{Code: dop.ErrBadRequest, Message: message, Cause: repo.ErrChanged}
	}
	room, err := s.roomOf(ctx, task)
	if err != nil {
		return nil, err
	}
	in.room, in.change.Upload = room, s.repo.NewUpload()
	return in, nil
}

func (in *intake) close() { in.change.Upload.Close() }

func (in *intake) creates() bool { return in.change.Object == nil }

func (in *intake) changesRights() bool { return len(in.rights) > 0 || in.public != nil }

// checkObject checks the right to what the change does to the object itself.
func (in *intake) checkObject() error {
	switch change := &in.change; {
	case len(in.rights) > maxRightsChanges:
		return dop.Errorf(dop.ErrBadRequest, "the change is past the limit of %d grants and revocations", maxRightsChanges)
	case in.creates() && change.Creator == "" && in.changesRights():
		return dop.Errorf(dop.ErrDenied, "an anonymous caller may not say who can read an object")
	case in.creates():
		return nil
	case change.Delete && (in.parts > 0 || in.changesRights() || len(change.Attributes)+len(change.Unset) > 0):
		return dop.Errorf(dop.ErrBadRequest, "a change that deletes an object can do nothing else")
	case change.Delete && change.Object.Key == in.service.key:
		return dop.Errorf(dop.ErrBadRequest, "the repository's own object cannot be deleted")
	case change.Delete:
		return in.task.needs(dop.OpDeleteObject, in.task.Params)
	}
	if in.changesRights() {
		if err := in.task.needs(opGrant, nil); err != nil {
			return err
		}
	}
	return in.checkAttributes("", in.change.Attributes, in.change.Unset)
}

func (in *intake) checkAttributes(element string, set map[string]string, unset []string) error {
	if len(set) > 0 {
		if err := in.task.needs(dop.OpSetAttributes, attributeParams(element, set)); err != nil {
			return err
		}
	}
	if len(unset) == 0 {
		return nil
	}
	return in.task.needs(dop.OpDeleteAttributes, unsetParams(element, unset))
}

// check checks the right to a part, of whose Content it needs to know only whether there is any.
func (in *intake) check(part *repo.Part, writesBytes bool) error {
	switch {
	case in.creates() && in.change.Creator == "" && !in.restores && isGuarded(part.Name):
		// Only a creator, who could write them afterwards, deposits rules, credentials or keys.
		return dop.Errorf(dop.ErrDenied, "an anonymous caller may not deposit the element %q", clip(part.Name))
	case in.creates():
		return nil
	case part.Remove:
		return in.task.needs(dop.OpDeleteElement, dop.NewPairs(paramElement, part.Name))
	case writesBytes:
		if err := in.task.needs(dop.OpPutElement, attributeParams(part.Name, part.Attributes)); err != nil {
			return err
		}
		return in.checkAttributes(part.Name, nil, part.Unset)
	case len(part.Attributes)+len(part.Unset) == 0:
		return in.task.needs(dop.OpSetAttributes, attributeParams(part.Name, nil))
	}
	return in.checkAttributes(part.Name, part.Attributes, part.Unset)
}

// admit counts a part and checks it, before its bytes are taken. It gives the part the stored spelling of its name.
func (in *intake) admit(ctx context.Context, part *repo.Part, writesBytes bool) error {
	in.task.recordPart(part, writesBytes)
	if in.parts++; in.parts > in.service.options.MaxZipEntries {
		return dop.Errorf(dop.ErrBadRequest, "the deposit is past the limit of %d files", in.service.options.MaxZipEntries)
	}
	if err := cmp.Or(in.service.repo.CheckElementName(part.Name), in.room.takeRecord(part.Attributes)); err != nil {
		return err
	}
	if in.creates() {
		return in.check(part, writesBytes)
	}
	stored, err := in.service.StoredName(ctx, in.change.Object, part.Name)
	if err != nil {
		return err
	}
	asked := *part
	part.Name = stored
	if err := in.check(part, writesBytes); err != nil {
		// In the caller's spelling if that is refused too, since the stored one tells that the element exists.
		return cmp.Or(in.check(&asked, writesBytes), err)
	}
	return nil
}

// store takes a part that has been admitted, with its bytes unless body is nil.
func (in *intake) store(ctx context.Context, part repo.Part, body io.Reader) error {
	if body != nil {
		if repo.IsInternal(part.Name) {
			meter := in.service.meter(in.task)
			defer meter.Release()
			body = meter.Reader(body)
		}
		content, err := in.change.Upload.Add(ctx, part.Name, in.room.reader(body))
		if err != nil {
			return err
		}
		part.Content = &content
	}
	if holdsRules(part.Name) && part.Content != nil {
		in.rules[part.Name] = part.Content.Data
	}
	return in.change.Upload.Queue(part)
}

func (in *intake) addFiles(ctx context.Context, files iter.Seq2[File, error]) error {
	for file, err := range files {
		part := repo.Part{Name: file.Name, Attributes: file.Attributes, Unset: file.Unset, Remove: file.Remove}
		if err == nil {
			err = in.admit(ctx, &part, file.Body != nil)
		}
		if err == nil {
			err = in.store(ctx, part, in.task.fileInput(&part, file.Body))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (in *intake) recheck() error {
	if err := in.checkObject(); err != nil || in.creates() {
		return err
	}
	for part, err := range in.change.Upload.Parts() {
		if err == nil {
			err = in.check(&part, part.Content != nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (in *intake) commit(ctx context.Context) (object *repo.Object, err error) {
	if err := in.checkObject(); err != nil {
		return nil, err
	}
	if object = in.change.Object; in.creates() {
		object = &repo.Object{ID: in.change.ID, Key: in.service.repo.Case().Key(in.change.ID), Creator: in.change.Creator}
	}
	if err := in.service.checkRules(ctx, object, in.rules); err != nil {
		return nil, err
	}
	if in.private && len(in.rules[rights.ObjectElement]) > 0 {
		in.public = new(false)
	}
	if in.changesRights() {
		if in.change.Edit, err = in.service.rulesEdit(ctx, object, rulesChange{steps: in.rights, public: in.public, files: in.rules}); err != nil {
			return nil, err
		}
	}
	condition, explain := keeping()
	if in.keep {
		in.change.If = condition
	}
	if object, err = in.service.commit(ctx, in.task, in.change, in.recheck); err == nil && in.creates() {
		in.task.created = object.ID
	}
	return object, explain(err)
}
