// Package repo keeps digital objects: their elements, their attributes, their
// handles, and the log of every change. It checks no rights, and declares the
// storage that it needs as [Store] and [BlobStore].
package repo

import (
	"cmp"
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/dorepo/dorepo/handle"
)

// Defaults of the Options.
const (
	DefaultMaxElementBytes = 5 << 40
	DefaultMaxNameBytes    = 1024
	// DefaultMaxAttributeBytes leaves room in a 1 MiB message for the names around the attributes.
	DefaultMaxAttributeBytes = 1<<20 - 32<<10
	DefaultSweepGrace        = 24 * time.Hour

	defaultStagingLife = 7 * 24 * time.Hour
)

// Options configures a Repository. A zero limit means its default.
type Options struct {
	// Prefix starts every minted ID.
	Prefix string
	// Case is how IDs and handles are compared. It must never change for a store.
	Case handle.Case
	// HandleValues is what the handle of a new object starts with.
	HandleValues []handle.Value
	// HandleURL, if set, gives it one more value, whose index none of those has.
	HandleURL func(id string) handle.Value
	// Instance, if set, is the Instance that the store must already belong to.
	Instance string

	// InlineBytes is the size up to which an element is kept only in the database.
	InlineBytes int
	// CheckInternal, if set, may refuse the bytes of an internal element that is written here.
	CheckInternal func(name string, data []byte) error

	MaxElementBytes     int64
	MaxIDBytes          int
	MaxNameBytes        int   // of an element or an attribute
	MaxAttributeBytes   int   // of all the attributes of one object or element, escaped as DOP does
	MaxHandlesPerPrefix int64 // no limit by default

	// SweepGrace is how long bytes that nothing names are kept.
	SweepGrace time.Duration
	// KeepVersions is how long a version is kept once another has followed it. By
	// default that is for ever; if it is negative, no versions are made or kept.
	KeepVersions time.Duration
	// StagingLife is how long a Stage outlasts its latest piece; by default, seven days.
	StagingLife time.Duration
	// AuditRetention is how long audit records are kept; by default, for ever.
	AuditRetention time.Duration

	// TempDir holds long lists of parts and elements meanwhile; by default, the system's folder does.
	TempDir string

	Log zerolog.Logger
	// Now is the clock that stamps writes; by default, time.Now.
	Now func() time.Time
}

// Repository is a set of digital objects. It is safe for concurrent use, and a
// write is on disk when its method returns.
type Repository struct {
	store    Store
	history  HistoryReader
	blobs    BlobStore
	options  Options
	instance string

	objects  *cache[string, Object]
	elements *cache[elementKey, Element]
	briefs   *cache[elementKey, Element] // for InternalBrief
	handles  *cache[string, handle.Record]

	writes  chan *write
	turn    chan struct{} // held by the writer that is committing for all
	commits signal

	room          *semaphore.Weighted // of heavy writes, in rows
	rewriting     *semaphore.Weighted // held while a write that lost a race tries again
	surveying     *semaphore.Weighted // held while the names of a large change are in memory
	snapshots     *semaphore.Weighted
	jobs, finding singleflight.Group
	lineages      *lru.Cache[int64, *lineage] // by Seq
	erasers       erasers
	holds         holds
	lease         lease
}

type elementKey struct {
	object int64
	name   string
	// revision ties a cached row to a state of its object, where other servers write too.
	revision int64
}

// Open returns the repository that store and blobs hold, creating it if both
// are new. It fails with ErrWrongStore if they do not belong together. The
// caller still owns both.
func Open(ctx context.Context, store Store, blobs BlobStore, options Options) (*Repository, error) {
	options.MaxElementBytes = cmp.Or(options.MaxElementBytes, DefaultMaxElementBytes)
	options.MaxIDBytes = min(cmp.Or(options.MaxIDBytes, handle.MaxNameBytes), handle.MaxNameBytes)
	options.MaxNameBytes = cmp.Or(options.MaxNameBytes, DefaultMaxNameBytes)
	options.MaxAttributeBytes = cmp.Or(options.MaxAttributeBytes, DefaultMaxAttributeBytes)
	options.SweepGrace = cmp.Or(options.SweepGrace, DefaultSweepGrace)
	options.StagingLife = cmp.Or(options.StagingLife, defaultStagingLife)
	if options.Now == nil {
		options.Now = time.Now
	}
	var lifetime time.Duration
	if store.Shared() {
		lifetime = sharedCacheLifetime
	}
	r := &Repository{
		store:     store,
		blobs:     blobs,
		options:   options,
		objects:   newCache[string](objectCacheBytes, lifetime, objectCost),
		elements:  newCache[elementKey](elementCacheBytes, lifetime, elementCost),
		briefs:    newCache[elementKey](elementCacheBytes, lifetime, elementCost),
		handles:   newCache[string](handleCacheBytes, lifetime, handleCost),
		writes:    make(chan *write, maxWritesPerCommit),
		turn:      make(chan struct{}, 1),
		room:      semaphore.NewWeighted(stepRows),
		rewriting: semaphore.NewWeighted(1),
		surveying: semaphore.NewWeighted(2),
		snapshots: semaphore.NewWeighted(2),
	}
	r.history, r.holds.readers = historyOf(store), map[string]int{}
	r.lineages, _ = lru.New[int64, *lineage](cachedLineages) // it fails only for a size below 1
	// Rules are then never older than the object that a request has looked up.
	r.objects.differs = func(cached, loaded *Object) bool {
		return cached == nil || loaded == nil || cached.Revision != loaded.Revision
	}
	if err := r.bind(ctx); err != nil {
		return nil, err
	}
	return r, nil
}

// Instance names this copy of the repository, and so its log. Servers that
// share a store share it; a mirror or a restored backup has its own.
func (r *Repository) Instance() string { return r.instance }

// Case is how the repository compares IDs.
func (r *Repository) Case() handle.Case { return r.options.Case }

func (r *Repository) now() int64 { return r.options.Now().UnixMilli() }
