package operations

import (
	"cmp"

	"github.com/dorepo/dorepo/dop"
)

// Operations of this server that are not in the specification.
const (
	opGrant     = "dorepo/grant"
	opRevoke    = "dorepo/revoke"
	opGetRights = "dorepo/rights"
	opVerify    = "dorepo/verify"
	opChange    = "dorepo/change"
	opStage     = "dorepo/stage"
	opStaged    = "dorepo/staged"
	opUnstage   = "dorepo/unstage"
)

const (
	paramElement    = "elementid"
	paramObject     = "objectid"
	paramAttributes = "att"
	paramAppend     = "append"
)

// Elements that have a meaning to the protocol.
const (
	defaultElement     = "DO_canonical"
	typesElement       = "obj_types"
	credentialsElement = "obj_credentials"
	grantedKeyPrefix   = "do.granted_key."
)

func elementOrDefault(params dop.Pairs) string {
	return cmp.Or(params.Get(paramElement), defaultElement)
}

func (s *Service) standardOperations() []Operation {
	return []Operation{
		{ID: dop.OpListOperations, Serve: s.serveListOperations},
		{ID: dop.OpCreateObject, Serve: s.serveCreate, Writes: true, OnRepository: true},
		{ID: dop.OpAddType, Serve: s.serveAddType, Writes: true},
		{ID: dop.OpRemoveType, Serve: s.serveRemoveType, Writes: true},
		{ID: dop.OpHasType, Serve: s.serveHasType},
		{ID: dop.OpGetElement, Serve: s.serveRead},
		{ID: dop.OpPutElement, Serve: s.serveStore, Writes: true},
		{ID: dop.OpDeleteElement, Serve: s.serveDeleteElement, Writes: true},
		{ID: dop.OpListElements, Serve: s.serveListElements},
		{ID: dop.OpListTypes, Serve: s.serveListTypes},
		{ID: dop.OpListObjects, Serve: s.serveListObjects, OnRepository: true},
		{ID: dop.OpQueryAudit, Serve: s.serveQueryAudit, OnRepository: true, Reserved: true},
		{ID: dop.OpGetAudit, Serve: s.serveGetAudit, OnRepository: true, Reserved: true},
		{ID: dop.OpGetCredentials, Serve: s.serveGetCredentials},
		{ID: dop.OpAddCredential, Serve: s.serveAddCredential, Writes: true},
		{ID: dop.OpGetTransactions, Serve: s.serveTransactions, OnRepository: true},
		{ID: dop.OpDeleteObject, Serve: s.serveDelete, Writes: true},
		{ID: dop.OpObjectExists, Serve: serveExists},
		{ID: dop.OpSerializeObject, Serve: s.serveZip},
		{ID: dop.OpSetAttributes, Serve: s.serveSetAttributes, Writes: true},
		{ID: dop.OpGetAttributes, Serve: s.serveGetAttributes},
		{ID: dop.OpDeleteAttributes, Serve: s.serveDeleteAttributes, Writes: true},
		{ID: dop.OpGrantKey, Serve: s.serveGrantKey, Writes: true},
		{ID: dop.OpCheckAccess, Serve: s.serveCheckAccess},
		{ID: opGetRights, Serve: s.serveGetRights},
		{ID: opGrant, Serve: s.serveEditRights, Writes: true},
		{ID: opRevoke, Serve: s.serveEditRights, Writes: true},
		{ID: opChange, Serve: s.serveChange, Writes: true},
		{ID: opStage, Serve: s.serveStage, Writes: true},
		{ID: opStaged, Serve: s.serveStaged, Writes: true},
		{ID: opUnstage, Serve: s.serveUnstage, Writes: true},
		{ID: opVersions, Serve: s.serveVersions, Reserved: true},
		{ID: opHistory, Serve: s.serveHistory, Reserved: true},
		{ID: opRevert, Serve: s.serveRevert, Reserved: true, Writes: true},
		{ID: opUndelete, Serve: s.serveUndelete, Reserved: true, Writes: true},
		{ID: opPublish, Serve: s.servePublish, Reserved: true, Writes: true},
		{ID: opPurge, Serve: s.servePurge, Reserved: true, Writes: true},
		{ID: opDeleted, Serve: s.serveDeleted, Reserved: true, OnRepository: true},
		{ID: opUsage, Serve: s.serveUsage, Open: true, OnRepository: true},
		{ID: opVerify, Serve: s.serveVerify, OnRepository: true, Reserved: true},
	}
}
