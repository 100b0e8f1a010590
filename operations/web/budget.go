package web

import (
	"io"
	"net/http"
	"sync"
)

// The fields of a form, or a JSON body, wait in memory until the request ends,
// which its sender decides. Past freeBodyBytes they share a budget.
const (
	freeBodyBytes   = 32 << 10
	sharedBodyBytes = 4 * maxFormBytes
	// callerBodyBytes keeps one sender from taking it all.
	callerBodyBytes = maxFormBytes + maxFormFields*fieldOverhead
)

var errNoRoom = refuse(http.StatusServiceUnavailable, "too many large forms are being sent at once; try again when one has ended")

type bodyBudget struct {
	mu       sync.Mutex
	used     int
	byCaller map[string]int
}

// change takes or, for a negative n, returns bytes of the budget, and reports whether there was room.
func (b *bodyBudget) change(caller string, n int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n > 0 && (b.used+n > sharedBodyBytes || b.byCaller[caller]+n > callerBodyBytes) {
		return false
	}
	if b.used, b.byCaller[caller] = b.used+n, b.byCaller[caller]+n; b.byCaller[caller] == 0 {
		delete(b.byCaller, caller)
	}
	return true
}

// bodyMeter is what one request holds of the budget.
type bodyMeter struct {
	budget      *bodyBudget
	caller      string
	held, taken int
}

func (m *bodyMeter) hold(n int) error {
	m.held += n
	if more := m.held - freeBodyBytes - m.taken; more > 0 {
		if !m.budget.change(m.caller, more) {
			return errNoRoom
		}
		m.taken += more
	}
	return nil
}

func (m *bodyMeter) release() {
	if m.taken > 0 {
		m.budget.change(m.caller, -m.taken)
	}
}

// metered is a reader whose bytes will be kept in memory.
type metered struct {
	io.ReadCloser
	meter *bodyMeter
}

func (r metered) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if err := r.meter.hold(n); err != nil {
		return 0, err
	}
	return n, err
}
