package handle

import (
	"fmt"

	"github.com/dorepo/dorepo/handle/internal/codec"
)

// Rights is the permission mask of an HS_ADMIN value.
type Rights uint16

// The rights of an administrator. Those about handles and prefixes count on a
// prefix's handle; the others on the handle that holds the HS_ADMIN.
const (
	AddHandle Rights = 1 << iota
	DeleteHandle
	AddPrefix
	DeletePrefix
	ModifyValue
	RemoveValue
	AddValue
	ModifyAdmin
	RemoveAdmin
	AddAdmin
	ReadValue
	ListHandles

	// AllRights is every right that deployed software knows.
	AllRights Rights = 1<<iota - 1
	// ListPrefixes lists derived prefixes. It is in RFC 3651 alone.
	ListPrefixes Rights = 0x1000
)

// Admin is the data of an HS_ADMIN value: a key or group, and what it may do.
type Admin struct {
	Ref    Ref
	Rights Rights
}

// Marshal encodes a as HS_ADMIN data.
func (a Admin) Marshal() []byte { return appendRef(codec.U16(nil, uint16(a.Rights)), a.Ref) }

// UnmarshalAdmin decodes HS_ADMIN data.
func UnmarshalAdmin(data []byte) (Admin, error) {
	r := codec.NewReader(data)
	a := Admin{Rights: Rights(r.U16()), Ref: readRef(&r)}
	if err := r.Err(); err != nil {
		return Admin{}, fmt.Errorf("read HS_ADMIN: %w", err)
	}
	return a, nil
}

// MarshalVList encodes the members of a group as HS_VLIST (or HS_PRIMARY) data.
func MarshalVList(members []Ref) []byte { return codec.AppendList(nil, members, appendRef) }

// UnmarshalVList decodes HS_VLIST (or HS_PRIMARY) data.
func UnmarshalVList(data []byte) ([]Ref, error) {
	r := codec.NewReader(data)
	members := codec.List(&r, minRefBytes, readRef)
	if err := r.Err(); err != nil {
		return nil, fmt.Errorf("read HS_VLIST: %w", err)
	}
	return members, nil
}
