// Package budget bounds the input that waits in memory for as long as its senders decide.
package budget

import (
	"io"
	"sync"

	"github.com/dorepo/dorepo/dop"
)

// Free is what each request may hold without counting.
const Free = 32 << 10

// ErrNoRoom refuses input that the budget has no room for.
var ErrNoRoom = dop.Errorf(dop.ErrServer, "too many large requests are being sent at once; try again when one has ended")

// Budget is a number of bytes that all requests share.
type Budget struct {
	// PerCaller keeps one sender from taking all that is Shared.
	Shared, PerCaller int

	mu       sync.Mutex
	used     int
	byCaller map[string]int
}

// Used returns the bytes that are taken.
func (b *Budget) Used() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

// change takes or, for a negative n, returns bytes, and reports whether there was room.
func (b *Budget) change(caller string, n int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n > 0 && (b.used+n > b.Shared || b.byCaller[caller]+n > b.PerCaller) {
		return false
	} else if b.byCaller == nil {
		b.byCaller = map[string]int{}
	}
	if b.used, b.byCaller[caller] = b.used+n, b.byCaller[caller]+n; b.byCaller[caller] == 0 {
		delete(b.byCaller, caller)
	}
	return true
}

// Meter is what one request holds of a budget. It must be released.
type Meter struct {
	budget      *Budget
	caller      string
	held, taken int
}

// Meter returns one for a request of the caller's.
func (b *Budget) Meter(caller string) *Meter { return &Meter{budget: b, caller: caller} }

// Hold counts n more bytes.
func (m *Meter) Hold(n int) error { return m.Reach(m.held + n) }

// Reach counts n bytes in all, unless more are counted already.
func (m *Meter) Reach(n int) error {
	m.held = max(m.held, n)
	if more := m.held - Free - m.taken; more > 0 {
		if !m.budget.change(m.caller, more) {
			return ErrNoRoom
		}
		m.taken += more
	}
	return nil
}

// Release gives back all that the meter holds.
func (m *Meter) Release() {
	if m.taken > 0 {
		m.budget.change(m.caller, -m.taken)
	}
	m.held, m.taken = 0, 0
}

// Reader counts the bytes that are read from input.
func (m *Meter) Reader(input io.Reader) io.Reader { return metered{input, m} }

type metered struct {
	input io.Reader
	meter *Meter
}

func (r metered) Read(p []byte) (int, error) {
	n, err := r.input.Read(p)
	if err := r.meter.Hold(n); err != nil {
		return 0, err
	}
	return n, err
}
