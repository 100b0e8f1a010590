// Package search finds objects by their IDs, attributes and element names, with
// queries in Lucene's syntax.
//
// An [Engine] follows the transaction log into an [Index]. The index only
// proposes candidates. What matches, and what the caller may see, is decided
// here, so every index gives the same answers.
package search

import (
	"context"
	"errors"

	"github.com/dorepo/dorepo/repo"
)

// ErrDamaged is an index that is of no use until it has been Reset.
var ErrDamaged = errors.New("the search index is damaged")

// Entry is what an Index keeps of one object or of one element.
type Entry struct {
	Object  int64  // the object's Num
	Element string // empty for the object itself
	// Fields and Owner are opaque. Only an object's entry is stored with an
	// Owner, and its elements' entries are read with that one.
	Fields, Owner []byte
}

// Lookup selects the entries that have all of Terms and, unless Prefix is empty, a term that starts with it.
type Lookup struct {
	Terms  []string
	Prefix string
}

// Position is how far an Index has come. That of an empty one is zero.
type Position struct {
	Source string // the repository that it follows, and the format of its entries
	// Every object whose Num is at most Objects is indexed, with its changes up to the transaction Log.
	Objects, Log int64
}

// Index is a full-text index. It is safe for concurrent use. A crash may lose
// its latest updates, but only together with their Position.
type Index interface {
	// Update commits what change writes, and the Position that it returns. It excludes other updates, in any process.
	Update(ctx context.Context, change func(Position, Writer) (Position, error)) error
	// Reset makes the index empty, whatever state it is in.
	Reset(ctx context.Context) error

	// Count returns how many entries a lookup selects, or limit if that is less.
	Count(ctx context.Context, lookup Lookup, limit int) (int, error)
	// Find visits the entries that a lookup selects, in any order. An entry lasts only for its visit.
	Find(ctx context.Context, lookup Lookup, visit func(*Entry) error) error
	// Read visits the entries of some objects, by rising Num, and with elements those of their elements too.
	Read(ctx context.Context, objects []int64, elements bool, visit func(*Entry) error) error
}

// Writer changes an Index. Within one update, nothing is removed once it has been added.
type Writer interface {
	// Add adds an entry that is not there. Its terms are separated by spaces, are
	// short and take under 512 KiB together; their ASCII is lower-case letters and digits.
	Add(entry Entry, terms string) error
	// Remove removes an entry, if it is there.
	Remove(object int64, element string) error
	// RemoveAll removes the entries of an object and of its elements.
	RemoveAll(object int64) error
}

// Rows is the store of a repository. Reading it directly leaves the repository's caches to its callers.
type Rows interface {
	repo.Reader
	// ElementRange lists the elements that follow after's Object and Name, in
	// that order, up to those of the object last. It may leave out their Data.
	ElementRange(ctx context.Context, after *repo.Element, last int64, withData bool, limit int) ([]*repo.Element, error)
}
