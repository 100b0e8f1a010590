// Package operations performs DOP's operations on a repository. Whatever the
// transport, a request meets one rights check, one log line and one audit.
//
// A Service is the dop.Handler. Other transports call its methods, such as
// Create and Store, and other packages add operations with Register. Every
// error that it returns has a dop.Code, and wraps its cause.
package operations

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations/internal/budget"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
)

// Defaults of the Options.
const (
	DefaultMaxZipEntries   = 1_000_000
	DefaultMaxZipExpansion = 1000
	DefaultZipGraceBytes   = 1 << 30
	DefaultMaxZipBytes     = 1 << 40
	DefaultMaxWait         = 50 * time.Second // CNRI's client gives up after a silent minute
	DefaultMaxAuditBytes   = 64 << 20
	DefaultMaxForwards     = 256
)

// Options configures a Service. A zero limit means its default.
type Options struct {
	// ID names the repository's own object. As a caller, it may do anything.
	ID string
	// Admins may do anything, and so may their delegates.
	Admins []string
	// Directory looks up the issuers of certificates, the owners of chosen IDs, and where to forward.
	Directory client.Resolver
	// Key proves ID to other repositories. Without it and a Directory, nothing is forwarded.
	Key *handle.PrivateKey
	// ForwardSecurity protects forwarded operations; it is TLS unless set.
	ForwardSecurity dop.Security
	// MaxForwards is how many operations may be forwarded at a time.
	MaxForwards int
	// TempDir holds zips and recordings while they arrive; by default, the system's folder does.
	TempDir string

	MaxZipBytes   int64 // of a zip as it is sent
	MaxZipEntries int
	// A zip that expands to more than ZipGraceBytes may be at most MaxZipExpansion times its own size.
	MaxZipExpansion, ZipGraceBytes int64
	// Quota bounds what each depositor, other than an administrator, and the repository store.
	Quota repo.Quota
	// MaxWait caps the wait parameter of 1037/44.
	MaxWait time.Duration

	// Audit records every operation, with the first MaxAuditBytes of its input and of its output.
	Audit         bool
	MaxAuditBytes int64

	Log zerolog.Logger
	// Observe, if set, is told of each operation as it ends. It must return at once.
	Observe func(Observation)
}

// Operation is an entry of a Service's table.
type Operation struct {
	ID string
	// OnRepository offers it only on the repository's own object.
	OnRepository bool
	// Writes refuses it while the service is read-only, and serves it under dop.Call.KeepAlive.
	Writes bool
	// Reserved grants it only by a rule that names it: no wildcard covers it.
	Reserved bool
	// Open skips the rights check, for an operation that makes its own. 1037/0 does not list it.
	Open bool
	// Secret keeps its parameters and streams out of the audit.
	Secret bool
	// Serve is called once the object is found and the caller is allowed. It
	// may return the errors of package repo as they are.
	Serve func(ctx context.Context, task *Task, call *dop.Call) error
}

// Service performs operations on one repository. It is safe for concurrent use.
type Service struct {
	repo       *repo.Repository
	options    Options
	key        string   // of options.ID
	superusers []string // the keys of the repository and its administrators
	// inputs is for the long lines of changes, and for internal elements, which wait in memory.
	inputs budget.Budget

	table    map[string]*Operation // by folded ID
	order    []*Operation
	rules    ruleCaches
	readOnly atomic.Pointer[string]
	zips     *semaphore.Weighted // of the memory of those being unpacked
	peers    *peers              // nil if it cannot forward
	engine   *search.Engine      // nil until EnableSearch
}

// ErrReadOnly is the cause of a write's refusal by a read-only Service.
var ErrReadOnly = errors.New("this server is read-only")

// New returns a Service with the standard operations, but for 1037/47 and 1037/search.
func New(repository *repo.Repository, options Options) *Service {
	options.MaxZipBytes = cmp.Or(options.MaxZipBytes, DefaultMaxZipBytes)
	options.MaxZipEntries = cmp.Or(options.MaxZipEntries, DefaultMaxZipEntries)
	options.MaxZipExpansion = cmp.Or(options.MaxZipExpansion, DefaultMaxZipExpansion)
	options.ZipGraceBytes = cmp.Or(options.ZipGraceBytes, DefaultZipGraceBytes)
	options.MaxWait = cmp.Or(options.MaxWait, DefaultMaxWait)
	options.MaxAuditBytes = cmp.Or(options.MaxAuditBytes, DefaultMaxAuditBytes)
	options.MaxForwards = cmp.Or(options.MaxForwards, DefaultMaxForwards)
	s := &Service{
		peers: newPeers(&options), inputs: budget.Budget{Shared: 32 << 20, PerCaller: 8 << 20},
		repo: repository, options: options, key: repository.Case().Key(options.ID),
		table: map[string]*Operation{}, rules: newRuleCaches(repository, options.Log), zips: semaphore.NewWeighted(zipMemory),
	}
	for _, id := range append(slices.Clone(options.Admins), options.ID) {
		if !isAnonymous(id) {
			s.superusers = append(s.superusers, repository.Case().Key(id))
		}
	}
	for _, operation := range s.standardOperations() {
		s.Register(operation)
	}
	return s
}

// Register adds an operation. Call it before the Service is in use. It panics if the ID is taken.
func (s *Service) Register(operation Operation) {
	key := handle.Fold(operation.ID)
	if s.table[key] != nil {
		panic("operations: " + operation.ID + " is registered twice")
	}
	s.table[key] = &operation
	s.order = append(s.order, &operation)
}

// ID returns the ID of the repository's own object.
func (s *Service) ID() string { return s.options.ID }

// Repository returns the repository, which checks no rights.
func (s *Service) Repository() *repo.Repository { return s.repo }

// SetReadOnly refuses all later writes, and tells their callers to write at
// writeAt, such as a server's address. An empty writeAt allows them again.
func (s *Service) SetReadOnly(writeAt string) { s.readOnly.Store(&writeAt) }

// ReadOnly returns what SetReadOnly was last given.
func (s *Service) ReadOnly() (writeAt string) {
	if where := s.readOnly.Load(); where != nil {
		return *where
	}
	return ""
}

func isAnonymous(id string) bool { return id == "" || handle.Fold(id) == dop.AnonymousID }
