package server

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/dorepo/dorepo/operations/mirror"
)

// mirrorMetrics reads the status of mirroring at each scrape.
type mirrorMetrics struct{ node *mirror.Node }

var (
	flowLabels    = []string{"peer", "address", "log", "direction"}
	mirrorLag     = prometheus.NewDesc("dorepo_mirror_lag_seconds", "Age of the oldest change that may not have arrived.", flowLabels, nil)
	mirrorWaiting = prometheus.NewDesc("dorepo_mirror_waiting_records", "Records that are large or have failed, and are still being carried.", flowLabels, nil)
	mirrorFailing = prometheus.NewDesc("dorepo_mirror_failing", "1 while the last error has not been overcome.", flowLabels, nil)
	mirrorErrors  = prometheus.NewDesc("dorepo_mirror_errors_total", "Failed attempts to reach a peer or to apply a record.", flowLabels, nil)
)

func (mirrorMetrics) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{mirrorLag, mirrorWaiting, mirrorFailing, mirrorErrors} {
		out <- desc
	}
}

func (m mirrorMetrics) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	status, err := m.node.Status(ctx)
	if err != nil {
		return // the database is away, and the other metrics are then needed most
	}
	for _, flow := range status.Flows {
		direction, failing := "in", 0.0
		if flow.Outgoing {
			direction = "out"
		}
		if flow.Failing {
			failing = 1
		}
		labels := []string{flow.Peer, flow.Address, flow.Log, direction}
		out <- prometheus.MustNewConstMetric(mirrorLag, prometheus.GaugeValue, flow.Lag.Seconds(), labels...)
		out <- prometheus.MustNewConstMetric(mirrorWaiting, prometheus.GaugeValue, float64(flow.Waiting), labels...)
		out <- prometheus.MustNewConstMetric(mirrorFailing, prometheus.GaugeValue, failing, labels...)
		out <- prometheus.MustNewConstMetric(mirrorErrors, prometheus.CounterValue, float64(flow.Errors), labels...)
	}
}
