package operations

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// maxRuleBytes is more than the repository takes for an internal element.
const maxRuleBytes = 2 << 20

var ruleElements = []string{rights.ObjectElement, rights.DefaultElement, rights.ListsElement, rights.ForwardingElement}

func holdsRules(element string) bool { return slices.Contains(ruleElements, element) }

// unruled has the operations that are allowed by the rights to others, and what a rule names in their place.
var unruled = map[string]string{
	opGrant: changingRules, opRevoke: changingRules, opGetRights: "to read the rules is 1037/5 with elementid=" + rights.ObjectElement,
	opChange: partsOfChange, opStage: partsOfChange, opStaged: partsOfChange, opUnstage: partsOfChange,
}

const (
	changingRules = "to change the rules is 1037/6 with elementid=" + rights.ObjectElement
	partsOfChange = "each part of a change needs its own operation, such as 1037/6"
)

// ruleParameters are those of the standard operations, folded.
var ruleParameters = []string{
	paramElement, paramAppend, "start", "len", "type", paramObject, paramObjectName, paramInitEncoding, "encoding", paramMessage,
	paramQuery, "pagesize", "pageoffset", "sortfields", "sortorder", "returnedfields", "indexuptodate", "operationid", "userid",
	paramLogObject, "txn_id", "wait", "callerid", "opid", "starttime", "endtime", "txnid", "txnpart", "objectids",
}

// ruledOperations returns those that the rules are asked about, folded.
func (s *Service) ruledOperations() (ruled []string) {
	for key, operation := range s.table {
		if !operation.Open && unruled[key] == "" {
			ruled = append(ruled, key)
		}
	}
	return ruled
}

// vocabulary returns what the rules of an object can speak of, once these rule elements are stored with it.
func (s *Service) vocabulary(ctx context.Context, object *repo.Object, files map[string][]byte) (words rights.Vocabulary, err error) {
	words = rights.Vocabulary{
		Case: s.repo.Case(), Prefix: handle.Prefix(s.options.ID), Operations: s.ruledOperations(), Parameters: ruleParameters,
		Instead: maps.Clone(unruled), Exempt: s.superusers,
		OnElements: []string{
			dop.OpGetElement, dop.OpPutElement, dop.OpDeleteElement, dop.OpListElements, dop.OpSerializeObject,
			dop.OpSetAttributes, dop.OpGetAttributes, dop.OpDeleteAttributes,
		},
		Exists: func(name string) bool {
			_, err := s.repo.Handles().Get(ctx, name)
			return !errors.Is(err, handle.ErrNotFound)
		},
	}
	words.Instead[allRoles] = "write * for all operations"
	for _, r := range roles {
		words.Instead[r.name] = fmt.Sprintf(`a rule names operations, and only "dorepo rights" takes roles; write %s`, strings.Join(r.operations, ","))
	}
	for key, operation := range s.table {
		if operation.Open {
			words.Instead[key] = "no rule applies to it"
		} else if operation.OnRepository && object.Key != s.key {
			words.Elsewhere = append(words.Elsewhere, key)
		}
	}
	if data, found := files[rights.ListsElement]; found && object.Key == s.key {
		lists, err := rights.ParseLists(data, words.Case)
		if err != nil {
			return words, invalidRules(rights.ListsElement, err)
		}
		words.Lists = *lists
		return words, nil
	}
	words.Lists, _, err = s.lists(ctx)
	return words, err
}

func invalidRules(element string, cause error) error {
	return fmt.Errorf("%w: %s: %w", repo.ErrInvalid, element, cause)
}

