package repo

import (
	"context"
	"io"
	"iter"

	"github.com/dorepo/dorepo/handle"
)

// Store keeps a repository's rows and knows none of its rules. It is safe for
// concurrent use, and no call waits without bound.
type Store interface {
	Reader

	// Shared reports whether other servers may be writing to the store too.
	Shared() bool

	// Write calls build once, holding a lock that excludes every other writer
	// in any process, and commits what it returns; a nil Batch commits nothing.
	// Success means that the batch is on disk. After an error it is either
	// wholly applied or not at all, and the caller cannot know which.
	Write(ctx context.Context, build func(Reader, Head) (*Batch, error)) error

	// Snapshot calls read with a view that no later commit changes.
	Snapshot(ctx context.Context, read func(Reader) error) error
}

// Reader reads a Store's rows, tombstones included. A row that is absent is
// nil, not an error. A listing may return fewer rows than its limit, to bound
// memory; only an empty one means that there are no more.
type Reader interface {
	Head(ctx context.Context) (Head, error)

	Object(ctx context.Context, key string) (*Object, error)
	// Objects lists by rising Num, and ObjectsBefore by falling Num.
	Objects(ctx context.Context, after int64, limit int) ([]*Object, error)
	ObjectsBefore(ctx context.Context, before int64, limit int) ([]*Object, error)

	Element(ctx context.Context, object int64, name string) (*Element, error)
	// Elements lists in byte order of Name, without Data.
	Elements(ctx context.Context, object int64, after string, limit int) ([]*Element, error)

	// Log lists by rising ID, and LogBefore by falling ID.
	Log(ctx context.Context, after int64, limit int) ([]*Transaction, error)
	LogBefore(ctx context.Context, before int64, limit int) ([]*Transaction, error)

	Handle(ctx context.Context, key string) (*handle.Record, error)
	// HandleNames lists the live handles whose keys lie strictly between two keys, in byte order.
	HandleNames(ctx context.Context, after, before string, limit int) ([]string, error)
	CountHandles(ctx context.Context, after, before string) (int64, error)
	// HandleLog lists by rising Seq.
	HandleLog(ctx context.Context, after int64, limit int) ([]*handle.Record, error)
	HomedPrefixes(ctx context.Context) ([]string, error)

	// State returns the entries whose keys start with prefix.
	State(ctx context.Context, prefix string) (map[string][]byte, error)

	// Audit lists the records that match filter, by rising ID.
	Audit(ctx context.Context, filter AuditFilter, limit int) ([]*AuditRecord, error)

	// BlobUse reports, as of one instant, whether any row names a blob, and
	// since when it has been marked as garbage (0 if it is not).
	BlobUse(ctx context.Context, key string) (named bool, garbageSince int64, err error)
}

// Batch is what one commit writes. Rows replace those with the same key.
type Batch struct {
	Head     Head
	Objects  []*Object
	Elements []*Element
	Purged   []*Element // rows to remove
	Log      []*Transaction
	Handles  map[string]*handle.Record // by key
	State    map[string][]byte         // an empty value removes the entry
	Garbage  map[string]int64          // blob key to the time of its mark; 0 removes the mark
	Audit    []*AuditRecord
	History  HistoryBatch // for a Store whose Readers are HistoryReaders

	ExpireAudit int64 // removes audit records whose Time is below it; of a great many, only some
}

// BlobStore keeps bytes under keys. It is safe for concurrent use. Keys hold
// only letters, digits, dots and dashes.
type BlobStore interface {
	// Put stores all of r, in bounded memory; the bytes are durable when it
	// returns. If r fails with anything but io.EOF, so does Put.
	Put(ctx context.Context, key string, r io.Reader) error
	// Get reads up to length bytes (at least 1) from start. An absent key is
	// ErrMissing, which no other failure is.
	Get(ctx context.Context, key string, start, length int64) (io.ReadCloser, error)
	// Delete removes a key and any unfinished Put of it. An absent key is no error.
	Delete(ctx context.Context, key string) error
	// Keys lists every key, those of unfinished Puts included.
	Keys(ctx context.Context) iter.Seq2[string, error]
}
