package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

const (
	// lossTimeout is how long a request waits before it counts as lost.
	lossTimeout = 2 * time.Second
	// One response in checkInterval is decoded whole and, if certified, has its signature verified.
	checkInterval = 64
	maxSegments   = 16
)

var errLost = fmt.Errorf("no response in %v", lossTimeout)

func (b *Bench) resolve(ctx context.Context, concurrency int) ([]Result, error) {
	return b.resolveOne(ctx, concurrency, wire.DefaultFlags)
}

func (b *Bench) certified(ctx context.Context, concurrency int) ([]Result, error) {
	return b.resolveOne(ctx, concurrency, wire.DefaultFlags|wire.Certify|wire.RequestDigest)
}

func (b *Bench) resolveOne(ctx context.Context, concurrency int, flags wire.Flags) ([]Result, error) {
	query := wire.Query{Name: b.options.Name}
	if query.Name == "" {
		// This value is the same on every kind of server, and fits a datagram.
		query = wire.Query{Name: b.target.Client.Repository(), Types: []string{handle.TypeObjectServer}}
	}
	return b.flood(ctx, concurrency, query.Name, flow{template: wire.Message{Flags: flags, Body: query.Append(nil)}})
}

func (b *Bench) resolveRandom(ctx context.Context, concurrency int) ([]Result, error) {
	if err := b.takeSample(ctx); err != nil {
		return nil, err
	}
	return b.flood(ctx, concurrency, b.sample[0], flow{template: wire.Message{Flags: wire.DefaultFlags}, names: b.sample})
}

// flood runs a copy of f on each socket, to the server that holds name.
func (b *Bench) flood(ctx context.Context, concurrency int, name string, f flow) ([]Result, error) {
	site := b.target.Site
	if site == nil {
		sites, err := b.target.Resolver.Sites(ctx, name)
		if err != nil {
			return nil, err
		}
		site = sites[0]
	}
	server := site.ServerFor(name)
	address, err := udpAddress(server)
	if err != nil {
		return nil, err
	}
	f.template.Op, f.template.Serial = wire.OpResolve, site.Serial
	f.template.Version = min(max(wire.Version(site.Major)<<8|wire.Version(site.Minor), wire.V2Dot1), wire.Current)
	f.template.Suggested, f.template.Expires = wire.Current, uint32(time.Now().Add(wire.Lifetime).Unix())
	if f.template.Flags.Has(wire.Certify) {
		if f.key, err = handle.UnmarshalPublicKey(server.PublicKey); err != nil {
			return nil, fmt.Errorf("the site's key: %w", err)
		}
	}
	sockets := min(b.options.Sockets, concurrency)
	return one(b.afterWarmup(func(t *tally, duration time.Duration) error {
		var group errgroup.Group
		for i := range sockets {
			own := f
			own.tally, own.slots = t, make([]slot, (concurrency+i)/sockets)
			group.Go(func() error { return own.run(ctx, address, time.Now().Add(duration)) })
		}
		return group.Wait()
	}))
}

func udpAddress(server *handle.Server) (*net.UDPAddr, error) {
	for _, i := range server.Interfaces {
		if i.Protocol == handle.UDP && i.Query {
			return net.UDPAddrFromAddrPort(netip.AddrPortFrom(server.Address, i.Port)), nil
		}
	}
	return nil, errors.New("the site has no UDP interface")
}

// flow keeps one request in flight for each slot, on one socket. It sends and
// receives in batches, so that it takes far less of a processor than the server.
type flow struct {
	template wire.Message
	names    []string          // to pick from at random; nil if the template has the one query
	key      *handle.PublicKey // nil unless responses are certified
	tally    *tally

	slots     []slot
	outgoing  [][]byte
	writes    []ipv4.Message
	perWrite  int // requests
	inFlight  int
	responses int
}

// slot holds one request. Its place among the slots is the remainder of the request's ID.
type slot struct {
	request  wire.Message
	encoded  []byte
	sent     time.Time // zero when idle
	assembly wire.Assembly
}

