package server

import (
	"bytes"
	"context"
	"io"
	"net"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
	"github.com/dorepo/dorepo/handle/internal/replication"
	"github.com/dorepo/dorepo/handle/wire"
)

// Replication says how mirrors read the store. With the zero value, only administrators may.
type Replication struct {
	// Readers may copy every handle, secret keys included.
	Readers []handle.Ref
	// Log names the store's order of changes. A mirror that knows it by another name starts again.
	Log string
	// Await returns once the store's last Seq is above after. With it, mirrors may wait for changes.
	Await func(ctx context.Context, after int64) error
}

const (
	changesPerPage = 100
	// maxMirrorWait is also how long a mirror that has gone can hold its connection.
	maxMirrorWait = time.Minute
)

// mirrorStream is the encrypted connection that follows a replication response.
type mirrorStream struct {
	conn    net.Conn
	stall   time.Duration
	wanted  func(*handle.Record) bool
	pending []byte
}

func (m *mirrorStream) flush() error {
	if err := m.conn.SetDeadline(time.Now().Add(m.stall)); err != nil {
		return err
	}
	_, err := m.conn.Write(m.pending)
	m.pending = m.pending[:0]
	return err
}

// end sends the rest, and lets the mirror hang up first: closing on bytes that it has sent would reset the connection.
func (m *mirrorStream) end() error {
	err := m.flush()
	if err == nil && m.conn.SetReadDeadline(time.Now().Add(time.Second)) == nil {
		_, _ = io.CopyN(io.Discard, m.conn, 1)
	}
	return err
}

func (s *Server) requireMirror(c *call) error {
	return s.require(c.ctx, c.who, s.opts.Replication.Readers, "only mirrors and the server's administrators may replicate")
}

func (s *Server) startMirrorStream(c *call, share replication.Share, clientKey []byte) (*mirrorStream, error) {
	if err := s.requireMirror(c); err != nil {
		return nil, err
	}
	if c.head.Version < wire.V2Dot8 {
		return nil, wire.Errorf(wire.CodeUnsupported, "replication needs protocol 2.8 or later, which encrypts it")
	}
	certificate, err := replication.Certificate(s.opts.Key.Crypto())
	if err != nil {
		return nil, wire.Errorf(wire.CodeUnsupported, "%v", err)
	}
	conn, err := s.startStream(c, c.newBody())
	if err != nil {
		return nil, err
	}
	handshake, cancel := context.WithTimeout(c.ctx, s.limits.RequestTimeout)
	defer cancel()
	secure, err := replication.Offer(handshake, conn, certificate, clientKey)
	return &mirrorStream{conn: secure, stall: s.limits.StallTimeout, wanted: share.Filter()}, err
}

// sendChanges sends the records past after, and returns the Seq of the last.
func (s *Server) sendChanges(c *call, stream *mirrorStream, after int64, encode func([]byte, *handle.Record) []byte) (int64, error) {
	for s.quit.Err() == nil {
		page, err := s.store.Changes(c.ctx, after, changesPerPage)
		if err != nil || len(page) == 0 {
			return after, err
		}
		for _, record := range page {
			if after = record.Seq; stream.wanted(record) {
				stream.pending = encode(stream.pending, record)
			}
		}
		if err := stream.flush(); err != nil {
			return after, err
		}
	}
	return after, s.quit.Err()
}

func (s *Server) serveDump(c *call) error {
	share, err := replication.ParseDump(c.request.Body)
	if err != nil {
		return wire.Errorf(wire.CodeProtocolError, "read the request: %v", err)
	}
	stream, err := s.startMirrorStream(c, share, nil)
	if err != nil {
		return err
	}
	stream.pending = codec.U32(nil, replication.DumpFormat)
	place := replication.Place{Time: time.Now().UnixMilli()}
	// A handle may be deleted after it was sent, so the mirror goes on from the first tombstone that could be its.
	dumped := false
	last, err := s.sendChanges(c, stream, 0, func(b []byte, record *handle.Record) []byte {
		if record.Deleted {
			if dumped && place.ID == 0 {
				place.ID = record.Seq - 1
			}
			return b
		}
		dumped = true
		return replication.AppendDumped(b, record)
	})
	if err != nil {
		return err
	}
	if place.ID == 0 {
		place.ID = last
	}
	stream.pending = append(replication.AppendPlace(stream.pending, place), replication.DumpEnd)
	return stream.end()
}

// serveTransactions never asks for a dump: the store keeps the latest change to every name.
func (s *Server) serveTransactions(c *call) error {
	request, err := replication.ParseRequest(c.request.Body, c.request.Version > wire.V2Dot8)
	if err != nil {
		return wire.Errorf(wire.CodeProtocolError, "read the request: %v", err)
	}
	if request.Queues != nil {
		return s.serveQueue(c, request.Share, request.Queues)
	}
	stream, err := s.startMirrorStream(c, request.Share, nil)
	if err != nil {
		return err
	}
	after, err := s.resumeAt(c.ctx, request.Place.ID)
	if err != nil {
		return err
	}
	stream.pending = replication.AppendHeader(nil, replication.OneQueue, replication.Sending)
	if _, err := s.sendChanges(c, stream, after, replication.AppendTransaction); err != nil {
		return err
	}
	stream.pending = replication.AppendTime(stream.pending, replication.End, time.Now().UnixMilli())
	return stream.end()
}

// resumeAt returns after, or 0 if the store has not come that far, which means that it was put back.
func (s *Server) resumeAt(ctx context.Context, after int64) (int64, error) {
	if after <= 0 {
		return 0, nil
	}
	page, err := s.store.Changes(ctx, after-1, 1)
	if len(page) == 0 {
		after = 0
	}
	return after, err
}

// serveQueue offers all of the store's changes, mirrored ones too, as one queue.
func (s *Server) serveQueue(c *call, share replication.Share, queues *replication.Queues) error {
	stream, err := s.startMirrorStream(c, share, queues.ClientKey)
	if err != nil {
		return err
	}
	// Handle.Net reads a server's position and its site's priority from the name.
	name := "0:1:" + s.opts.Replication.Log
	after, err := s.resumeAt(c.ctx, queues.Places[name].ID)
	if err != nil {
		return err
	}
	waiting, stop := context.WithTimeout(s.quit, time.Duration(min(queues.Wait, maxMirrorWait.Milliseconds()))*time.Millisecond)
	defer stop()
	stream.pending = replication.AppendHeader(nil, replication.NamedQueues, replication.Sending)
	stream.pending = codec.Str(append(stream.pending, replication.QueueName), name)
	for key := s.localKey(c); ; {
		if after, err = s.sendChanges(c, stream, after, replication.AppendTransaction); err != nil {
			return err
		}
		stream.pending = replication.AppendTime(stream.pending, replication.QueueEnd, time.Now().UnixMilli())
		if err := stream.flush(); err != nil {
			return err
		}
		await := s.opts.Replication.Await
		if await == nil || waiting.Err() != nil || await(waiting, after) != nil {
			break
		}
		// The change may be the very one that removes this mirror.
		if !bytes.Equal(key, s.localKey(c)) || s.requireMirror(c) != nil {
			break
		}
	}
	stream.pending = append(stream.pending, replication.End)
	return stream.end()
}

// localKey returns the data of the value that the caller authenticated by, if it is in the store.
func (s *Server) localKey(c *call) []byte {
	values, _, _ := s.valuesOf(c.ctx, c.who.Handle, false)
	for _, v := range values {
		if v.Index == c.who.Index {
			return v.Data
		}
	}
	return nil
}
