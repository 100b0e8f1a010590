package repo

import (
	"context"
	"fmt"
)

// HistoryReader reads the history that a Store keeps. A Store whose Readers
// lack it keeps none. As with a Reader, only an empty listing is the end.
type HistoryReader interface {
	// VersionLog lists by rising Seq.
	VersionLog(ctx context.Context, after int64, limit int) ([]*Version, error)
	// Versions lists those of after's object that follow it by Time and Hash, leaving out the first skip.
	Versions(ctx context.Context, after *Version, skip int64, limit int) ([]*Version, error)
	// VersionsBefore lists them the other way, and CountVersionsBefore counts those.
	VersionsBefore(ctx context.Context, before *Version, limit int) ([]*Version, error)
	CountVersionsBefore(ctx context.Context, before *Version) (int64, error)
	// VersionsByHash lists an object's versions whose Hash starts with prefix.
	VersionsByHash(ctx context.Context, object int64, prefix string, limit int) ([]*Version, error)

	// DeltasByVersion lists those of after's object that follow it by Version and Position, up to the Version last.
	DeltasByVersion(ctx context.Context, after *Delta, last int64, limit int) ([]*Delta, error)
	// DeltasByName lists them by Name and Version.
	DeltasByName(ctx context.Context, after *Delta, limit int) ([]*Delta, error)
	// DeltasBefore lists those of before's object and Name that precede it, by falling Version.
	DeltasBefore(ctx context.Context, before *Delta, limit int) ([]*Delta, error)
	// LastDeltaNaming returns an element's latest delta that has a SHA-256, or extends it.
	LastDeltaNaming(ctx context.Context, object int64, name, sha256 string) (*Delta, error)

	// DeletedObjects lists tombstones by falling Deleted and Num, from before.
	DeletedObjects(ctx context.Context, before *Object, limit int) ([]*Object, error)
	// Usage returns the bytes that are charged to an owner, in lower case.
	Usage(ctx context.Context, owner string) (int64, error)
}

// HistoryBatch is what one commit does to history.
type HistoryBatch struct {
	Versions, DroppedVersions []*Version // by Seq
	Deltas, DroppedDeltas     []*Delta   // by Object, Name and Version
	// DroppedLog lists IDs. It is applied before the Batch's Log, which may have them again.
	DroppedLog []int64
	// Usage is added to each owner's.
	Usage map[string]int64
}

var errNoHistory = fmt.Errorf("%w: this store keeps no history", ErrInvalid)

// noHistory stands in for the HistoryReader of a Store that has none.
type noHistory struct{}

func (noHistory) VersionLog(context.Context, int64, int) ([]*Version, error)         { return nil, nil }
func (noHistory) Versions(context.Context, *Version, int64, int) ([]*Version, error) { return nil, nil }
func (noHistory) VersionsBefore(context.Context, *Version, int) ([]*Version, error)  { return nil, nil }
func (noHistory) CountVersionsBefore(context.Context, *Version) (int64, error)       { return 0, nil }
func (noHistory) DeltasByName(context.Context, *Delta, int) ([]*Delta, error)        { return nil, nil }
func (noHistory) DeltasBefore(context.Context, *Delta, int) ([]*Delta, error)        { return nil, nil }
func (noHistory) DeltasByVersion(context.Context, *Delta, int64, int) ([]*Delta, error) {
	return nil, nil
}
func (noHistory) DeletedObjects(context.Context, *Object, int) ([]*Object, error) { return nil, nil }
func (noHistory) Usage(context.Context, string) (int64, error)                    { return 0, nil }

func (noHistory) VersionsByHash(context.Context, int64, string, int) ([]*Version, error) {
	return nil, nil
}

func (noHistory) LastDeltaNaming(context.Context, int64, string, string) (*Delta, error) {
	return nil, nil
}

func historyOf(rows Reader) HistoryReader {
	if history, ok := rows.(HistoryReader); ok {
		return history
	}
	return noHistory{}
}
