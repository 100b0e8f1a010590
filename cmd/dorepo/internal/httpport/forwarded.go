package httpport

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// ParseProxies reads addresses, and networks in CIDR form.
func ParseProxies(texts []string) (proxies []netip.Prefix, err error) {
	for _, text := range texts {
		network, err := netip.ParsePrefix(strings.TrimSpace(text))
		if address, bad := netip.ParseAddr(strings.TrimSpace(text)); bad == nil {
			network = netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen())
		} else if err != nil {
			return nil, fmt.Errorf("%q is neither an IP address nor a network such as 10.0.0.0/8", text)
		}
		proxies = append(proxies, network)
	}
	return proxies, nil
}

func contains(networks []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(address) })
}

// addressOf reads an address with or without a port. Anything else gives the zero Addr.
func addressOf(text string) netip.Addr {
	address, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		address = withPort.Addr()
	}
	return address.Unmap().WithZone("")
}

// applyForwarding makes a request that a trusted proxy passed on look as its client sent it.
func applyForwarding(r *http.Request, proxies []netip.Prefix) {
	if len(proxies) == 0 || !contains(proxies, addressOf(r.RemoteAddr)) {
		return
	}
	hops, schemes := listed(r.Header, "X-Forwarded-For"), listed(r.Header, "X-Forwarded-Proto")
	if len(hops)+len(schemes) == 0 {
		return // the proxy's host, on its own behalf
	}
	// Each proxy appends its peer, so what precedes the first stranger from the end is hearsay.
	client := netip.IPv4Unspecified()
	for _, hop := range slices.Backward(hops) {
		if client = addressOf(hop); !client.IsValid() {
			client = netip.IPv4Unspecified()
			break
		} else if !contains(proxies, client) {
			break
		}
	}
	r.RemoteAddr = netip.AddrPortFrom(client, 0).String()
	// A certificate on this connection is the proxy's, and logs in none of its clients.
	if r.TLS = nil; len(schemes) > 0 && strings.EqualFold(schemes[len(schemes)-1], "https") {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true}
	}
}

func listed(header http.Header, name string) []string {
	return strings.FieldsFunc(strings.Join(header.Values(name), ","), func(r rune) bool { return r == ',' || r == ' ' })
}
