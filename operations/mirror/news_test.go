package mirror

import (
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
)

func TestReportsConfirmOnlyWhatPrecededThem(t *testing.T) {
	r, source := newRig(t, repo.Options{}), peer{name: "source", isSource: true, Mode: Mode{Push: true}}
	must(t, r.repo.SetState(t.Context(), roleState, encode(role{Name: "mirror", Source: source.name, Mode: source.Mode})))
	flows := []Flow{{Log: LogObjects, Method: MethodPush, Outgoing: true}}
	hear := func() Flow {
		_, err := r.serveCheckIn(t.Context(), nil, checkIn{From: source.name, Flows: flows})
		must(t, err)
		status, err := r.Status(t.Context())
		must(t, err)
		return status.Flows[0]
	}
	hear()
	asked := time.Now()
	if f := hear(); !f.AsOf.Before(asked) {
		t.Errorf("a report that may have been on its way counts as news: %+v", f)
	}
	if f := hear(); f.AsOf.Before(asked) || !isCurrent(f) {
		t.Errorf("the next report does not count: %+v", f)
	}
	flows[0].Lag = time.Second
	if f := hear(); !f.AsOf.IsZero() {
		t.Errorf("a source that has more to send confirms the copy: %+v", f)
	}

	flows[0].Lag = 0
	must(t, r.repo.SetState(t.Context(), reportState+source.name, encode(report{Flows: flows, Received: time.Now().Add(-10 * time.Second)})))
	status, err := r.Status(t.Context())
	if must(t, err); !status.Flows[0].Stale || status.Flows[0].Lag < 10*time.Second {
		t.Errorf("after ten silent seconds the flow is %+v", status.Flows[0])
	}
}
