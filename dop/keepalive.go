package dop

import "time"

// statusStart begins every status line.
const statusStart = "response:"

// longestSilence is well within the minute that CNRI's client waits for a byte.
const longestSilence = 15 * time.Second

// KeepAlive keeps the caller from timing out while it waits for a status line.
// Clients take the next line for the outcome, so no line is added: the status
// line is begun early, and grows by an empty pair now and then.
//
// After Pending, the handler must call Succeed before it writes any output.
func (c *Call) KeepAlive() {
	interval := min(c.conn.server.options.ProgressTimeout/8, longestSilence)
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	if c.keepAlive != nil {
		return
	}
	c.keepAlive = time.AfterFunc(interval, func() {
		c.writeMu.Lock()
		defer c.writeMu.Unlock()
		if c.keepAlive != nil && !c.begun && c.pad() == nil {
			c.keepAlive.Reset(interval)
		}
	})
}

func (c *Call) pad() error {
	// Output counts as progress, so it would hide a caller that has stopped sending.
	if c.announced.Load() && !c.channel.InputEnded() {
		return nil
	}
	padding := statusStart + "&"
	if c.padded {
		padding = "&"
	}
	c.padded = true
	if _, err := c.channel.Write([]byte(padding)); err != nil {
		return err
	}
	return c.channel.Flush()
}

// unsent returns what of a status line the padding has not sent already.
func (c *Call) unsent(line []byte) []byte {
	if c.padded {
		c.padded = false
		return line[len(statusStart):]
	}
	return line
}

func (c *Call) stopKeepAlive() {
	if c.keepAlive != nil {
		c.keepAlive.Stop()
		c.keepAlive = nil
	}
}
