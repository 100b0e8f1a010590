package operations

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

const (
	paramObjectName   = "objectname"
	paramInitEncoding = "initencoding"
	zipEncoding       = "basiczip"
)

// Deposit is an object to create.
type Deposit struct {
	ID         string // minted if empty
	Name       string // goes into the handle as CNRI.OBJECT_NAME
	Attributes map[string]string
	// Zip, if not nil, holds the elements. Nothing is created unless all of it can be read.
	Zip io.Reader
}

// Create makes an object, as 1037/1 does, and returns its ID.
func (s *Service) Create(ctx context.Context, caller Caller, deposit Deposit) (id string, err error) {
	var params dop.Pairs
	if deposit.ID != "" {
		params.Add(paramObject, deposit.ID)
	}
	if deposit.Name != "" {
		params.Add(paramObjectName, deposit.Name)
	}
	if deposit.Zip != nil {
		params.Add(paramInitEncoding, zipEncoding)
	}
	params.AddMap(paramAttributes, deposit.Attributes)
	err = s.Perform(ctx, caller, request(s.options.ID, dop.OpCreateObject, params), func(task *Task) error {
		if deposit.Zip != nil {
			deposit.Zip = task.Input(deposit.Zip)
		}
		id, err = s.create(ctx, task, deposit)
		return err
	})
	return id, err
}

func request(id, operation string, params dop.Pairs) dop.Request {
	return dop.Request{Object: id, Operation: operation, Params: params}
}

func (s *Service) serveCreate(ctx context.Context, task *Task, call *dop.Call) error {
	deposit := Deposit{ID: task.Params.Get(paramObject), Name: task.Params.Get(paramObjectName), Attributes: attributesOf(task.Params)}
	if encoding := task.Params.Get(paramInitEncoding); encoding != "" {
		if err := checkEncoding(encoding); err != nil {
			return err
		}
		deposit.Zip = call
	}
	id, err := s.create(ctx, task, deposit)
	if err != nil {
		return err
	}
	result := dop.NewMessage("response", paramObject, id)
	if deposit.Zip != nil {
		// Older clients take the line after the first status line for the result.
		result.Add("initstatus", "success")
		if err := call.Succeed(result.Pairs...); err != nil {
			return err
		}
	}
	return call.Send(result)
}

func (s *Service) create(ctx context.Context, task *Task, deposit Deposit) (string, error) {
	if deposit.ID != "" {
		if err := s.checkChosenID(ctx, task.Caller, deposit.ID); err != nil {
			return "", err
		}
	}
	object := repo.NewObject{ID: deposit.ID, Name: deposit.Name, Attributes: deposit.Attributes}
	if !isAnonymous(task.Caller.ID) {
		object.Creator = task.Caller.ID
	}
	if deposit.Zip != nil {
		upload := s.repo.NewUpload()
		defer upload.Close()
		if err := s.importZip(ctx, deposit.Zip, upload, &object); err != nil {
			return "", err
		}
	}
	var err error
	task.created, err = s.repo.Create(ctx, object)
	return task.created, err
}

// checkChosenID keeps a depositor, who will own the object, from taking an
// identifier that already stands for somebody or something else.
func (s *Service) checkChosenID(ctx context.Context, caller Caller, id string) error {
	old, err := s.repo.Lookup(ctx, id)
	switch {
	case err != nil:
		return err
	case old.Live():
		return fmt.Errorf("%w: %q", repo.ErrExists, old.ID)
	case isAnonymous(id):
		return dop.Errorf(dop.ErrBadRequest, "%s cannot be the ID of an object", dop.AnonymousID)
	}
	key, identities := s.repo.Case().Key(id), s.identities(caller)
	if key == identities[0] || s.anySuperuser(identities) {
		return nil
	}
	refuse := func(why string) error {
		return dop.Errorf(dop.ErrDenied, "only an administrator may give an object the ID %q: %s", clip(id), why)
	}
	if _, isPrefix := handle.CutPrefixHandle(id); isPrefix || slices.Contains(s.superusers, key) {
		return refuse("it is reserved")
	}
	if old != nil && (old.Creator == "" || !slices.Contains(identities, s.repo.Case().Key(old.Creator))) {
		return refuse("it belonged to somebody else's object")
	}
	values, err := s.handleValues(ctx, id)
	switch {
	case errors.Is(err, handle.ErrNotFound):
		return nil
	case err != nil:
		return err
	case slices.ContainsFunc(values, isIdentityValue):
		return refuse("it is somebody's identity")
	case old == nil && !slices.ContainsFunc(values, s.namesThisRepository):
		return refuse("its handle exists, and has no " + handle.TypeObjectServer + " value that names this repository")
	}
	return nil
}

func isIdentityValue(v handle.Value) bool {
	return v.Is(handle.TypePublicKey) || v.Is(handle.TypeSecretKey) || v.Is(handle.TypeVList)
}

func (s *Service) namesThisRepository(v handle.Value) bool {
	return v.Is(handle.TypeObjectServer) && s.repo.Case().Key(string(v.Data)) == s.key
}

// handleValues looks here first, where secret keys show too.
func (s *Service) handleValues(ctx context.Context, name string) ([]handle.Value, error) {
	if handle.CheckName(name) != nil {
		return nil, handle.ErrNotFound
	}
	record, err := s.repo.Handles().Get(ctx, name)
	if err == nil {
		return record.Values, nil
	}
	if !errors.Is(err, handle.ErrNotFound) || s.options.Directory == nil {
		return nil, err
	}
	if homed, err := s.repo.Handles().Homed(ctx, handle.Prefix(name)); err != nil {
		return nil, err
	} else if homed {
		return nil, handle.ErrNotFound
	}
	values, err := s.options.Directory.Resolve(ctx, name)
	if err != nil && !errors.Is(err, handle.ErrNotFound) {
		return nil, dop.Errorf(dop.ErrCannotLocate, "cannot tell whose handle %q is: %w", name, err)
	}
	return values, err
}

// Delete removes an object, as 1037/45 does. Its handle stays.
func (s *Service) Delete(ctx context.Context, caller Caller, id string) error {
	return s.Perform(ctx, caller, request(id, dop.OpDeleteObject, nil), func(task *Task) error { return s.serveDelete(ctx, task, nil) })
}

func (s *Service) serveDelete(ctx context.Context, task *Task, _ *dop.Call) error {
	if task.Access.Object.Key == s.key {
		return dop.Errorf(dop.ErrBadRequest, "the repository's own object cannot be deleted")
	}
	return s.repo.Delete(ctx, task.Access.Object)
}

func serveExists(_ context.Context, _ *Task, call *dop.Call) error { return sendResult(call, true) }

func sendResult(call *dop.Call, result bool) error {
	answer := dop.NewMessage("response")
	answer.AddBool("result", result)
	return call.Send(answer)
}

func (s *Service) serveListObjects(ctx context.Context, task *Task, call *dop.Call) error {
	for object, err := range s.repo.Objects(ctx, 0) {
		if err != nil {
			return err
		}
		access, err := s.Access(ctx, task.Caller, object)
		if err == nil && access.Visible() {
			err = call.Send(dop.NewMessage("misc", paramObject, object.ID))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
