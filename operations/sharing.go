package operations

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

const (
	paramCaller  = "caller"
	paramRole    = "role"
	paramDefault = "default"
)

// role is a set of operations that is granted under one word.
type role struct {
	name       string
	operations []string
	// with is granted too, but stays when the role is revoked.
	with []string
	// without is revoked too.
	without      []string
	onRepository bool
}

var readOperations = []string{
	dop.OpHasType, dop.OpGetElement, dop.OpListElements, dop.OpListTypes, dop.OpObjectExists, dop.OpSerializeObject, dop.OpGetAttributes,
}

var roles = []role{
	{name: "read", operations: readOperations},
	{name: "write", with: readOperations, without: []string{dop.OpDeleteObject}, operations: []string{
		dop.OpAddType, dop.OpRemoveType, dop.OpPutElement, dop.OpDeleteElement, dop.OpSetAttributes, dop.OpDeleteAttributes,
	}},
	{name: "delete", operations: []string{dop.OpDeleteObject}},
	{name: "own", operations: []string{rights.Everyone}},
	{name: "list", onRepository: true, operations: []string{dop.OpListObjects, dop.OpGetTransactions, dop.OpSearch}},
	{name: "deposit", onRepository: true, operations: []string{dop.OpCreateObject}, with: []string{dop.OpListObjects, dop.OpGetTransactions, dop.OpSearch}},
	{name: "audit", onRepository: true, operations: []string{dop.OpQueryAudit, dop.OpGetAudit, opVerify}},
	{name: "push", onRepository: true, operations: []string{dop.OpPushTransaction}},
}

// roleOnRepository returns the role that gives an operation of the repository, if one does.
func roleOnRepository(operation string) string {
	for _, r := range roles {
		if r.onRepository && slices.Contains(r.operations, operation) {
			return r.name
		}
	}
	return ""
}

// noRules keeps an element that has lost its last rule from being empty, which would bring back the default rules.
const noRules = "# Only the creator and the administrators have rights here.\n"

func rulesElement(params dop.Pairs) string {
	if isDefault, _ := params.Bool(paramDefault, false); isDefault {
		return rights.DefaultElement
	}
	return rights.ObjectElement
}

// SetPublic lets everyone read an object, or takes from it all that everyone was granted.
func (s *Service) SetPublic(ctx context.Context, caller Caller, id string, public bool) error {
	change := request(id, opRevoke, dop.NewPairs(paramCaller, rights.Everyone))
	if public {
		change = request(id, opGrant, dop.NewPairs(paramCaller, rights.Everyone, paramRole, "read"))
	}
	return s.Perform(ctx, caller, change, func(task *Task) error { return s.serveEditRights(ctx, task, nil) })
}

func (s *Service) serveEditRights(ctx context.Context, task *Task, _ *dop.Call) error {
	edit, err := s.parseEdit(ctx, task)
	if err != nil {
		return err
	}
	apply := revoking(edit)
	if task.operation.ID == opGrant {
		apply = edit.Grant
	}
	object, name := task.Access.Object, rulesElement(task.Params)
	// An object's first rules start as a copy of the default ones, which they replace.
	var inherited []byte
	if name == rights.ObjectElement {
		if inherited, err = s.internalData(ctx, s.options.ID, rights.DefaultElement); err != nil {
			return err
		}
	}
	var before []byte
	err = s.edit(ctx, object, name, func(old []byte) ([]byte, error) {
		if before = old; len(old) == 0 {
			old = inherited
		}
		data, err := apply(bytes.TrimPrefix(old, []byte(noRules)))
		switch {
		case err != nil:
			return nil, fmt.Errorf("%w: the present rules must be replaced whole: %w", repo.ErrInvalid, err)
		case bytes.Equal(data, inherited) && !edit.Creator || len(data)+len(inherited) == 0:
			return nil, errInherits
		case len(data) == 0:
			return []byte(noRules), nil
		}
		return data, nil
	})
	if !errors.Is(err, errInherits) {
		return err
	}
	return s.repo.DeleteElement(ctx, object, name, func(e *repo.Element) bool { return e == nil || bytes.Equal(e.Data, before) })
}

// revoking counts what anonymous callers were granted by name as granted to everyone, who can all call so.
func revoking(edit rights.Edit) func([]byte) ([]byte, error) {
	return func(rules []byte) ([]byte, error) {
		rules, err := edit.Revoke(rules)
		if err != nil || edit.Caller != rights.Everyone {
			return rules, err
		}
		anonymous := edit
		anonymous.Caller = dop.AnonymousID
		return anonymous.Revoke(rules)
	}
}

