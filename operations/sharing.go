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
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

const (
	paramCaller  = "caller"
	paramRole    = "role"
	paramDefault = "default"
)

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
		return s.editRights(ctx, task, rulesChange{steps: []RightsChange{change}})
	})
}

func publishing(public bool) RightsChange {
	if public {
		return RightsChange{Caller: rights.Everyone, Role: "read"}
	}
	return RightsChange{Caller: rights.Everyone, Revoke: true}
}

func (s *Service) serveEditRights(ctx context.Context, task *Task, call *dop.Call) error {
	isDefault, err := s.defaultParam(task)
	if err != nil {
		return err
	}
	step := RightsChange{Caller: task.Params.Get(paramCaller), Role: task.Params.Get(paramRole), Revoke: task.operation.ID == opRevoke}
	var warning string
	err = s.editRights(ctx, task, rulesChange{
		steps: []RightsChange{step}, isDefault: isDefault, by: task.Caller.ID, warn: func(text string) { warning = text },
	})
	if err != nil || warning == "" {
		return err
	}
	return call.Send(warningLine(warning))
}

func (s *Service) editRights(ctx context.Context, task *Task, change rulesChange) error {
	edit, err := s.rulesEdit(ctx, task.Access.Object, change)
	if err != nil {
		return err
	}
	return s.commitPart(ctx, task, repo.Change{Edit: edit}, nil)
}

// rulesChange is what is asked of an object's rules, or of the default ones.
type rulesChange struct {
	steps     []RightsChange
	public    *bool // a last step, whose effect is checked
	isDefault bool
	files     map[string][]byte // the rule elements that the same commit stores
	// warn tells by of what may be a mistake. Where nobody would hear of it, both are empty, and the safe course is taken.
	by   string
	warn func(string)
}

// rulesEdit returns the edit that makes a change. An object keeps the rules that it
// then has, even if they equal the default ones: a choice made for it must outlast those.
func (s *Service) rulesEdit(ctx context.Context, object *repo.Object, change rulesChange) (*repo.Edit, error) {
	if change.public != nil {
		change.steps = append(slices.Clip(change.steps), publishing(*change.public))
	}
	words, err := s.vocabulary(ctx, object, change.files)
	if err != nil {
		return nil, err
	}
	edit := &repo.Edit{Part: repo.Part{Name: rights.ObjectElement}, Opens: true}
	if change.isDefault {
		edit.Name = rights.DefaultElement
	}
	edits := make([]rights.Edit, len(change.steps))
	for i, step := range change.steps {
		if edits[i], err = s.parseEdit(ctx, object, change.isDefault, step, words.Lists); err != nil {
			return nil, err
		}
		edit.Opens = edit.Opens && !step.Revoke
	}
	edit.Apply = func(data []byte) (_ []byte, err error) {
		if len(data) == 0 && !change.isDefault {
			if data, err = s.inheritedRules(ctx, object, words.Lists); err != nil {
				return nil, err
			}
		}
		data = bytes.TrimPrefix(data, []byte(noRules))
		for i, step := range change.steps {
			if err := change.checkCaller(words, step, data); err != nil {
				return nil, err
			}
			if step.Revoke {
				data, err = change.revoke(edits[i], object, data)
			} else {
				data, err = edits[i].Grant(data)
			}
			if err != nil {
				return nil, uneditable(err)
			}
		}
		if len(data) == 0 {
			data = []byte(noRules)
		}
		if change.public != nil && object.Live() {
			err = s.checkPublic(ctx, object, data, *change.public)
		}
		return data, err
	}
	return edit, nil
}

func uneditable(cause error) error {
	return fmt.Errorf("%w: the present rules must be replaced whole: %w", repo.ErrInvalid, cause)
}

// inheritedRules returns the first rules of an object: a copy of the default
// ones, which they replace. Those had no hold on its creator, so nor has the copy.
func (s *Service) inheritedRules(ctx context.Context, object *repo.Object, lists rights.Lists) ([]byte, error) {
	repository, err := s.repo.Object(ctx, s.options.ID)
	if err != nil {
		return nil, err
	}
	// Not from the cache, or what another server has just revoked would be kept for good.
	data, err := s.readSmall(ctx, repository, rights.DefaultElement)
	if err != nil || object.Creator == "" {
		return data, err
	}
	if data, err = (rights.Edit{Caller: object.Creator, Operations: []string{rights.Everyone}, Case: s.repo.Case(), Lists: lists}).Exempt(data); err != nil {
		return nil, uneditable(err)
	}
	return data, nil
}

