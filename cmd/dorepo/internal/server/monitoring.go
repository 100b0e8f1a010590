package server

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/repo"
)

const probeTimeout = 5 * time.Second

func (s *Server) startMonitoring(context.Context) error {
	if !slices.Contains([]string{"loopback", "anyone", "nobody"}, s.settings.Metrics) {
		return fmt.Errorf("--metrics %q is not one of loopback, anyone and nobody", s.settings.Metrics)
	}
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "dorepo_build_info", Help: "Always 1; the label has the version.", ConstLabels: prometheus.Labels{"version": s.version},
	})
	build.Set(1)
	s.metrics.MustRegister(build, storageCollector{s.repository},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return nil
}

// withMonitoring serves /healthz, /readyz and /metrics, and passes the rest to next.
func (s *Server) withMonitoring(next http.Handler) http.Handler {
	metrics := promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
	storage := &readiness{check: s.repository.Check, log: s.log}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/healthz":
			fmt.Fprintln(w, "alive")
		case "/readyz":
			if s.draining.Load() || !storage.ready() {
				http.Error(w, "not ready", http.StatusServiceUnavailable)
				return
			}
			fmt.Fprintln(w, "ready")
		case "/metrics":
			peer, _ := netip.ParseAddrPort(r.RemoteAddr)
			if who := s.settings.Metrics; who == "nobody" || who == "loopback" && !peer.Addr().Unmap().IsLoopback() {
				http.Error(w, "the setting --metrics does not allow this", http.StatusForbidden)
				return
			}
			metrics.ServeHTTP(w, r)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// readiness asks the stores at most once a second, however many strangers ask it.
type readiness struct {
	check func(context.Context) error
	log   zerolog.Logger

	mu      sync.Mutex
	checked time.Time
	err     error
}

func (r *readiness) ready() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.checked) > time.Second {
		ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
		defer cancel()
		if r.err = r.check(ctx); r.err != nil {
			r.log.Error().Err(r.err).Msg("not ready")
		}
		r.checked = time.Now()
	}
	return r.err == nil
}

// storageCollector reports the totals and the last verification, read at each scrape.
type storageCollector struct{ repository *repo.Repository }

// Describe sends nothing, since what there is to report depends on the stores answering.
func (storageCollector) Describe(chan<- *prometheus.Desc) {}

func (c storageCollector) Collect(metrics chan<- prometheus.Metric) {
	gauge := func(name, help string, value int64) {
		metrics <- prometheus.MustNewConstMetric(prometheus.NewDesc("dorepo_"+name, help, nil, nil), prometheus.GaugeValue, float64(value))
	}
	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	head, err := c.repository.Head(ctx)
	if err != nil {
		gauge("database_up", "Whether the database answers.", 0)
		return
	}
	gauge("database_up", "Whether the database answers.", 1)
	gauge("objects", "Objects in the repository.", head.Objects)
	gauge("elements", "Elements in the repository.", head.Elements)
	gauge("element_bytes", "Bytes in all elements.", head.Bytes)
	gauge("handles", "Handles in the repository.", head.Handles)
	gauge("last_transaction_id", "ID of the last transaction in the log.", head.Log)
	if fixity, _ := c.repository.LastFixity(ctx); fixity != nil {
		gauge("verify_finished_timestamp_seconds", "When the last verification of all objects finished.", fixity.Finished/1000)
		gauge("verify_missing_elements", "Elements that it found missing or unreadable.", fixity.Missing)
		gauge("verify_unreadable_elements", "Elements that it found unreadable.", fixity.Unreadable)
		gauge("verify_altered_elements", "Elements that it found altered.", fixity.Altered)
	}
}
