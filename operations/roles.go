package operations

import (
	"slices"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// allRoles is every role at once, in a revocation.
const allRoles = "all"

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

// roleFor returns the least role that gives an operation, if one does.
func roleFor(operation, element string) string {
	switch {
	case operation == opGrant, operation == opRevoke, operation == opGetRights, operation == dop.OpGrantKey,
		operation == opUndelete, operation == opPublish,
		repo.IsInternal(element), isGuarded(element) && !slices.Contains(readOperations, operation):
		return "own"
	case isOfChange(operation):
		return "write"
	}
	for _, r := range roles {
		if slices.Contains(r.operations, operation) {
			return r.name
		}
	}
	return ""
}

func (s *Service) findRole(name string, object *repo.Object) (*role, error) {
	var names []string
	for i, r := range roles {
		if names = append(names, r.name); r.name != handle.Fold(name) {
			continue
		}
		if r.onRepository && object.Key != s.key {
			return nil, dop.Errorf(dop.ErrBadRequest, "the role %s is one on the repository, %s", name, s.options.ID)
		}
		return &roles[i], nil
	}
	return nil, dop.Errorf(dop.ErrBadRequest, "%q is not a role; there are %s", clip(name), strings.Join(names, ", "))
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
