// Package replication encodes the requests by which Handle servers mirror each
// other (opcodes 1001 and 1002), and the streams that follow their responses.
package replication

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
)

// Share is the part of a site's handles that one of its servers holds.
type Share struct {
	HashBy            handle.HashOption
	Servers, Position uint32
}

// Everything is the share of a site's only server.
var Everything = Share{HashBy: handle.HashWhole, Servers: 1}

const maxServers = 1024

// Append encodes the share, which is all of a dump request.
func (s Share) Append(b []byte) []byte {
	return codec.U32(codec.U32(append(b, byte(s.HashBy)), s.Servers), s.Position)
}

func readShare(r *codec.Reader) (Share, error) {
	s := Share{HashBy: handle.HashOption(r.U8()), Servers: r.U32(), Position: r.U32()}
	if r.Err() == nil && (s.Position >= s.Servers || s.Servers > maxServers) {
		return s, fmt.Errorf("there is no position %d in a site of %d servers; the limit is %d", s.Position, s.Servers, maxServers)
	}
	return s, r.Err()
}

// Filter returns a test of whether a record belongs to the share. Every server holds the homed prefixes.
func (s Share) Filter() func(*handle.Record) bool {
	site := handle.Site{HashBy: s.HashBy, Servers: make([]handle.Server, s.Servers)}
	return func(record *handle.Record) bool {
		return record.Home || site.ServerFor(record.Name) == &site.Servers[s.Position]
	}
}

// ParseDump reads a dump request. A point to resume from is ignored: a whole dump serves as well.
func ParseDump(body []byte) (Share, error) {
	r := codec.NewReader(body)
	return readShare(&r)
}

// Place is how far a mirror has read a queue of transactions.
type Place struct {
	ID   int64 `json:"lastTxnId"`
	Time int64 `json:"lastTimestamp"` // the source's clock when the mirror last caught up
}

// Queues is the form of request that names the queues which it has read.
type Queues struct {
	Places map[string]Place `json:"replicationServerStates"`

	// The rest is this project's; Handle.Net ignores it.

	// Wait keeps the stream open for that many milliseconds, for changes as they happen.
	Wait int64 `json:"wait,omitempty"`
	// ClientKey is the Ed25519 key that the mirror will show in TLS. It keeps
	// whoever relays an authenticated request from taking over the stream.
	ClientKey []byte `json:"clientKey,omitempty"`
}

// Request asks for the transactions after a Place or, if they are set, those of Queues.
type Request struct {
	Place  Place
	Queues *Queues
	Share  Share
}

// Append encodes the request as from protocol 2.9 on.
func (q Request) Append(b []byte) []byte {
	if q.Queues == nil {
		return q.Share.Append(appendLong(appendLong(append(b, 0), q.Place.ID), q.Place.Time))
	}
	state, _ := json.Marshal(q.Queues) // strings and numbers always encode
	return q.Share.Append(codec.Str(append(b, 1), state))
}

// ParseRequest reads a request for transactions. From protocol 2.9 on, it is tagged with its form.
func ParseRequest(body []byte, tagged bool) (q Request, err error) {
	r := codec.NewReader(body)
	if tagged && r.U8() == 1 {
		q.Queues = new(Queues)
		err = json.Unmarshal(r.Bytes(), q.Queues)
	} else {
		long := func() int64 { return int64(r.U32())<<32 | int64(r.U32()) }
		q.Place = Place{ID: long(), Time: long()}
	}
	share, shareErr := readShare(&r)
	q.Share = share
	return q, errors.Join(err, shareErr)
}

func appendLong(b []byte, n int64) []byte { return binary.BigEndian.AppendUint64(b, uint64(n)) }
