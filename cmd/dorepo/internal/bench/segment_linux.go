package bench

import (
	"net"
	"syscall"
)

// segmentWrites asks the kernel to cut each write into datagrams of the given
// size, which costs far less than sending each. It reports whether it will.
func segmentWrites(conn *net.UDPConn, size int) (enabled bool) {
	const udpSegment = 103
	raw, err := conn.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) {
		enabled = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_UDP, udpSegment, size) == nil
	}) == nil && enabled
}
