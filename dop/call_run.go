package dop

import (
	"cmp"
	"errors"
	"io"
	"runtime/debug"

	"github.com/dorepo/dorepo/mux"
)

const (
	// A request longer than this takes one of its address's few places for such.
	longRequest     = 16 << 10
	maxLongRequests = 64
)

// run takes a call from its request line to its last byte.
func (c *Call) run() {
	defer c.conn.callEnded()
	if c.answerQueued {
		c.conn.mux.Flush()
	}
	err := c.perform()
	c.Record(nil, nil)
	if err != nil && CodeOf(err) == 0 && c.ctx.Err() == nil {
		c.conn.server.options.Logger.Error().Err(err).Str("operation", c.Operation).Str("object", c.Object).Msg("a DOP operation failed")
	}
	c.cancel(nil)
	c.finish(err)
}

func (c *Call) perform() (err error) {
	defer func() {
		if p := recover(); p != nil {
			c.conn.server.options.Logger.Error().Interface("panic", p).Bytes("stack", debug.Stack()).Str("operation", c.Operation).Msg("a DOP operation panicked")
			err = ErrInternal
		}
	}()
	limit := c.conn.maxMessage
	line, err := c.channel.ReadLine(min(limit, longRequest))
	if errors.Is(err, mux.ErrLineTooLong) {
		defer c.conn.source.longRequests.Add(-1)
		if c.conn.source.longRequests.Add(1) > maxLongRequests {
			return Errorf(ErrServer, "this address has reached its limit of %d requests of over %d bytes at once", maxLongRequests, longRequest)
		}
		var rest []byte
		rest, err = c.channel.ReadLine(limit - len(line))
		line = append(line, rest...)
	}
	m, err := decodeLine(line, err, limit)
	c.channel.ReleaseInput()
	switch {
	case errors.Is(err, io.EOF) || err == nil && !m.Is("do"):
		return Errorf(ErrProtocol, "a channel must start with a message of type do")
	case err != nil:
		return err
	}
	c.Request = Request{Object: m.Get("objectid"), Operation: m.Get("operationid"), Params: m.Sub("params")}
	if c.Object == "" || c.Operation == "" {
		return Errorf(ErrProtocol, "a request needs an objectid and an operationid")
	}
	if c.Caller, err = c.conn.authenticate(c.ctx, m.Get("callerid")); err != nil {
		return err
	}
	return c.conn.server.options.Handler.ServeDOP(c.ctx, c)
}

// decodeLine turns the outcome of a channel's ReadLine into a message.
func decodeLine(line []byte, err error, limit int) (Message, error) {
	switch {
	case err == nil:
		return parseLine(line)
	case errors.Is(err, mux.ErrLineTooLong):
		return Message{}, errMessageTooLong(limit)
	case errors.Is(err, io.EOF) && len(line) > 0:
		return Message{}, Errorf(ErrProtocol, "a message ends without a line feed")
	}
	return Message{}, channelError(err)
}

// finish sends the last status line and closes the channel, or else aborts it.
func (c *Call) finish(failure error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.stopKeepAlive()
	padded := c.padded
	// A write that fails here does so again in Finish.
	reportable := failure != nil && (!c.begun || c.channel.Retract())
	if reportable {
		_ = c.writeStatus(Message{"response", errorPairs(failure)}.Append(nil))
	} else if failure == nil && !c.begun {
		_ = c.succeed(nil)
	}
	if failure == nil || reportable {
		err := channelError(c.channel.Finish())
		if err == nil {
			return
		}
		failure = cmp.Or(failure, err)
	}
	if !c.channel.Close(mux.ErrClosed) {
		return
	}
	switch line := (Message{"response", errorPairs(failure)}); {
	case c.conn.extended:
		c.conn.abort(c.id, failure)
	case reportable: // the channel has failed, but the caller can still be told why
		c.padded = padded
		c.conn.mux.Queue(c.id, c.unsent(line.Append(nil)))
		c.conn.mux.Queue(0, appendSignal(nil, mux.EndOfData, c.id))
		c.conn.mux.FlushLater()
	default:
		c.conn.mux.Fail(Errorf(ErrNetwork, "the connection was dropped, because an operation failed in the middle of its output: %w", failure))
	}
}

// interrupt ends the call's context. Before the success line a caller that
// stops reading may still want its write done.
func (c *Call) interrupt(cause error) {
	if errors.Is(cause, mux.ErrPeerStopped) {
		if c.peerStopped.Store(true); !c.succeeded.Load() {
			return
		}
	}
	c.cancel(channelError(cause))
}
