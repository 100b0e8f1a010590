package mirror

import (
	"cmp"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// progress is the live state of a flow that this server runs.
type progress struct {
	log zerolog.Logger
	// quiet is the longest that a sound peer leaves between two answers.
	quiet time.Duration
	// absent, if set, reports whether the peer is not known to have such a flow.
	absent func() bool

	mu      sync.Mutex
	flow    Flow
	behind  time.Time // since when changes may be missing; zero while none are
	broken  bool
	backlog interface{ describe(*Flow) }
}

func (p *progress) update(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

// resume shows a stored cursor before the peer has been reached.
func (p *progress) resume(cursor int64) { p.update(func() { p.flow.Cursor = cursor }) }

// reach notes that all up to cursor is done. Unless that is all there is, behind is the time of what comes next.
func (p *progress) reach(cursor int64, behind time.Time) {
	p.update(func() {
		if p.broken {
			p.log.Info().Msg("mirroring has resumed")
		}
		p.flow.Cursor, p.flow.Contact, p.behind, p.broken = cursor, time.Now(), behind, false
	})
}

// confirm notes that the answer to a request that began at asOf has been dealt with whole.
func (p *progress) confirm(asOf time.Time) { p.update(func() { p.flow.AsOf = asOf }) }

// fail notes that the flow has stopped, and returns when it last made progress.
func (p *progress) fail(err error) (contact time.Time) {
	p.update(func() {
		if !p.broken || p.flow.Error != err.Error() {
			p.log.Warn().Err(err).Msg("mirroring failed, and will be tried again")
		}
		p.record(err)
		p.broken, p.behind, contact = true, cmp.Or(p.behind, time.Now()), p.flow.Contact
	})
	return contact
}

// setback notes the failure of one record, which does not stop the flow.
func (p *progress) setback(err error) {
	p.log.Warn().Err(err).Msg("a record could not be applied, and will be tried again")
	p.update(func() { p.record(err) })
}

// skip notes a record that can never be applied.
func (p *progress) skip(err error) {
	p.log.Warn().Err(err).Msg("a record was left out")
	p.update(func() { p.record(err) })
}

func (p *progress) record(err error) {
	p.flow.Error, p.flow.ErrorTime = err.Error(), time.Now()
	p.flow.Errors++
}

func (p *progress) snapshot() (flow Flow) {
	p.update(func() {
		flow = p.flow
		flow.Failing = p.broken
		if !p.behind.IsZero() {
			flow.Lag = max(time.Since(p.behind), time.Millisecond)
		}
		if p.backlog != nil {
			p.backlog.describe(&flow)
		}
		if time.Since(flow.Contact) > p.quiet+newsPatience {
			flow.doubt()
		}
	})
	return flow
}
