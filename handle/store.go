package handle

import (
	"context"
	"errors"
)

// Errors that a Store reports. Any other error means that storage failed, and
// must never be passed on as "not found".
var (
	ErrNotFound = errors.New("no such handle")
	ErrConflict = errors.New("the handle was changed by someone else")
	ErrQuota    = errors.New("the prefix has reached its quota of handles")
)

// Record is a handle with its values, or the mark that says a prefix is homed.
// Records are shared between readers: never modify one, nor its values.
type Record struct {
	Name   string // as first spelled; for a Home mark, the bare prefix
	Home   bool   // marks a homed prefix, and has no values
	Values []Value

	Deleted bool  // a tombstone; for a Home mark, the prefix was unhomed
	Stamp   int64 // Unix milliseconds of the change; the later one wins between servers
	Seq     int64 // place in this store's order of changes, which only grows
}

// Store keeps a service's handles. It is safe for concurrent use, and a write
// is on disk when it returns. Servers that share a store see each other's
// writes within a second.
type Store interface {
	// Case is how the store compares names.
	Case() Case
	// Get returns a live handle, or ErrNotFound. It is cached, and cheap enough for every request.
	Get(ctx context.Context, name string) (*Record, error)
	// Put replaces the values of the handle whose Seq is seq; 0 means that it
	// must not exist. Otherwise it returns ErrConflict, and the caller reads again.
	Put(ctx context.Context, name string, values []Value, seq int64) error
	// Delete removes the handle whose Seq is seq, or returns ErrConflict.
	Delete(ctx context.Context, name string, seq int64) error
	// List returns, in key order, up to limit handles of prefix that follow the handle after.
	List(ctx context.Context, prefix, after string, limit int) ([]string, error)
	// Count returns how many handles prefix has.
	Count(ctx context.Context, prefix string) (int64, error)

	// Homed reports whether this service is responsible for the bare prefix. It is cached.
	Homed(ctx context.Context, prefix string) (bool, error)
	// Prefixes returns every homed prefix, bare.
	Prefixes(ctx context.Context) ([]string, error)
	// SetHomed homes or unhomes the bare prefix.
	SetHomed(ctx context.Context, prefix string, homed bool) error

	// Changes returns, in Seq order, up to limit records and tombstones whose
	// Seq is above after. Only the latest state of each name is kept.
	Changes(ctx context.Context, after int64, limit int) ([]*Record, error)
}
