// Package handletest runs Handle services on loopback, and holds captured
// exchanges, for the tests of the handle packages.
package handletest

import (
	"context"
	"net"
	"net/http/httptest"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/memstore"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
)

// Patience is how long a test waits for what should be immediate.
const Patience = 60 * time.Second

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WantCode fails the test unless err carries the code.
func WantCode(t testing.TB, err error, want wire.Code) {
	t.Helper()
	if got := wire.CodeOf(err); got != want {
		t.Errorf("got code %d (%v), want %d (%v)", got, err, want, want)
	}
}

// NewKey makes a key that is small, and so quick to make.
func NewKey(t testing.TB) *handle.PrivateKey {
	t.Helper()
	key, err := handle.GenerateKey(1024)
	Check(t, err)
	return key
}

// Text returns a public value.
func Text(index uint32, typ, data string) handle.Value {
	return handle.NewValue(index, typ, []byte(data))
}

// With returns v with other permissions, such as "1100".
func With(v handle.Value, permissions string) handle.Value {
	v.Permissions, _ = handle.ParsePermissions(permissions)
	return v
}

// Grant returns an HS_ADMIN value.
func Grant(index uint32, to handle.Ref, rights handle.Rights) handle.Value {
	return handle.NewValue(index, handle.TypeAdmin, handle.Admin{Ref: to, Rights: rights}.Marshal())
}

// Group returns an HS_VLIST value.
func Group(index uint32, members ...handle.Ref) handle.Value {
	return handle.NewValue(index, handle.TypeVList, handle.MarshalVList(members))
}

// Service is a running server. Its administrator is 300:PREFIX/admin.
type Service struct {
	*server.Server
	Store *memstore.Store
	Key   *handle.PrivateKey
	Admin resolver.Credentials

	UDP, TCP, HTTP resolver.Endpoint
}

// Start serves a prefix until the test ends. Each of configure may change the options.
func Start(t testing.TB, prefix string, configure ...func(*server.Options)) *Service {
	t.Helper()
	s := &Service{Store: memstore.New(handle.CaseInsensitive, prefix), Key: NewKey(t)}
	s.Admin = resolver.Credentials{ID: handle.Ref{Handle: prefix + "/admin", Index: 300}, Key: NewKey(t)}

	udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	Check(t, err)
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	web := httptest.NewUnstartedServer(nil)
	site := handle.NewSite(netip.MustParseAddr("127.0.0.1"), 0, 0, s.Key.Public())
	endpoint := func(protocol handle.Protocol, address net.Addr) resolver.Endpoint {
		i := handle.Interface{Query: true, Admin: protocol != handle.UDP, Protocol: protocol, Port: netip.MustParseAddrPort(address.String()).Port()}
		site.Servers[0].Interfaces = append(site.Servers[0].Interfaces, i)
		return resolver.Endpoint{Protocol: protocol, Address: address.String(), Key: s.Key.Public().Marshal(), Version: wire.Current}
	}
	s.UDP, s.TCP, s.HTTP = endpoint(handle.UDP, udp.LocalAddr()), endpoint(handle.TCP, tcp.Addr()), endpoint(handle.HTTP, web.Listener.Addr())

	opts := server.Options{Store: s.Store, Site: site, Key: s.Key, Admins: []handle.Ref{s.Admin.ID}}
	for _, change := range configure {
		change(&opts)
	}
	if store, ok := opts.Store.(*memstore.Store); ok {
		s.Store, opts.Candidates = store, store.Candidates
	}
	s.Store.Set(s.Admin.ID.Handle, handle.NewValue(300, handle.TypePublicKey, s.Admin.Key.Public().Marshal()))
	s.Server, err = server.New(opts)
	Check(t, err)

	var serving sync.WaitGroup
	for _, serve := range []func() error{func() error { return s.ServeUDP(udp) }, func() error { return s.ServeTCP(tcp) }} {
		serving.Go(func() {
			if err := serve(); err != nil {
				t.Error(err)
			}
		})
	}
	web.Config.Handler = s.Server
	web.Start()
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		if err := s.Shutdown(ctx); err != nil {
			t.Error(err)
		}
		web.Close()
		serving.Wait()
	})
	return s
}

// SiteValue returns the service's site as a value of the given type.
func (s *Service) SiteValue(index uint32, typ string) handle.Value {
	return handle.NewValue(index, typ, s.Site().Marshal())
}

// Client returns a resolver that asks only this service, and caches nothing.
func (s *Service) Client(protocols ...handle.Protocol) *resolver.Resolver {
	return resolver.New(resolver.Options{Site: s.Site(), Protocols: protocols, CacheBytes: -1, Timeout: Patience})
}

// User stores an identity with a secret key.
func (s *Service) User(name string) resolver.Credentials {
	c := resolver.Credentials{ID: handle.Ref{Handle: name, Index: 300}, Secret: []byte("sécret of " + name)}
	s.Store.Set(name, handle.NewValue(300, handle.TypeSecretKey, c.Secret))
	return c
}
