package server

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/dorepo/dorepo/dop"
)

type dopPart struct{ dopServer *dop.Server }

func (s *Server) startDOP(context.Context) error {
	settings := &s.settings.DOP
	server, err := dop.NewServer(dop.Options{
		ID: s.roster.Repository, Handler: s.operations, Directory: s.resolver, Case: s.info.Case,
		Key: s.keys.repository, ChallengeKey: s.keys.challenge,
		Cipher: dop.Cipher(settings.Cipher), RequireTLS: settings.RequireTLS, AllowClearCallers: settings.AllowClearCallers,
		Limits: settings.Limits, Logger: s.log,
	})
	if err != nil {
		return err
	}
	s.dopServer = server
	s.metrics.MustRegister(dopCollector{server})
	s.onDrain(server.Shutdown)
	s.serve("DOP", func() error { return server.Serve(s.dopListener) })
	return nil
}

// dopCollector reports the DOP server's counters.
type dopCollector struct{ server *dop.Server }

func (c dopCollector) Describe(descriptions chan<- *prometheus.Desc) {
	prometheus.DescribeByCollect(c, descriptions)
}

func (c dopCollector) Collect(metrics chan<- prometheus.Metric) {
	report := func(kind prometheus.ValueType, name, help string, value int64) {
		metrics <- prometheus.MustNewConstMetric(prometheus.NewDesc("dorepo_dop_"+name, help, nil, nil), kind, float64(value))
	}
	stats := c.server.Stats()
	report(prometheus.GaugeValue, "connections", "Open DOP connections.", stats.Connections)
	report(prometheus.GaugeValue, "operations_in_progress", "DOP operations in progress.", stats.Calls)
	report(prometheus.CounterValue, "connections_total", "DOP connections accepted.", stats.Accepted)
	report(prometheus.CounterValue, "refusals_total", "DOP connections and operations refused for a limit or at shutdown.", stats.Refused)
	report(prometheus.CounterValue, "failed_proofs_total", "DOP callers that failed to prove their identity.", stats.FailedProofs)
}
