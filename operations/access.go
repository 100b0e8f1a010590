package operations

import (
	"context"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// Access is what one caller may do to one object, as the rules stood when it
// was made. Its methods do no I/O. The zero Access allows nothing.
type Access struct {
	Object *repo.Object

	service    *Service
	describing *Task    // whose output the elements are, during Describe
	identities []string // the keys of the caller and of its issuers
	anonymous  bool
	full       bool // no rule applies
	creator    bool // the caller, or one of its issuers, created the object
	ownRules   bool // the rules are the object's, not the default ones
	rules      *rights.Rules
	lists      rights.Lists
}

// Unrestricted reports whether the caller may do anything to every object: it
// is the repository, an administrator, or a delegate of one.
func (s *Service) Unrestricted(caller Caller) bool { return s.anySuperuser(s.identities(caller)) }

func (s *Service) anySuperuser(identities []string) bool {
	return slices.ContainsFunc(identities, func(key string) bool { return slices.Contains(s.superusers, key) })
}

func (s *Service) identities(caller Caller) []string {
	if isAnonymous(caller.ID) {
		return []string{dop.AnonymousID}
	}
	keys := append(make([]string, 0, 1+len(caller.Issuers)), s.repo.Case().Key(caller.ID))
	for _, issuer := range caller.Issuers {
		keys = append(keys, s.repo.Case().Key(issuer))
	}
	return keys
}

// Access returns what the caller may do to an object. It reads only caches
// once they are warm, and nothing at all for an Unrestricted caller.
func (s *Service) Access(ctx context.Context, caller Caller, object *repo.Object) (Access, error) {
	return s.access(ctx, caller, object, func() (*repo.Element, error) { return s.repo.InternalBrief(ctx, object.ID, rights.ObjectElement) })
}

// access is Access by whatever rules of its own the object is given.
func (s *Service) access(ctx context.Context, caller Caller, object *repo.Object, ownRules func() (*repo.Element, error)) (Access, error) {
	a := Access{Object: object, service: s, identities: s.identities(caller), anonymous: isAnonymous(caller.ID)}
	if !a.anonymous {
		// To be the object is not delegated, or a group's members could rewrite the group.
		a.full = a.identities[0] == object.Key || s.anySuperuser(a.identities)
		a.creator = !a.full && object.Creator != "" && slices.Contains(a.identities, s.repo.Case().Key(object.Creator))
	}
	if a.full || !object.Live() {
		return a, nil
	}
	element, err := ownRules()
	holder := object.ID
	if a.ownRules = hasBytes(element); err == nil && !a.ownRules {
		holder = s.options.ID
		element, err = s.repo.InternalBrief(ctx, holder, rights.DefaultElement)
	}
	if err == nil && hasBytes(element) {
		a.rules, a.lists, err = s.rulesFor(ctx, a.identities, holder, element)
	}
	if err != nil {
		return Access{}, withCode(err)
	}
	if a.ownRules && a.rules == nil {
		a.creator = false // what cannot be read may have rejected anyone
	}
	return a, nil
}

// Allows reports whether the caller's rights cover an operation with these
// parameters. Unlike Service.Authorize, it ignores whether the service is read-only.
func (a *Access) Allows(operation string, params dop.Pairs) bool {
	if a.full || a.service == nil {
		return a.full
	}
	switch operation = handle.Fold(operation); operation {
	case dop.OpListOperations, dop.OpCheckAccess:
		// Whoever has any right may ask which.
		verdict := a.decide(operation, params, rights.AnyLine)
		return verdict == rights.Accept || verdict == rights.NoMatch && a.rules.Knows(a.request(operation, nil))
	case dop.OpGetElement:
		return a.allowsOn(operation, elementOrDefault(params), params)
	case dop.OpPutElement:
		return a.allowsPut(params)
	case dop.OpSetAttributes, dop.OpDeleteAttributes:
		return a.allowsAttributes(operation, params)
	case dop.OpGetAttributes:
		if element := params.Get(paramElement); element != "" {
			return a.lets(operation, element)
		}
		return a.allowsOn(operation, "", params)
	case dop.OpDeleteElement:
		return a.allowsOn(operation, params.Get(paramElement), params)
	case opGrant, opRevoke:
		return a.allowsPut(dop.NewPairs(paramElement, rulesElement(params)))
	case opGetRights:
		return a.Reads(rulesElement(params))
	case opVersions, opHistory, opRevert, opUndelete, opPublish, opPurge, opDeleted:
		return a.allowsOfHistory(operation)
	case opChange, opStage, opStaged, opUnstage:
		return a.allowsChange(params)
	case dop.OpGrantKey:
		return a.allowsStoring(operation, grantedKeyPrefix, params)
	case dop.OpAddCredential:
		return a.allowsStoring(operation, credentialsElement, params)
	}
	need := rights.AnyLine
	if known := a.service.table[operation]; known != nil && known.Reserved {
		need = rights.NamedOperation
	}
	return a.decide(operation, ruleParams{rest: params}, need) == rights.Accept
}

// Visible reports whether the caller may know of the object, in a listing.
func (a *Access) Visible() bool {
	return a.SeesAttributes() || a.Allows(dop.OpObjectExists, nil) || a.Allows(dop.OpListElements, nil) || a.Allows(dop.OpGetElement, nil)
}

// SeesAttributes reports whether the caller may read the object's own attributes.
func (a *Access) SeesAttributes() bool { return a.Allows(dop.OpGetAttributes, nil) }

// SeesElement reports whether the caller may read an element's name and attributes.
func (a *Access) SeesElement(name string) bool { return a.lets(dop.OpGetAttributes, name) }

// Reads reports whether the caller may read an element's bytes.
func (a *Access) Reads(name string) bool { return a.allowsOn(dop.OpGetElement, name, nil) }

// ReadsAll reports whether the caller may read the bytes of every element but the internal ones, whatever its name.
func (a *Access) ReadsAll() bool {
	return a.Reads(defaultElement) && (a.full || !a.rules.Conditional(a.request(dop.OpGetElement, nil)))
}

// Manages reports whether the caller may change the object's rules.
func (a *Access) Manages() bool { return a.Allows(opGrant, nil) }

// lets reports whether an operation that describes elements may describe this
// one. Where the rules let the caller read only some, it learns of no other.
func (a *Access) lets(operation, element string) bool {
	if a.full {
		return true
	}
	if repo.IsInternal(element) || a.rules.Conditional(a.request(dop.OpGetElement, nil)) {
		if !a.Reads(element) {
			return false
		}
	}
	return a.decide(operation, ruleParams{element: element}, rights.AnyLine) == rights.Accept
}

func isOfChange(operation string) bool {
	return operation == opChange || operation == opStage || operation == opStaged || operation == opUnstage
}

// allowsChange lets whoever may write anything begin a change. Each part is then checked by itself.
func (a *Access) allowsChange(params dop.Pairs) bool {
	if creating(params) {
		return a.Allows(dop.OpCreateObject, params)
	}
	return slices.ContainsFunc([]string{dop.OpPutElement, dop.OpDeleteElement, dop.OpSetAttributes, dop.OpDeleteAttributes, dop.OpDeleteObject},
		func(write string) bool { return a.Allows(write, nil) || a.allowsSome(a.service.table[write]) })
}

// allowsStoring decides an operation that stores an element by another way than
// 1037/6. Whoever is denied that needs a line that names this one.
func (a *Access) allowsStoring(operation, element string, params dop.Pairs) bool {
	asked := ruleParams{rest: params}
	if a.decide(operation, asked, rights.AnyLine) != rights.Accept {
		return false
	}
	put := a.decide(dop.OpPutElement, ruleParams{element: element}, rights.AnyLine)
	barred := len(a.request(dop.OpPutElement, nil).Identities) < len(a.identities)
	return put == rights.Accept || put == rights.NoMatch && !barred || a.decide(operation, asked, rights.NamedOperation) == rights.Accept
}

func (a *Access) allowsPut(params dop.Pairs) bool {
	element := elementOrDefault(params)
	appending := "0"
	if yes, _ := params.Bool(paramAppend, false); yes {
		appending = "1"
	}
	// A file's time comes with its bytes.
	attributes := slices.DeleteFunc(params.Sub(paramAttributes), func(p dop.Pair) bool { return p.Key == repo.AttributeFileTime })
	// Rules see one spelling of the flag, however it was written.
	params = append(slices.Clip(params), dop.Pair{Key: paramAppend, Value: appending})
	return a.allowsOn(dop.OpPutElement, element, params) && a.allowsEach(dop.OpSetAttributes, element, attributes)
}

func (a *Access) allowsAttributes(operation string, params dop.Pairs) bool {
	attributes := params.Sub(paramAttributes)
	if operation == dop.OpDeleteAttributes {
		attributes = nil
		for _, key := range params.Array(paramAttributes) {
			attributes.Add(key, "")
		}
	}
	if len(attributes) == 0 {
		return a.allowsOn(operation, params.Get(paramElement), nil)
	}
	return a.allowsEach(operation, params.Get(paramElement), attributes)
}

// maxRuledAttributes bounds the checks of one request, where the rules tell attributes apart.
const maxRuledAttributes = 1000

// allowsEach asks for one attribute at a time, so that none rides in on another's rule.
func (a *Access) allowsEach(operation, element string, attributes dop.Pairs) bool {
	if len(attributes) > 1 && !a.rules.Conditional(a.request(operation, nil)) {
		attributes = attributes[:1]
	}
	if len(attributes) > maxRuledAttributes {
		return false
	}
	for _, attribute := range attributes {
		if !a.allowsOn(operation, element, dop.NewPairs(paramAttributes+"."+attribute.Key, attribute.Value)) {
			return false
		}
	}
	return true
}

// allowsOn decides an operation on an element, or on the object itself if element is empty.
func (a *Access) allowsOn(operation, element string, params dop.Pairs) bool {
	if a.full || a.service == nil {
		return a.full
	}
	need := rights.AnyLine
	if repo.IsInternal(element) || operation != dop.OpGetElement && isGuarded(element) {
		need = rights.NamedElementOrOwner
		if a.anonymous || a.Object.Key == a.service.key {
			need = rights.NamedElement
		}
	}
	return a.decide(operation, ruleParams{element, params}, need) == rights.Accept
}

// isGuarded reports whether an element holds rules, credentials or keys, which a right to write content does not reach.
func isGuarded(element string) bool {
	return repo.IsInternal(element) || element == credentialsElement || strings.HasPrefix(element, grantedKeyPrefix)
}

func (a *Access) decide(operation string, params rights.Params, need rights.Need) rights.Verdict {
	request := a.request(operation, params)
	creator := a.creator && (len(request.Identities) == len(a.identities) || a.identities[0] == a.service.repo.Case().Key(a.Object.Creator))
	if creator && need != rights.NamedOperation && (!a.ownRules || a.rules.DecideByName(request, need) != rights.Reject) {
		return rights.Accept
	}
	return a.rules.Decide(request, need)
}

// request leaves out the issuers of certificates that the rules bar.
func (a *Access) request(operation string, params rights.Params) *rights.Request {
	request := &rights.Request{Operation: operation, Identities: a.identities, Params: params, Lists: a.lists}
	if a.rules.BarsCertificates(request) {
		request.Identities = a.identities[:1]
	}
	return request
}

// ruleParams shows rules the element that an operation will really touch, and
// none for an operation that ignores the parameter.
type ruleParams struct {
	element string
	rest    dop.Pairs
}

func (p ruleParams) Lookup(key string) (string, bool) {
	if key == paramElement {
		return p.element, p.element != ""
	}
	return p.rest.Lookup(key)
}

// allowsSome reports whether a line accepts the operation with certain parameters only.
func (a *Access) allowsSome(operation *Operation) bool {
	return !operation.Reserved && a.rules.AcceptsSome(a.request(handle.Fold(operation.ID), nil))
}
