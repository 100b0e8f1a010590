package mux

import (
	"fmt"
	"time"
)

// The watchdog is one coarse timer per connection, so that no read or write
// has to set a deadline. Its clock advances only when it fires.

const ticksPerTimeout = 4

// wait records that something is waiting for the peer.
type wait struct {
	waiters int
	since   time.Duration // of the last progress, on the watchdog's clock
}

func (w *wait) begin(now time.Duration) { w.waiters, w.since = w.waiters+1, now }
func (w *wait) end()                    { w.waiters-- }

func (c *Conn) startWatchdog() {
	period := c.config.Timeout
	if idle := c.config.IdleTimeout; idle > 0 && (period <= 0 || idle < period) {
		period = idle
	}
	if period <= 0 {
		return
	}
	period = max(period/ticksPerTimeout, time.Millisecond)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watchdog = time.AfterFunc(period, func() {
		switch idle, stalled := c.inspect(period); {
		case stalled:
			c.Fail(lost(c.stallError()))
		case idle:
			c.config.Idle()
		}
	})
}

// inspect fails stalled channels, and reports on the connection as a whole.
func (c *Conn) inspect(period time.Duration) (idle, stalled bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return false, false
	}
	c.watchdog.Reset(period)
	c.watchdogNow += period
	c.consumed.Broadcast() // the shared budget may have room again
	for _, ch := range c.channels {
		if c.expired(ch.wait) {
			ch.fail(c.stallError())
		}
	}
	idle = len(c.channels) == 0 && c.config.Idle != nil && c.config.IdleTimeout > 0 && c.watchdogNow-c.idleSince > c.config.IdleTimeout
	return idle, c.expired(c.readWait) || c.expired(c.writeWait)
}

func (c *Conn) expired(w wait) bool {
	return w.waiters > 0 && c.config.Timeout > 0 && c.watchdogNow-w.since > c.config.Timeout
}

func (c *Conn) stallError() error {
	return fmt.Errorf("%w within the limit of %v", ErrStalled, c.config.Timeout)
}