func (f *flow) run(ctx context.Context, address *net.UDPAddr, end time.Time) error {
	conn, err := net.DialUDP("udp", nil, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	socket := ipv4.NewPacketConn(conn)
	incoming := make([]ipv4.Message, min(len(f.slots), 64))
	for i := range incoming {
		incoming[i].Buffers = [][]byte{make([]byte, 4*wire.DatagramBytes)}
	}
	now := time.Now()
	for i := range f.slots {
		f.slots[i].request = f.template
		f.slots[i].request.RequestID = uint32(i)
		f.send(&f.slots[i], now)
	}
	// Not every network card can send segments.
	if f.perWrite = 1; f.names == nil && address.IP.IsLoopback() && segmentWrites(conn, len(f.outgoing[0])) {
		f.perWrite = maxSegments
	}
	for review := now; f.inFlight > 0 && ctx.Err() == nil; {
		if !now.Before(review) {
			f.expire(now, end)
			review = now.Add(lossTimeout / 8)
			if err := conn.SetReadDeadline(review); err != nil {
				return err
			}
		}
		if err := f.flush(socket); err != nil {
			return err
		}
		n, err := socket.ReadBatch(incoming, 0)
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		now = time.Now()
		for _, m := range incoming[:max(n, 0)] {
			f.receive(m.Buffers[0][:m.N], now, end)
		}
	}
	return nil
}

func (f *flow) flush(socket *ipv4.PacketConn) error {
	f.writes = f.writes[:0]
	for requests := range slices.Chunk(f.outgoing, f.perWrite) {
		f.writes = append(f.writes, ipv4.Message{Buffers: requests})
	}
	for pending := f.writes; len(pending) > 0; {
		n, err := socket.WriteBatch(pending, 0)
		if err != nil {
			return err
		}
		pending = pending[n:]
	}
	f.outgoing = f.outgoing[:0]
	return nil
}

func (f *flow) send(s *slot, now time.Time) {
	s.request.RequestID += uint32(len(f.slots))
	if f.names != nil {
		s.request.Body = wire.Query{Name: f.names[rand.IntN(len(f.names))]}.Append(s.request.Body[:0])
	}
	s.encoded, s.sent, s.assembly = s.request.Append(s.encoded[:0]), now, wire.Assembly{}
	f.outgoing = append(f.outgoing, s.encoded)
	f.inFlight++
}

func (f *flow) finish(s *slot, err error, now, end time.Time) {
	f.tally.add(now.Sub(s.sent), err)
	s.sent = time.Time{}
	if f.inFlight--; now.Before(end) {
		f.send(s, now)
	}
}

func (f *flow) expire(now, end time.Time) {
	for i := range f.slots {
		if s := &f.slots[i]; !s.sent.IsZero() && now.Sub(s.sent) > lossTimeout {
			f.finish(s, errLost, now, end)
		}
	}
}

func (f *flow) receive(datagram []byte, now, end time.Time) {
	e, payload, err := wire.ParseEnvelope(datagram)
	s := &f.slots[e.RequestID%uint32(len(f.slots))]
	if err != nil || s.sent.IsZero() || e.RequestID != s.request.RequestID || e.Check(wire.MaxMessageBytes) != nil {
		return // late or garbled: the request counts as lost
	}
	complete := e.Whole(payload)
	if complete {
		payload = payload[:e.Length]
	} else {
		payload, complete = s.assembly.Add(e, payload)
	}
	if complete {
		f.finish(s, f.check(&s.request, e, payload), now, end)
	}
}

func (f *flow) check(request *wire.Message, e wire.Envelope, payload []byte) error {
	response, err := wire.Parse(e, payload)
	if err != nil {
		return err
	}
	body, err := response.Result()
	if err != nil {
		return err
	}
	// Both bodies begin with the handle; the response's goes on with the number of values.
	name := request.Body[:4+binary.BigEndian.Uint32(request.Body)]
	if len(body) < len(name)+4 || !bytes.EqualFold(body[:len(name)], name) || binary.BigEndian.Uint32(body[len(name):]) == 0 {
		return fmt.Errorf("the response has no value of %s", name[4:])
	}
	if f.key != nil && len(response.Credential) == 0 {
		return errors.New("the response is not signed")
	}
	if f.responses++; f.responses%checkInterval != 1 {
		return nil
	}
	if _, _, err := wire.ParseRecord(body); err != nil || f.key == nil {
		return err
	}
	if !response.Answers(request) {
		return errors.New("the response lacks the digest of the request")
	}
	return response.Verify(f.key)
}
