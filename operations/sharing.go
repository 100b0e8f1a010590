package operations

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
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
	{name: "history", with: readOperations, operations: []string{opHistory}},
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

// RightsChange gives a role to a caller, or takes it away.
type RightsChange struct {
	Caller string // an identity, the name of a list, or "*"
	Role   string // to revoke, empty means all
	Revoke bool
}

// SetPublic lets everyone read an object, or takes from it all that everyone was granted.
func (s *Service) SetPublic(ctx context.Context, caller Caller, id string, public bool) error {
	change, operation := publishing(public), opRevoke
	if public {
		operation = opGrant
	}
	return s.Perform(ctx, caller, request(id, operation, dop.NewPairs(paramCaller, change.Caller, paramRole, change.Role)), func(task *Task) error {
		return s.editRights(ctx, task, false, change)
	})
}

func publishing(public bool) RightsChange {
	if public {
		return RightsChange{Caller: rights.Everyone, Role: "read"}
	}
	return RightsChange{Caller: rights.Everyone, Revoke: true}
}

func (s *Service) serveEditRights(ctx context.Context, task *Task, _ *dop.Call) error {
	isDefault, err := s.defaultParam(task)
	if err != nil {
		return err
	}
	change := RightsChange{Caller: task.Params.Get(paramCaller), Role: task.Params.Get(paramRole), Revoke: task.operation.ID == opRevoke}
	return s.editRights(ctx, task, isDefault, change)
}

func (s *Service) editRights(ctx context.Context, task *Task, isDefault bool, change RightsChange) error {
	edit, err := s.rulesEdit(ctx, task.Access.Object, isDefault, []RightsChange{change}, nil)
	if err != nil {
		return err
	}
	return s.commitPart(ctx, task, repo.Change{Edit: edit}, nil)
}

// rulesEdit applies changes, and then public if it is set, to an object's rules or to the default ones.
func (s *Service) rulesEdit(ctx context.Context, object *repo.Object, isDefault bool, changes []RightsChange, public *bool) (_ *repo.Edit, err error) {
	if public != nil {
		changes = append(slices.Clip(changes), publishing(*public))
	}
	edit := &repo.Edit{Part: repo.Part{Name: rights.DefaultElement}, Opens: true}
	// An object's first rules start as a copy of the default ones, which they replace.
	var inherited []byte
	if !isDefault {
		edit.Name = rights.ObjectElement
		if inherited, err = s.internalData(ctx, s.options.ID, rights.DefaultElement); err != nil {
			return nil, err
		}
	}
	steps, ofCreator := make([]func([]byte) ([]byte, error), len(changes)), false
	for i, change := range changes {
		step, err := s.parseEdit(ctx, object, isDefault, change)
		if err != nil {
			return nil, err
		}
		if steps[i], ofCreator = step.Grant, ofCreator || step.Creator; change.Revoke {
			steps[i], edit.Opens = revoking(step), false
		}
	}
	edit.Apply = func(data []byte) (_ []byte, err error) {
		if len(data) == 0 {
			data = inherited
		}
		data = bytes.TrimPrefix(data, []byte(noRules))
		for _, step := range steps {
			if data, err = step(data); err != nil {
				return nil, fmt.Errorf("%w: the present rules must be replaced whole: %w", repo.ErrInvalid, err)
			}
		}
		switch {
		case bytes.Equal(data, inherited) && !ofCreator || len(data)+len(inherited) == 0:
			data = nil // the object follows the default rules again
		case len(data) == 0:
			data = []byte(noRules)
		}
		if public != nil && object.Live() {
			err = s.checkPublic(ctx, object, data, *public)
		}
		return data, err
	}
	return edit, nil
}

// checkPublic checks the effect of new rules, since lines that were written by hand can outweigh a change.
func (s *Service) checkPublic(ctx context.Context, object *repo.Object, rules []byte, public bool) error {
	sum := sha256.Sum256(rules)
	own := &repo.Element{Content: repo.Content{Size: int64(len(rules)), SHA256: hex.EncodeToString(sum[:]), Data: rules}}
	stranger, err := s.access(ctx, Caller{}, object, func() (*repo.Element, error) { return own, nil })
	if err == nil && stranger.Visible() != public {
		err = dop.Errorf(dop.ErrExists, `another rule of this object outweighs the change; "dorepo rights show" lists them`)
	}
	return err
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

func (s *Service) parseEdit(ctx context.Context, object *repo.Object, isDefault bool, change RightsChange) (edit rights.Edit, err error) {
	granting := !change.Revoke
	if edit = (rights.Edit{Caller: change.Caller, Case: s.repo.Case(), Operations: []string{rights.Everyone}}); edit.Caller == "" {
		return edit, missing(paramCaller)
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
	if name := change.Role; name != "" || granting {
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