// errInherits ends an edit whose result is the default rules, which the object then follows again.
var errInherits = errors.New("the rules are the default ones")

func (s *Service) parseEdit(ctx context.Context, task *Task) (edit rights.Edit, err error) {
	object, granting := task.Access.Object, task.operation.ID == opGrant
	isDefault, err := s.defaultParam(task)
	if err != nil {
		return edit, err
	}
	edit = rights.Edit{Case: s.repo.Case(), Operations: []string{rights.Everyone}}
	if edit.Caller, err = required(task.Params, paramCaller); err != nil {
		return edit, err
	}
	if strings.ContainsFunc(edit.Caller, unicode.IsControl) {
		return edit, dop.Errorf(dop.ErrBadRequest, "the caller's name holds a control character")
	}
	if key := edit.Case.Key(edit.Caller); !granting {
		if slices.Contains(s.superusers, key) || key == object.Key {
			return edit, dop.Errorf(dop.ErrBadRequest, "no rule can take away the rights of %s here", edit.Caller)
		}
		edit.Creator = !isDefault && object.Creator != "" && key == edit.Case.Key(object.Creator)
	}
	if name := task.Params.Get(paramRole); name != "" || granting {
		found, err := s.findRole(name, object)
		if err != nil {
			return edit, err
		}
		if edit.Operations = slices.Concat(found.operations, found.without); granting {
			edit.Operations = slices.Concat(found.with, found.operations)
		}
	}
	edit.Lists, _, err = s.lists(ctx)
	return edit, err
}

func (s *Service) findRole(name string, object *repo.Object) (*role, error) {
	var names []string
	for i, r := range roles {
		if names = append(names, r.name); r.name != name {
			continue
		}
		if r.onRepository && object.Key != s.key {
			return nil, dop.Errorf(dop.ErrBadRequest, "the role %s is one on the repository, %s", name, s.options.ID)
		}
		return &roles[i], nil
	}
	return nil, dop.Errorf(dop.ErrBadRequest, "%q is not a role; there are %s", clip(name), strings.Join(names, ", "))
}

func (s *Service) defaultParam(task *Task) (bool, error) {
	isDefault, err := task.Params.Bool(paramDefault, false)
	if isDefault && task.Access.Object.Key != s.key {
		return false, dop.Errorf(dop.ErrBadRequest, "the default rules are those of the repository, %s", s.options.ID)
	}
	return isDefault, err
}

func (s *Service) internalData(ctx context.Context, id, name string) ([]byte, error) {
	element, err := s.repo.Internal(ctx, id, name)
	if element == nil {
		return nil, err
	}
	return s.repo.ReadSmall(ctx, element.Content)
}

// serveGetRights describes the rules that are in force, in terms of roles.
func (s *Service) serveGetRights(ctx context.Context, task *Task, call *dop.Call) error {
	isDefault, err := s.defaultParam(task)
	if err != nil {
		return err
	}
	object := task.Access.Object
	data, err := s.internalData(ctx, object.ID, rulesElement(task.Params))
	inherited := len(data) == 0 && !isDefault
	if err == nil && inherited {
		data, err = s.internalData(ctx, s.options.ID, rights.DefaultElement)
	}
	if err != nil {
		return err
	}
	lines, err := rights.Describe(data)
	if err != nil {
		return fmt.Errorf("%w: the rules do not parse, so they deny everything: %w", repo.ErrInvalid, err)
	}
	head := dop.NewMessage("rights", paramObject, object.ID)
	if !isDefault {
		head.Add("creator", object.Creator)
	}
	head.AddBool("inherited", inherited)
	if err := call.Send(head); err != nil {
		return err
	}
	for _, line := range lines {
		m := dop.NewMessage("rule", paramCaller, line.Callers, "operations", line.Operations, "parameters", line.Parameters)
		m.AddBool("accept", line.Accept)
		m.AddArray("roles", rolesOf(line.Operations))
		if err := call.Send(m); err != nil {
			return err
		}
	}
	return nil
}

// rolesOf returns the roles that make up exactly these operations, or nil if none do.
func rolesOf(operations string) []string {
	rest := strings.Split(operations, ",")
	var names []string
	for _, r := range roles {
		missing := func(operation string) bool { return !slices.Contains(rest, operation) }
		if !slices.ContainsFunc(r.operations, missing) {
			names = append(names, r.name)
			rest = slices.DeleteFunc(rest, func(operation string) bool { return slices.Contains(r.operations, operation) })
		}
	}
	if len(rest) > 0 {
		return nil
	}
	return names
}
