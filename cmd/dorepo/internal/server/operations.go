package server

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
)

type operationsPart struct {
	operations *operations.Service
}

func (s *Server) startOperations(context.Context) error {
	set := &s.settings.Operations
	if min(set.MaxZipBytes, int64(set.MaxZipEntries), set.MaxZipExpansion, set.ZipGraceBytes, int64(set.MaxWait), int64(set.MaxForwards), set.MaxAuditBytes) <= 0 {
		return errors.New("--max-zip-size, --max-zip-entries, --max-zip-expansion, --zip-grace-size, --max-log-wait, --max-forwards and --max-audit-size must be above 0")
	}
	options := operations.Options{
		ID: s.roster.Repository, Admins: []string{s.roster.Admin.Handle},
		Directory: s.resolver, Key: s.keys.repository, MaxForwards: set.MaxForwards,
		TempDir:     s.folder.Path(datadir.TempFolder),
		MaxZipBytes: set.MaxZipBytes, MaxZipEntries: set.MaxZipEntries, MaxZipExpansion: set.MaxZipExpansion, ZipGraceBytes: set.ZipGraceBytes,
		Quota: set.Quota, MaxWait: set.MaxWait, Audit: set.Audit, MaxAuditBytes: set.MaxAuditBytes,
		Log: s.log, Observe: observeOperations(s.metrics),
	}
	for _, admin := range set.Admins {
		name, err := handle.ParseName(admin)
		if err != nil {
			return fmt.Errorf("--object-admin: %w", err)
		}
		options.Admins = append(options.Admins, name)
	}
	if set.ForwardLegacy {
		options.ForwardSecurity = dop.Legacy
	}
	s.operations = operations.New(s.repository, options)
	s.operations.SetReadOnly(set.ReadOnlyAt)
	s.onClose(func() error {
		s.operations.Close()
		return nil
	})
	return nil
}

func observeOperations(registry *prometheus.Registry) func(operations.Observation) {
	total := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "dorepo_operations_total", Help: "Operations that have ended, over DOP and HTTP.",
	}, []string{"operation", "outcome"})
	bytes := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "dorepo_operation_bytes_total", Help: "Bytes of the input and output of operations.",
	}, []string{"operation", "direction"})
	seconds := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "dorepo_operation_duration_seconds", Help: "How long operations took.", Buckets: prometheus.ExponentialBuckets(0.0001, 4, 11),
	}, []string{"operation"})
	registry.MustRegister(total, bytes, seconds)

	type labels struct{ operation, outcome string }
	type series struct {
		total, in, out prometheus.Counter
		seconds        prometheus.Observer
	}
	// One look-up per operation, in place of one in each vector.
	var known sync.Map
	return func(seen operations.Observation) {
		key := labels{seen.Operation, seen.Outcome}
		found, ok := known.Load(key)
		if !ok {
			found, _ = known.LoadOrStore(key, &series{
				total.WithLabelValues(seen.Operation, seen.Outcome),
				bytes.WithLabelValues(seen.Operation, "in"), bytes.WithLabelValues(seen.Operation, "out"),
				seconds.WithLabelValues(seen.Operation),
			})
		}
		s := found.(*series)
		s.total.Inc()
		s.in.Add(float64(seen.Input))
		s.out.Add(float64(seen.Output))
		s.seconds.Observe(seen.Duration.Seconds())
	}
}
