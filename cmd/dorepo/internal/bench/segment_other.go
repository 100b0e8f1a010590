//go:build !linux

package bench

import "net"

func segmentWrites(*net.UDPConn, int) bool { return false }
