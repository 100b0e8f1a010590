//go:build !linux

package server

import (
	"net"
	"net/netip"

	"github.com/dorepo/dorepo/handle/wire"
)

// batch moves one datagram at a time: only Linux has calls for more.
type batch struct {
	conn    *net.UDPConn
	in      [maxDatagramBytes]byte
	replies []byte
}

func newBatch(conn *net.UDPConn) *batch { return &batch{conn: conn} }

// exchange waits for a datagram, calls receive with it, and sends the reply.
func (b *batch) exchange(receive func([]byte, netip.AddrPort)) error {
	n, from, err := b.conn.ReadFromUDPAddrPort(b.in[:])
	if err != nil {
		return err
	}
	b.replies = b.replies[:0]
	receive(b.in[:n], from)
	return writeDatagrams(b.conn, b.replies, from)
}

// reply answers the datagram that is being received.
func (b *batch) reply(encoded []byte) { b.replies = wire.AppendDatagrams(b.replies, encoded) }
