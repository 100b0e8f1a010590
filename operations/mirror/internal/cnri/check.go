package cnri

import (
	"context"
	"sync/atomic"

	"github.com/dorepo/dorepo/handle"
)

// Kind is what a Finding means for the move.
type Kind string

// The kinds of Finding.
const (
	Missing  Kind = "missing"  // only the old servers have it
	Extra    Kind = "extra"    // only this server has it
	Differs  Kind = "differs"  // both have it, but not alike
	Wider    Kind = "wider"    // someone may do here what they could not there
	Narrower Kind = "narrower" // someone could do there what they may not here
	Note     Kind = "note"
)

// Finding is one way in which this server is not like the old ones.
type Finding struct {
	Kind Kind
	// Name is a handle or an object's ID, and Part a value, element, attribute or line of it.
	Name, Part string
	// Problem is the same for all findings that have one cause.
	Problem string
}

// Check compares the repository with the old servers. It only reads from them.
type Check struct {
	Local
	// Quick takes elements of the same size and times for equal, unless they hold rules.
	Quick bool
	// Repair copies again what is missing or differs.
	Repair bool
	// Report may be called from several goroutines.
	Report func(Finding)

	// These count what has been compared.
	Handles, Objects, Elements atomic.Int64
}

func (c *Check) report(kind Kind, name, part, problem string) {
	c.Report(Finding{Kind: kind, Name: name, Part: part, Problem: problem})
}

// outOfReach reports whether an identity or group is at a Handle service that this server does not ask.
func (c *Check) outOfReach(ctx context.Context, ref handle.Ref) (bool, error) {
	isRoot, err := c.isRoot(ctx)
	if err != nil || !isRoot || handle.CheckName(ref.Handle) != nil {
		return false, err
	}
	if _, isPrefix := handle.CutPrefixHandle(ref.Handle); !isPrefix {
		homed, err := c.Repo.Handles().Homed(ctx, handle.Prefix(ref.Handle))
		return !homed, err
	}
	record, err := c.lookup(ctx, ref.Handle)
	return record == nil || ref.Index != 0 && !hasIndex(record.Values, ref.Index), err
}

func needsRoot(identity string) string {
	return identity + " is not stored here; if another Handle service has it, start the server with --root"
}
