package server

import (
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"

	"github.com/dorepo/dorepo/handle/wire"
)

const batchSize = 32

// batch moves many datagrams with each system call.
type batch struct {
	conn    *ipv4.PacketConn // its batch calls work on IPv6 sockets too
	in, out []ipv4.Message
	from    net.Addr // of the datagram being received
	replies []byte   // the datagrams in out, end to end
	views   [][]byte // the buffers of out
}

func newBatch(conn *net.UDPConn) *batch {
	b := &batch{conn: ipv4.NewPacketConn(conn), in: make([]ipv4.Message, batchSize)}
	for i := range b.in {
		b.in[i].Buffers = [][]byte{make([]byte, maxDatagramBytes)}
	}
	return b
}

// exchange waits for datagrams, calls receive with each, and sends the replies.
func (b *batch) exchange(receive func([]byte, netip.AddrPort)) error {
	n, err := b.conn.ReadBatch(b.in, 0)
	if err != nil {
		return err
	}
	b.out, b.replies, b.views = b.out[:0], b.replies[:0], b.views[:0]
	for _, m := range b.in[:n] {
		if from, ok := m.Addr.(*net.UDPAddr); ok {
			b.from = from
			receive(m.Buffers[0][:m.N], from.AddrPort())
		}
	}
	for out := b.out; len(out) > 0; {
		sent, _ := b.conn.WriteBatch(out, 0)
		out = out[max(sent, 1):] // an address that cannot be reached costs only its own datagram
	}
	return nil
}

// reply answers the datagram that is being received.
func (b *batch) reply(encoded []byte) {
	start := len(b.replies)
	b.replies = wire.AppendDatagrams(b.replies, encoded)
	for datagram := range slices.Chunk(b.replies[start:], wire.DatagramBytes) {
		b.views = append(b.views, datagram)
		b.out = append(b.out, ipv4.Message{Buffers: b.views[len(b.views)-1:], Addr: b.from})
	}
}