// checkCaller finds a name that stands for nobody. Whatever the rules already have can be revoked.
func (c *rulesChange) checkCaller(words rights.Vocabulary, step RightsChange, rules []byte) error {
	if step.Caller == rights.Everyone {
		return nil
	}
	problem, mayCome := words.Caller(step.Caller)
	if problem == "" {
		return nil
	}
	lines, _ := rights.Describe(rules) // the edit reports what does not parse
	if step.Revoke && slices.ContainsFunc(lines, func(line rights.Line) bool {
		return slices.ContainsFunc(strings.Split(line.Callers, ","), func(name string) bool {
			literal := strings.Count(name, "*") == strings.Count(name, `\*`)
			return literal && words.Case.Equal(strings.ReplaceAll(name, `\`, ""), step.Caller)
		})
	}) {
		return nil
	}
	// An identity may be known elsewhere, but to revoke from a wildcard, or from a list that is not there, takes nothing.
	if !mayCome || c.warn == nil || step.Revoke && (!strings.Contains(step.Caller, "/") || strings.Contains(step.Caller, "*")) {
		return dop.Errorf(dop.ErrBadRequest, "%s", problem)
	}
	c.warn(problem)
	return nil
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

func (c *rulesChange) revoke(edit rights.Edit, object *repo.Object, before []byte) ([]byte, error) {
	rules, err := edit.Revoke(before)
	switch {
	case err != nil:
		return nil, err
	case edit.Caller == rights.Everyone:
		// What anonymous callers were granted by name was granted to everyone, who can all call so.
		edit.Caller = dop.AnonymousID
		return edit.Revoke(rules)
	case c.isDefault || c.warn == nil || !edit.Case.Equal(c.by, object.Creator):
		return rules, nil
	}
	// A creator who takes back a grant may go on to lend their rights instead.
	edit.Lender = false
	milder, err := edit.Revoke(before)
	if !bytes.Equal(milder, rules) {
		c.warn(fmt.Sprintf("a certificate that you issue to %s still admits them; if you have issued one, revoke again to bar it", edit.Caller))
	}
	return milder, err
}

func (s *Service) parseEdit(ctx context.Context, object *repo.Object, isDefault bool, step RightsChange, lists rights.Lists) (edit rights.Edit, err error) {
	if edit = (rights.Edit{Caller: step.Caller, Case: s.repo.Case(), Operations: []string{rights.Everyone}, Lists: lists}); edit.Caller == "" {
		return edit, missing(paramCaller)
	}
	if strings.ContainsFunc(edit.Caller, unicode.IsControl) {
		return edit, dop.Errorf(dop.ErrBadRequest, "the caller's name holds a control character")
	}
	if key := edit.Case.Key(edit.Caller); step.Revoke {
		if slices.Contains(s.superusers, key) || key == object.Key {
			return edit, dop.Errorf(dop.ErrBadRequest, "no rule can take away the rights of %s here", edit.Caller)
		}
		edit.Creator = !isDefault && object.Creator != "" && key == edit.Case.Key(object.Creator)
		edit.Certified = strings.Contains(key, "/") && !isAnonymous(key) && !lists.Has(key, edit.Case)
		edit.Lender = isDefault || object.Creator != "" && !slices.Contains(s.superusers, edit.Case.Key(object.Creator))
	}
	for _, operation := range s.order {
		if operation.Reserved {
			edit.Reserved = append(edit.Reserved, operation.ID)
		}
	}
	for _, r := range roles {
		if r.name != "own" && (!r.onRepository || object.Key == s.key) && !slices.ContainsFunc(r.operations, s.isReserved) {
			edit.Ordinary = append(edit.Ordinary, r.operations...)
		}
	}
	if step.Revoke && (step.Role == "" || handle.Fold(step.Role) == allRoles) {
		return edit, nil
	}
	found, err := s.findRole(step.Role, object)
	if err != nil {
		return edit, err
	}
	if edit.Operations = slices.Concat(found.with, found.operations); step.Revoke {
		edit.Operations = slices.Concat(found.operations, found.without)
	}
	if isDefault && found.onRepository {
		err = s.checkFollowsDefault(ctx, found)
	}
	return edit, err
}

// isReserved reports whether no wildcard grants an operation, or whether this server lacks it.
func (s *Service) isReserved(operation string) bool {
	known := s.operation(operation)
	return known == nil || known.Reserved
}

// checkFollowsDefault refuses a role on the repository in the default rules, where these do not reach it.
func (s *Service) checkFollowsDefault(ctx context.Context, r *role) error {
	own, err := s.repo.Internal(ctx, s.options.ID, rights.ObjectElement)
	if hasBytes(own) {
		return dop.Errorf(dop.ErrBadRequest, "%s is a role on the repository, which has rules of its own, so the default ones would change nothing; leave out --default", r.name)
	}
	return err
}

func (s *Service) defaultParam(task *Task) (bool, error) {
	isDefault, err := task.Params.Bool(paramDefault, false)
	if isDefault && task.Access.Object.Key != s.key {
		return false, dop.Errorf(dop.ErrBadRequest, "the default rules are those of the repository, %s", s.options.ID)
	}
	return isDefault, err
}
