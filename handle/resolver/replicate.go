package resolver

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/replication"
	"github.com/dorepo/dorepo/handle/wire"
)

// ErrRedump says that a server no longer has the changes asked for. Dump starts afresh.
var ErrRedump = errors.New("the server no longer has the changes since the last request")

// Position is how far a mirror has read a server's changes. Its JSON form may be stored.
type Position struct {
	Log  string `json:"log,omitempty"` // the server's name for its changes, if it gave one
	ID   int64  `json:"id"`
	Time int64  `json:"time,omitempty"` // the server's clock when the mirror last caught up
}

// Batch is some records of a server, and the Position that follows them.
type Batch struct {
	Records  []*handle.Record
	Position Position
	// Current says that the server had no more at that moment.
	Current bool
}

const (
	batchRecords = 500
	batchBytes   = 4 << 20
	// streamSilence is how long a server may send nothing, beyond any wait that it was asked for.
	streamSilence = time.Minute
)

// batcher gathers the records of a stream for its consumer.
type batcher struct {
	*replication.Reader
	Batch
	bytes   int
	consume func(Batch) error
}

func (b *batcher) add(record *handle.Record) error {
	b.Records, b.bytes = append(b.Records, record), b.bytes+b.Used()
	if len(b.Records) < batchRecords && b.bytes < batchBytes {
		return nil
	}
	return b.flush(false)
}

func (b *batcher) flush(current bool) error {
	if b.Err() != nil {
		return b.Err()
	}
	b.Current = current
	batch := b.Batch
	b.Records, b.bytes = nil, 0
	return b.consume(batch)
}

// Changes reads what the only server of site has changed since a Position
// (opcode 1001). A wait above 0 is for servers of this module only: they go on
// sending changes as they happen for that long, and start again from the first
// if from belongs to another log.
func (a *Admin) Changes(ctx context.Context, site *handle.Site, from Position, wait time.Duration, consume func(Batch) error) error {
	request := replication.Request{Place: replication.Place{ID: from.ID, Time: from.Time}, Share: replication.Everything}
	var own []tls.Certificate
	if wait > 0 {
		public, private, err := ed25519.GenerateKey(nil)
		if err != nil {
			return err
		}
		certificate, err := replication.Certificate(private)
		if err != nil {
			return err
		}
		own = append(own, certificate)
		request.Queues = &replication.Queues{
			Places: map[string]replication.Place{from.Log: request.Place}, Wait: wait.Milliseconds(), ClientKey: public,
		}
	}
	return a.replicate(ctx, site, wire.OpTransactions, request.Append(nil), wait, own, func(r *replication.Reader) error {
		return (&batcher{Reader: r, Batch: Batch{Position: from}, consume: consume}).readChanges()
	})
}

func (b *batcher) readChanges() (err error) {
	format, status := b.U32(), b.U32()
	if status == replication.Redump {
		return ErrRedump
	}
	if status != replication.Sending || format != replication.OneQueue && format != replication.NamedQueues {
		b.Fail("the stream has the unknown format %d or status %d", format, status)
	}
	for err == nil && b.Err() == nil {
		switch kind := b.Next(); {
		case kind == replication.Transaction:
			record := b.Transaction()
			b.Position.ID = record.Seq
			err = b.add(record)
		case kind == replication.QueueName:
			if name := b.Text(); name != b.Position.Log {
				b.Position = Position{Log: name}
			}
		case kind == replication.QueueEnd:
			b.Position.Time = b.Long()
			err = b.flush(true)
		case kind == replication.End && format == replication.OneQueue:
			b.Position.Time = b.Long()
			return b.flush(true)
		case kind == replication.End:
			return b.Err()
		default:
			b.Fail("the stream has a record of the unknown kind %d", kind)
		}
	}
	return errors.Join(err, b.Err())
}

// Dump reads every handle and homed prefix of the only server of site (opcode
// 1002). Its records have no Stamp. The last Batch is Current, and only its
// Position is one to go on from.
func (a *Admin) Dump(ctx context.Context, site *handle.Site, consume func(Batch) error) error {
	return a.replicate(ctx, site, wire.OpDump, replication.Everything.Append(nil), 0, nil, func(r *replication.Reader) error {
		return (&batcher{Reader: r, consume: consume}).readDump()
	})
}

func (b *batcher) readDump() (err error) {
	if format := b.U32(); format != replication.DumpFormat {
		b.Fail("the dump has the unknown format %d", format)
	}
	for err == nil && b.Err() == nil {
		switch kind := b.Next(); kind {
		case replication.DumpPlace:
			b.Position = Position{Time: b.Long(), ID: b.Long()}
		case replication.DumpHandle:
			name := b.Text()
			err = b.add(&handle.Record{Name: name, Values: b.Values(name)})
		case replication.DumpPrefix:
			prefix, _ := handle.CutPrefixHandle(b.Text())
			err = b.add(&handle.Record{Name: prefix, Home: true})
		case replication.DumpHandleDate, replication.DumpPrefixDate: // these two and the next are for other primaries
			_, _, _ = b.Text(), b.Long(), b.U32()
		case replication.DumpOtherSites:
			b.Text()
		case replication.DumpEnd:
			return b.flush(true)
		default:
			b.Fail("the dump has a record of the unknown kind %d", kind)
		}
	}
	return errors.Join(err, b.Err())
}

func (a *Admin) replicate(ctx context.Context, site *handle.Site, op wire.Opcode, body []byte, wait time.Duration, own []tls.Certificate, read func(*replication.Reader) error) error {
	if len(site.Servers) != 1 {
		return errors.New("replication is from one server at a time")
	}
	key, err := handle.UnmarshalPublicKey(site.Servers[0].PublicKey)
	if err != nil {
		return err
	}
	// The response is followed by a raw stream, which the HTTP tunnel cannot carry.
	overTCP := slices.DeleteFunc(a.r.endpoints([]*handle.Site{site}, "/", true), func(e Endpoint) bool { return e.Protocol != handle.TCP })
	return a.call(ctx, overTCP, wire.Message{Op: op, Body: body}, func(_ *wire.Message, _ []byte, conn net.Conn) error {
		secure, err := replication.Accept(ctx, patientConn{conn, wait + streamSilence}, key, own...)
		if err != nil {
			return err
		}
		return read(replication.NewReader(secure))
	})
}

// patientConn fails a read that gets nothing for too long.
type patientConn struct {
	net.Conn
	silence time.Duration
}

func (c patientConn) Read(p []byte) (int, error) {
	if err := c.SetDeadline(time.Now().Add(c.silence)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}
