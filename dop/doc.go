// Package dop speaks the Digital Object Protocol, versions 1.0 to 1.4: its
// messages, handshake, encryption and authentication, at both ends of a
// connection. A [Server] passes each operation to a [Handler]. Programs that
// call a repository want package client, which builds on [Conn].
//
// docs/protocol.md describes the bytes.
package dop

// AnonymousID names a caller that proves nothing.
const AnonymousID = "1037/anon"

// The standard operations.
const (
	OpListOperations   = "1037/0"
	OpCreateObject     = "1037/1"
	OpAddType          = "1037/2"
	OpRemoveType       = "1037/3"
	OpHasType          = "1037/4"
	OpGetElement       = "1037/5"
	OpPutElement       = "1037/6"
	OpDeleteElement    = "1037/7"
	OpListElements     = "1037/8"
	OpListTypes        = "1037/9"
	OpListObjects      = "1037/10"
	OpQueryAudit       = "1037/11"
	OpGetAudit         = "1037/12"
	OpGetCredentials   = "1037/42"
	OpAddCredential    = "1037/43"
	OpGetTransactions  = "1037/44"
	OpDeleteObject     = "1037/45"
	OpObjectExists     = "1037/46"
	OpPushTransaction  = "1037/47"
	OpSerializeObject  = "1037/48"
	OpSetAttributes    = "1037/49"
	OpGetAttributes    = "1037/50"
	OpDeleteAttributes = "1037/51"
	OpGrantKey         = "1037/52"
	OpCheckAccess      = "1037/54"
	OpSearch           = "1037/search"
)
