package handle

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle/internal/codec"
)

// The value types that have a meaning to the Handle System or to DOP.
const (
	TypeAdmin      = "HS_ADMIN"
	TypeAlias      = "HS_ALIAS"
	TypeDelegate   = "HS_NA_DELEGATE"
	TypeNamespace  = "HS_NAMESPACE"
	TypePrimary    = "HS_PRIMARY"
	TypePublicKey  = "HS_PUBKEY"
	TypeSecretKey  = "HS_SECKEY"
	TypeServ       = "HS_SERV"
	TypeServPrefix = "HS_SERV.PREFIX"
	TypeSite       = "HS_SITE"
	TypeSite6      = "HS_SITE.6"
	TypeSitePrefix = "HS_SITE.PREFIX"
	TypeVList      = "HS_VLIST"
	TypeURL        = "URL"

	TypeObjectName       = "CNRI.OBJECT_NAME"
	TypeObjectServer     = "CNRI.OBJECT_SERVER"
	TypeObjectServerInfo = "CNRI.OBJECT_SERVER_INFO"
)

// Value is one typed entry of a handle's record.
type Value struct {
	Index       uint32
	Type        string
	Data        []byte
	TTL         uint32 // seconds, or a Unix time if AbsoluteTTL
	AbsoluteTTL bool
	Timestamp   uint32 // Unix seconds of the last change
	Permissions Permissions
	References  []Ref
}

// Ref names one value of a handle. It is also how an identity is written.
type Ref struct {
	Handle string
	Index  uint32
}

// Permissions says who may read and change a value.
type Permissions uint8

// The permission bits, as deployed software numbers them.
const (
	PublicWrite Permissions = 1 << iota
	PublicRead
	AdminWrite
	AdminRead

	DefaultPermissions = AdminRead | AdminWrite | PublicRead
)

// DefaultTTL is how many seconds a value may be cached unless it says otherwise.
const DefaultTTL = 86400

// NewValue returns a value with the default TTL and permissions. A secret key
// is not publicly readable.
func NewValue(index uint32, typ string, data []byte) Value {
	v := Value{Index: index, Type: typ, Data: data, TTL: DefaultTTL, Permissions: DefaultPermissions}
	if v.Is(TypeSecretKey) {
		v.Permissions &^= PublicRead
	}
	return v
}

// Is reports whether v has exactly the given type, ignoring ASCII case.
func (v Value) Is(typ string) bool { return equalFold(v.Type, typ) }

// Matches reports whether a query for indexes and types selects v. The two form
// a union, and no filter selects everything. "URL." selects URL and URL.x.
func (v Value) Matches(indexes []uint32, types []string) bool {
	if len(indexes)+len(types) == 0 || slices.Contains(indexes, v.Index) {
		return true
	}
	for _, typ := range types {
		family, isFamily := strings.CutSuffix(typ, ".")
		if v.Is(family) || isFamily && len(v.Type) >= len(typ) && equalFold(v.Type[:len(typ)], typ) {
			return true
		}
	}
	return false
}

// Select returns the values that match a query, in a new slice.
func Select(values []Value, indexes []uint32, types []string) []Value {
	var selected []Value
	for _, v := range values {
		if v.Matches(indexes, types) {
			selected = append(selected, v)
		}
	}
	return selected
}

// String writes r as INDEX:HANDLE.
func (r Ref) String() string { return strconv.FormatUint(uint64(r.Index), 10) + ":" + r.Handle }

// ParseRef reads INDEX:HANDLE, or a bare handle, whose index is 0.
func ParseRef(s string) (Ref, error) {
	ref := Ref{Handle: s}
	if digits, name, found := strings.Cut(s, ":"); found && !strings.Contains(digits, "/") {
		index, err := strconv.ParseUint(digits, 10, 32)
		if err != nil {
			return Ref{}, fmt.Errorf("%q is not of the form INDEX:HANDLE", s)
		}
		ref = Ref{Handle: name, Index: uint32(index)}
	}
	return ref, CheckName(ref.Handle)
}

// String writes four digits: admin read, admin write, public read, public write.
func (p Permissions) String() string { return fmt.Sprintf("%04b", uint8(p)) }

// ParsePermissions reads what String writes.
func ParsePermissions(s string) (Permissions, error) {
	bits, err := strconv.ParseUint(s, 2, 4)
	if err != nil || len(s) != 4 {
		return 0, fmt.Errorf("permissions %q must be four digits, each 0 or 1, such as 1110", s)
	}
	return Permissions(bits), nil
}

const (
	minValueBytes = 26
	minRefBytes   = 8
)

// MarshalValues encodes values as the protocol's list.
func MarshalValues(values []Value) []byte {
	size := 4
	for _, v := range values {
		size += v.Size()
	}
	return AppendValues(make([]byte, 0, size), values)
}

// AppendValues appends what MarshalValues returns.
func AppendValues(b []byte, values []Value) []byte { return codec.AppendList(b, values, AppendValue) }

// AppendValue appends the encoding of one value.
func AppendValue(b []byte, v Value) []byte {
	b = codec.U32(codec.U32(b, v.Index), v.Timestamp)
	b = append(b, flag(v.AbsoluteTTL, 1))
	b = append(codec.U32(b, v.TTL), byte(v.Permissions))
	b = codec.Str(codec.Str(b, v.Type), v.Data)
	return codec.AppendList(b, v.References, appendRef)
}

// Size returns the length of v's encoding.
func (v Value) Size() int {
	size := minValueBytes + len(v.Type) + len(v.Data)
	for _, ref := range v.References {
		size += minRefBytes + len(ref.Handle)
	}
	return size
}

// UnmarshalValues decodes a list of values. The result shares no memory with data.
func UnmarshalValues(data []byte) ([]Value, error) {
	r := codec.NewReader(bytes.Clone(data))
	values := codec.List(&r, minValueBytes, readValue)
	if err := r.Err(); err != nil {
		return nil, fmt.Errorf("read handle values: %w", err)
	}
	return values, nil
}

func readValue(r *codec.Reader) Value {
	return Value{
		Index: r.U32(), Timestamp: r.U32(), AbsoluteTTL: r.U8() != 0, TTL: r.U32(),
		Permissions: Permissions(r.U8()), Type: r.Text(), Data: r.Bytes(),
		References: codec.List(r, minRefBytes, readRef),
	}
}

func appendRef(b []byte, ref Ref) []byte { return codec.U32(codec.Str(b, ref.Handle), ref.Index) }

func readRef(r *codec.Reader) Ref { return Ref{Handle: r.Text(), Index: r.U32()} }

func flag(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}
