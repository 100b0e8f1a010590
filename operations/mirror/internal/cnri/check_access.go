package cnri

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// repositoryRules count only on a repository's own object.
var repositoryRules = []string{rights.DefaultElement, rights.ListsElement, rights.ForwardingElement}

// accessReview finds in the copied objects what gives other rights here than it did there.
type accessReview struct {
	*Check
	lists map[string]string // the names of the old repository's, by their folded form
}

func (c *Check) newAccessReview(ctx context.Context) (*accessReview, error) {
	a := &accessReview{Check: c}
	element, err := c.Repo.Internal(ctx, c.Followed, rights.ListsElement)
	if element != nil {
		a.lists = listNames(element.Data)
	}
	return a, err
}

func (a *accessReview) object(ctx context.Context, object *repo.Object) error {
	isRepository := a.Repo.Case().Equal(object.ID, a.Followed)
	for element, err := range a.Repo.Elements(ctx, object, "") {
		switch {
		case err != nil:
		case element.Name == "DELEGATES" || strings.HasPrefix(element.Name, "DELEGATES."):
			a.report(Narrower, object.ID, element.Name, "such an element makes no group here; list the members in internal.defined_rights, or give them certificates")
		case element.Name == rights.ObjectElement:
			err = a.rules(ctx, object.ID, element.Name)
		case isRepository && slices.Contains(repositoryRules, element.Name):
			if !a.Repo.Case().Equal(a.Followed, a.ID) {
				kind := Narrower
				if element.Name == rights.ListsElement {
					kind = Wider // a rejection may name one
				}
				a.report(kind, object.ID, element.Name, "here only that of "+a.ID+" counts; store it there after the move")
			}
			err = a.rules(ctx, object.ID, element.Name)
		}
		if err != nil {
			return err
		}
	}
	for key, value := range object.Attributes.Values() {
		if gives, err := a.couldGiveRights(ctx, value); err != nil {
			return err
		} else if gives && !a.Repo.Case().Equal(value, object.ID) {
			a.report(Narrower, object.ID, "attribute "+key, "if config.dct lists the attribute in owner_attributes or authorization_delegate_attributes, it gives no rights here")
		}
	}
	return nil
}

// couldGiveRights reports whether text names an identity, or an object with rules.
func (a *accessReview) couldGiveRights(ctx context.Context, text string) (bool, error) {
	if handle.CheckName(text) != nil || strings.Contains(text, "://") {
		return false, nil
	}
	record, err := a.lookup(ctx, text)
	if err != nil || record != nil && slices.ContainsFunc(record.Values, isKey) {
		return err == nil, err
	}
	rules, err := a.Repo.Internal(ctx, text, rights.ObjectElement)
	return rules != nil, err
}

func (a *accessReview) rules(ctx context.Context, id, name string) error {
	element, err := a.Repo.Internal(ctx, id, name)
	if err != nil || element == nil {
		return err
	}
	review := ruleReview{lists: a.lists, identify: func(caller string) identity {
		found, failure := a.identify(ctx, caller)
		err = cmp.Or(err, failure)
		return found
	}}
	for _, f := range review.file(name, element.Data) {
		a.report(f.Kind, id, strings.TrimSuffix(fmt.Sprintf("%s, %s", name, f.Part), ", "), f.Problem)
	}
	return err
}

// identify takes a caller's spelling from its object, else from its handle, which a dump may have put in capitals.
func (a *accessReview) identify(ctx context.Context, caller string) (found identity, err error) {
	if found.outOfReach, err = a.outOfReach(ctx, handle.Ref{Handle: caller}); err != nil {
		return found, err
	}
	record, err := a.lookup(ctx, caller)
	if err != nil {
		return found, err
	}
	object, err := a.Repo.Lookup(ctx, caller)
	switch found.exists = record != nil; {
	case a.Repo.Case() == handle.CaseSensitive:
		found.spelling = caller
	case object.Live():
		found.spelling = object.ID
	case found.exists && !inCapitals(record.Name):
		found.spelling = record.Name
	}
	return found, err
}
