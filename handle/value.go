package handle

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
