package dop

import (
	"context"
	"errors"
	"io"
	"sync/atomic"

	"github.com/dorepo/dorepo/mux"
)

// Stream is a client's side of one operation: it writes the input and reads the
// output. One goroutine may read while another writes. It must be closed.
type Stream struct {
	// Status is the first status line, once ReadStatus has returned it.
	Status Message

	ctx     context.Context
	conn    *Conn
	id      uint32
	channel *mux.Channel
	unwatch func() bool
	closed  atomic.Bool
}

// ReadStatus reads a status line, and returns the [Error] that it reports, if any.
func (s *Stream) ReadStatus() (Message, error) {
	m, err := s.ReadMessage()
	if errors.Is(err, io.EOF) {
		return m, Errorf(ErrProtocol, "the server ended the operation without a status line")
	} else if err != nil {
		return m, err
	}
	if s.Status.Type == "" {
		s.Status = m
	}
	err = m.Err()
	if declined := s.conn.declined.Load(); declined != nil && errors.Is(err, ErrDenied) && s.conn.declined.CompareAndSwap(declined, nil) {
		return m, Errorf(ErrDenied, "%s: %w", m.Get("message"), *declined)
	}
	if _, ok := m.Lookup("status"); !ok {
		return m, Errorf(ErrProtocol, "expected a status line, not %.100q", m.String())
	}
	return m, err
}

// ReadMessage reads a line of output. It returns io.EOF at the end.
func (s *Stream) ReadMessage() (Message, error) {
	line, err := s.channel.ReadLine(s.conn.maxMessage)
	m, err := decodeLine(line, err, s.conn.maxMessage)
	s.channel.ReleaseInput()
	return m, err
}

// Read reads output. It returns io.EOF only if the server ended it cleanly.
func (s *Stream) Read(p []byte) (int, error) {
	n, err := s.channel.Read(p)
	return n, channelError(err)
}

// WriteTo copies the rest of the output to w, straight from the connection's buffers.
func (s *Stream) WriteTo(w io.Writer) (int64, error) {
	n, err := s.channel.WriteTo(w)
	return n, channelError(err)
}

// Write buffers input. If it fails because the server has stopped reading, the
// next status line says why.
func (s *Stream) Write(p []byte) (int, error) {
	n, err := s.channel.Write(p)
	return n, channelError(err)
}

// ReadFrom copies r to the input, straight into the connection's buffers. It does not flush.
func (s *Stream) ReadFrom(r io.Reader) (int64, error) {
	n, err := s.channel.ReadFrom(r)
	return n, channelError(err)
}

// Flush sends what is buffered.
func (s *Stream) Flush() error { return channelError(s.channel.Flush()) }

// CloseWrite sends what is buffered, and says that the input is complete.
func (s *Stream) CloseWrite() error {
	if s.ctx.Err() != nil { // what ended the context may have cut the input short too
		s.close(context.Cause(s.ctx))
		return context.Cause(s.ctx)
	}
	if err := s.channel.CloseWrite(); !errors.Is(err, mux.ErrPeerStopped) {
		return channelError(err)
	}
	return nil // the server has all that it wants, or its status says otherwise
}

// Close frees the stream. If the operation is still running it is abandoned:
// an input without CloseWrite is never marked as complete.
func (s *Stream) Close() error {
	if s.unwatch != nil {
		s.unwatch()
	}
	s.close(mux.ErrClosed)
	return nil
}

var errAbandoned = &Error{Code: ErrNetwork, Message: "abandoned"}

func (s *Stream) close(cause error) {
	if s.closed.Swap(true) {
		return
	}
	unfinished := s.channel.Close(cause)
	if running := !s.channel.InputEnded(); running && s.conn.extended {
		s.conn.abort(s.id, errAbandoned)
	} else if running && unfinished {
		s.conn.Retire() // other servers know no way to abandon an input but to hang up
	}
	s.conn.streamEnded()
}