// checkRules refuses rule elements that a caller sends, if a word in them can
// match nothing. Those that are stored, or that come by mirroring, are not held to this.
func (s *Service) checkRules(ctx context.Context, object *repo.Object, files map[string][]byte) error {
	if len(files) == 0 {
		return nil
	}
	words, err := s.vocabulary(ctx, object, files)
	if err != nil {
		return err
	}
	for _, name := range ruleElements {
		// Another object may keep a copy of the repository's files, where they mean nothing.
		if name != rights.ObjectElement && object.Key != s.key {
			continue
		}
		// The repository refuses what does not parse.
		if review, _ := words.Review(name, files[name]); review.Refusal != nil {
			return invalidRules(name, review.Refusal)
		}
	}
	return nil
}

// checkedRules is checkRules for the input of one element, which it returns unread.
func (s *Service) checkedRules(ctx context.Context, object *repo.Object, element string, input io.Reader, appending bool) (io.Reader, error) {
	if !holdsRules(element) {
		return input, nil
	}
	sent, err := io.ReadAll(io.LimitReader(input, maxRuleBytes))
	if err != nil {
		return nil, err
	}
	if len(sent) == maxRuleBytes {
		return io.MultiReader(bytes.NewReader(sent), input), nil
	}
	var before []byte
	if appending {
		if before, err = s.readSmall(ctx, object, element); err != nil {
			return nil, err
		}
	}
	return bytes.NewReader(sent), s.checkRules(ctx, object, map[string][]byte{element: slices.Concat(before, sent)})
}

func warningLine(text string) dop.Message { return dop.NewMessage("warning", "text", text) }

// serveGetRights describes the rules that are in force, in terms of roles, and warns of those that are not.
func (s *Service) serveGetRights(ctx context.Context, task *Task, call *dop.Call) error {
	isDefault, err := s.defaultParam(task)
	if err != nil {
		return err
	}
	object, name := task.Access.Object, rulesElement(task.Params)
	words, err := s.vocabulary(ctx, object, nil)
	if err != nil {
		return err
	}
	data, err := s.internalData(ctx, object.ID, name)
	inherited := len(data) == 0 && !isDefault
	if err == nil && inherited {
		name = rights.DefaultElement
		data, err = s.internalData(ctx, s.options.ID, name)
	}
	if err != nil {
		return err
	}
	if !isDefault {
		words.Exempt = append(slices.Clip(words.Exempt), object.Key)
	}
	review, err := words.Review(name, data)
	if err != nil {
		return fmt.Errorf("%w: the rules do not parse, so they deny everything: %w", repo.ErrInvalid, err)
	}
	if _, usable, err := s.lists(ctx); err != nil {
		return err
	} else if !usable {
		return fmt.Errorf("%w: the repository's %s does not parse, so all rules deny everything", repo.ErrInvalid, rights.ListsElement)
	}
	head := dop.NewMessage("rights", paramObject, object.ID)
	if !isDefault {
		head.Add("creator", object.Creator)
	}
	head.AddBool("inherited", inherited)
	answer := []dop.Message{head}
	for _, line := range review.InForce {
		m := dop.NewMessage("rule", paramCaller, line.Callers, "operations", line.Operations, "parameters", line.Parameters)
		m.AddBool("accept", line.Accept)
		m.AddArray("roles", rolesOf(line.Operations))
		answer = append(answer, m)
	}
	warn := func(element string, review rights.Review) {
		for _, text := range review.Warnings {
			answer = append(answer, warningLine(element+", "+text))
		}
	}
	warn(name, review)
	for _, other := range []string{rights.ListsElement, rights.ForwardingElement} {
		if object.Key != s.key || isDefault || !task.Access.Reads(other) {
			continue
		}
		if data, err = s.internalData(ctx, object.ID, other); err != nil {
			return err
		}
		if review, err = words.Review(other, data); err != nil {
			review.Warnings = []string{err.Error()}
		}
		warn(other, review)
	}
	for _, m := range answer {
		if err := call.Send(m); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) internalData(ctx context.Context, id, name string) ([]byte, error) {
	element, err := s.repo.Internal(ctx, id, name)
	if element == nil {
		return nil, err
	}
	return s.repo.ReadSmall(ctx, element.Content)
}
