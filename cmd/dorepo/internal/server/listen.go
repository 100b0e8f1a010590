package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"syscall"
)

// listeners are opened before anything is created, so that a port in use changes nothing.
type listeners struct {
	dopListener    net.Listener
	handleListener net.Listener
	handlePackets  *net.UDPConn
	httpListener   net.Listener
}

func (s *Server) listen(context.Context) (err error) {
	if s.dopListener, err = s.listenTCP("--dop", s.settings.DOPAddress); err != nil {
		return err
	}
	if s.httpListener, err = s.listenTCP("--http", s.settings.HTTPAddress); err != nil {
		return err
	}
	address := s.settings.HandleAddress
	for try := 0; ; try++ {
		if s.handleListener, err = s.listenTCP("--handle", address); err != nil {
			return err
		}
		bound := s.handleListener.Addr().(*net.TCPAddr)
		if s.handlePackets, err = net.ListenUDP("udp", (*net.UDPAddr)(bound)); err == nil {
			s.closeAtEnd(s.handlePackets)
			return nil
		}
		// The system may have picked a TCP port whose UDP twin is taken.
		if _, port, _ := net.SplitHostPort(address); port != "0" || try == 10 {
			return listenError("--handle", address, err)
		}
		s.handleListener.Close()
	}
}

func (s *Server) listenTCP(flag, address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, listenError(flag, address, err)
	}
	s.closeAtEnd(listener)
	return listener, nil
}

// closeAtEnd is for a failed start; otherwise whoever serves the socket has closed it.
func (s *Server) closeAtEnd(socket io.Closer) {
	s.onClose(func() error {
		socket.Close()
		return nil
	})
}

func listenError(flag, address string, err error) error {
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("the address %s is already in use: stop what is listening there, or choose another with %s HOST:PORT", address, flag)
	}
	return fmt.Errorf("%s %s: %w", flag, address, err)
}

// localAddress is where this machine reaches a listener.
func localAddress(listener net.Listener) netip.AddrPort {
	bound := listener.Addr().(*net.TCPAddr).AddrPort()
	host := bound.Addr().Unmap()
	if host.IsUnspecified() {
		host = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return netip.AddrPortFrom(host, bound.Port())
}

// advertised is where clients are told to find the server.
type advertised struct {
	dopHost, httpHost             string
	handleHost                    netip.Addr // HS_SITE has no room for a name
	dopPort, handlePort, httpPort uint16
}

func (s *Server) advertise(ctx context.Context) (advertised, error) {
	network := &s.settings.Network
	dop, handle, http := localAddress(s.dopListener), localAddress(s.handleListener), localAddress(s.httpListener)
	at := advertised{
		dopHost:    cmp.Or(network.Advertise, dop.Addr().String()),
		httpHost:   cmp.Or(network.Advertise, http.Addr().String()),
		handleHost: handle.Addr(),
		dopPort:    cmp.Or(network.AdvertiseDOPPort, dop.Port()),
		handlePort: cmp.Or(network.AdvertiseHandlePort, handle.Port()),
		httpPort:   cmp.Or(network.AdvertiseHTTPPort, http.Port()),
	}
	if network.Advertise == "" {
		if s.dopListener.Addr().(*net.TCPAddr).IP.IsUnspecified() {
			s.log.Warn().Msg("listening on every address, but advertising 127.0.0.1: set --advertise so that other machines can find this server")
		}
		return at, nil
	}
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", network.Advertise)
	if err != nil {
		return at, fmt.Errorf("--advertise takes a host name or an IP address, without a port: %w", err)
	}
	// Handle.Net's clients often speak IPv4 only.
	preferred := max(slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Unmap().Is4() }), 0)
	at.handleHost = addresses[preferred].Unmap()
	return at, nil
}
