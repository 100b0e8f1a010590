package settings

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// Operations holds the settings of rights, zips, forwarding and the audit.
type Operations struct {
	Admins     []string
	ReadOnlyAt string
	Quota      repo.Quota

	MaxZipBytes     int64
	MaxZipEntries   int
	MaxZipExpansion int64
	ZipGraceBytes   int64
	MaxWait         time.Duration

	ForwardLegacy bool
	MaxForwards   int

	Audit         bool
	MaxAuditBytes int64
}

func (s *Operations) bind(flags *pflag.FlagSet) {
	flags.StringSliceVar(&s.Admins, "object-admin", nil, "`identity` that may do anything to every object, besides PREFIX/admin")
	flags.StringVar(&s.ReadOnlyAt, "write-at", "", "refuse all writes to objects, and tell callers to write at this `place`")
	SizeVar(flags, &s.Quota.Owner, "depositor-quota", 0, "most that one depositor's objects may take, history and staged bytes included (default: no limit)")
	SizeVar(flags, &s.Quota.Repository, "repository-quota", 0, "most that all objects may take, history and staged bytes included (default: no limit)")
	flags.BoolVar(&s.Audit, "audit", false, "record every operation with its input and output")
	SizeVar(flags, &s.MaxAuditBytes, "max-audit-size", operations.DefaultMaxAuditBytes, "most that is recorded of one input or output")
	SizeVar(flags, &s.MaxZipBytes, "max-zip-size", operations.DefaultMaxZipBytes, "largest zip to import; it waits in the data folder until it is whole")
	flags.IntVar(&s.MaxZipEntries, "max-zip-entries", operations.DefaultMaxZipEntries, "most entries in a zip")
	flags.Int64Var(&s.MaxZipExpansion, "max-zip-expansion", operations.DefaultMaxZipExpansion, "most times its own size that a zip may expand to")
	SizeVar(flags, &s.ZipGraceBytes, "zip-grace-size", operations.DefaultZipGraceBytes, "what any zip may expand to, whatever its own size")
	flags.DurationVar(&s.MaxWait, "max-log-wait", operations.DefaultMaxWait, "longest that a reader of the transaction log may wait for a new record")
	flags.BoolVar(&s.ForwardLegacy, "forward-legacy", false, "forward operations with DOP's own weak encryption, for repositories without TLS")
	flags.IntVar(&s.MaxForwards, "max-forwards", operations.DefaultMaxForwards, "most operations being forwarded at a time")
}
