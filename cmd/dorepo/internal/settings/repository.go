package settings

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

// Repository holds the limits of what is stored, and its upkeep.
type Repository struct {
	MaxElementBytes     int64
	MaxIDBytes          int
	MaxNameBytes        int
	MaxAttributeBytes   int
	MaxHandlesPerPrefix int64

	KeepVersions   time.Duration
	SweepGrace     time.Duration
	AuditRetention time.Duration
	VerifyRate     int64
	VerifyInterval time.Duration
}

func (s *Repository) bind(flags *pflag.FlagSet) {
	SizeVar(flags, &s.MaxElementBytes, "max-element-size", repo.DefaultMaxElementBytes, "largest element")
	SizeVar(flags, &s.MaxIDBytes, "max-id-size", handle.MaxNameBytes, "longest object ID; it can only be lowered")
	SizeVar(flags, &s.MaxNameBytes, "max-name-size", repo.DefaultMaxNameBytes, "longest name of an element or attribute")
	SizeVar(flags, &s.MaxAttributeBytes, "max-attributes-size", repo.DefaultMaxAttributeBytes, "most that the attributes of one object or element may take")
	flags.Int64Var(&s.MaxHandlesPerPrefix, "max-handles-per-prefix", 0, "most handles under one prefix, those of objects included (default: no limit)")
	flags.DurationVar(&s.SweepGrace, "sweep-grace", repo.DefaultSweepGrace, "how long bytes that neither an object nor its history needs are kept")
	flags.Var(retention{&s.KeepVersions}, "keep-versions", "how long a version is kept once another has followed it: forever, off, or an age such as 90d or 10y")
	SizeVar(flags, &s.VerifyRate, "verify-rate", 0, "bytes a second to reread against their SHA-256 in the background (default: none)")
	flags.DurationVar(&s.VerifyInterval, "verify-interval", 7*24*time.Hour, "least time between the starts of two background verifications")
	flags.DurationVar(&s.AuditRetention, "audit-retention", 30*24*time.Hour, "how long audit records are kept; 0 for ever")
}
