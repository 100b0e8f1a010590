package resolver_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
)

func errOf[T any](_ T, err error) error { return err }

func under(root *ht.Service) resolver.Options {
	return resolver.Options{Root: []*handle.Site{root.Site()}, Timeout: ht.Patience}
}

// joined makes a server find other prefixes through root.
func joined(root *ht.Service) func(*server.Options) {
	return func(o *server.Options) {
		opts := under(root)
		opts.Local, opts.KeyAge = o.Store, time.Nanosecond
		o.Resolver = resolver.New(opts)
	}
}

func startRoot(t *testing.T) *ht.Service {
	root := ht.Start(t, handle.RootPrefix)
	ht.Check(t, root.Store.SetHomed(t.Context(), "0.SERV", true))
	return root
}

func url(data string) handle.Value { return ht.Text(1, handle.TypeURL, data) }

func wantURL(t *testing.T, r *resolver.Resolver, name, want string) {
	t.Helper()
	values, err := r.Resolve(t.Context(), name, handle.TypeURL)
	if err != nil || len(values) != 1 || string(values[0].Data) != want {
		t.Errorf("%s: got %v, %v; want %q", name, values, err, want)
	}
}

// The library is found through a service handle. It holds the handle of the
// archive's prefix, which the root has delegated to it.
func TestRootAndTwoServices(t *testing.T) {
	root, ctx := startRoot(t), t.Context()
	library, archive := ht.Start(t, "10", joined(root)), ht.Start(t, "10.5", joined(root))
	root.Store.Set("0.SERV/library", library.SiteValue(1, handle.TypeSite))
	library.Store.Set("0.NA/10.5", archive.SiteValue(1, handle.TypeSite))
	library.Store.Set("10/old", ht.Text(1, handle.TypeAlias, "10.5/doc"))
	archive.Store.Set("10.5/doc", url("the document"))

	for _, delegation := range []handle.Value{
		library.SiteValue(2, handle.TypeDelegate), library.SiteValue(2, handle.TypeSitePrefix), ht.Text(2, handle.TypeServPrefix, "0.SERV/library"),
	} {
		root.Store.Set("0.NA/10", ht.Text(1, handle.TypeServ, "0.SERV/library"), delegation)
		wantURL(t, resolver.New(under(root)), "10/old", "the document")
	}
	r := resolver.New(under(root))
	if _, err := r.Resolve(ctx, "10.5/missing"); !errors.Is(err, handle.ErrNotFound) {
		t.Errorf("a missing handle: %v", err)
	}
	ht.WantCode(t, errOf(r.Resolve(ctx, "10.6/doc")), wire.CodeNotResponsible)

	// Identities of each service write at the other: by key, by secret, and through a group.
	librarian, archivist := library.User("10/user"), archive.User("10.5/user")
	library.Store.Set("10/staff", ht.Group(200, library.Admin.ID, librarian.ID))
	library.Store.Set("0.NA/10.5", archive.SiteValue(1, handle.TypeSite), ht.Grant(100, handle.Ref{Handle: "10/staff", Index: 200}, handle.AddHandle))
	library.Store.Set("10/shared", ht.Grant(100, handle.Ref{Handle: "10.5/user", Index: 300}, handle.AddValue))
	for _, as := range []resolver.Credentials{library.Admin, librarian} {
		name, err := r.Admin(as).Create(ctx, "10.5/new-", []handle.Value{url("new")}, wire.Mint)
		ht.Check(t, err)
		wantURL(t, r, name, "new")
	}
	ht.Check(t, r.Admin(archivist).Add(ctx, "10/shared", []handle.Value{url("added")}, 0))
	wantURL(t, r, "10/shared", "added")

	create := func(as resolver.Credentials) error { return errOf(r.Admin(as).Create(ctx, "10.5/refused", nil, 0)) }
	ht.WantCode(t, create(archivist), wire.CodeNotAuthorized)
	ht.WantCode(t, create(resolver.Credentials{ID: librarian.ID, Secret: archivist.Secret}), wire.CodeAuthFailed)
	library.Store.Set(library.Admin.ID.Handle, url("the key is gone"))
	ht.WantCode(t, create(library.Admin), wire.CodeAuthFailed)

	// A client too old to follow a delegation has the root follow it.
	root.Store.Set("0.NA/10", library.SiteValue(2, handle.TypeDelegate))
	conn, err := net.Dial("tcp", root.TCP.Address)
	ht.Check(t, err)
	defer conn.Close()
	old := wire.Message{Envelope: wire.Envelope{Version: wire.V2Dot1}, Op: wire.OpResolve, Body: wire.Query{Name: "0.NA/10.5"}.Append(nil)}
	ht.Check(t, errOf(conn.Write(old.Append(nil))))
	e, _ := wire.ReadEnvelope(conn)
	payload, _ := e.ReadPayload(conn)
	if response, err := wire.Parse(e, payload); err != nil || response.Code != wire.CodeSuccess {
		t.Errorf("at 2.1: %v, %v", response.Code, err)
	}
}

func TestRegisteredPrefixKeepsItsAdministrators(t *testing.T) {
	root := startRoot(t)
	s := ht.Start(t, "1", joined(root))
	s.Store.Set("0.NA/1", s.SiteValue(1, handle.TypeSite), ht.Grant(100, s.Admin.ID, handle.AllRights))
	byKey := resolver.Credentials{ID: handle.Ref{Handle: "0.NA/1", Index: 300}, Key: ht.NewKey(t)}
	bySecret := resolver.Credentials{ID: handle.Ref{Handle: "0.NA/1", Index: 301}, Secret: []byte("secret")}
	root.Store.Set("0.NA/1", s.SiteValue(1, handle.TypeSite), ht.Grant(100, handle.Ref{Handle: "0.NA/1", Index: 200}, handle.AddHandle),
		ht.Group(200, byKey.ID, bySecret.ID), handle.NewValue(300, handle.TypePublicKey, byKey.Key.Public().Marshal()),
		handle.NewValue(301, handle.TypeSecretKey, bySecret.Secret))
	for _, as := range []resolver.Credentials{byKey, bySecret} {
		ht.Check(t, errOf(s.Client().Admin(as).Create(t.Context(), "1/new-", nil, wire.Mint)))
	}
}

func TestLoopsEnd(t *testing.T) {
	root := startRoot(t)
	s := ht.Start(t, "1", func(o *server.Options) { o.Referral = "0.NA/1" })
	root.Store.Set("0.NA/1", s.SiteValue(1, handle.TypeSite))
	s.Store.Set("1/a", ht.Text(1, handle.TypeAlias, "1/b"))
	s.Store.Set("1/b", ht.Text(1, handle.TypeAlias, "1/A"))
	root.Store.Set("0.NA/2", ht.Text(1, handle.TypeServ, "0.SERV/a"))
	root.Store.Set("0.SERV/a", ht.Text(1, handle.TypeServ, "0.NA/2"))
	root.Store.Set("0.NA/3", ht.Text(1, handle.TypeServ, "3/service"))
	root.Store.Set("0.NA/4", root.SiteValue(1, handle.TypeDelegate))
	root.Store.Set("0.NA/5", s.SiteValue(1, handle.TypeSite))
	for _, name := range []string{"1/a", "2/x", "3/x", "4.1/x", "5/x"} {
		t.Run(name, func(t *testing.T) {
			ht.WantCode(t, errOf(resolver.New(under(root)).Resolve(t.Context(), name)), wire.CodeRecursionLimit)
		})
	}
}

func TestReferral(t *testing.T) {
	root, home := startRoot(t), ht.Start(t, "1")
	home.Store.Set("1/doc", url("moved"))
	former := ht.Start(t, "2", func(o *server.Options) { o.Referral = "0.SERV/new" })
	root.Store.Set("0.NA/1", former.SiteValue(1, handle.TypeSite))
	root.Store.Set("0.SERV/new", home.SiteValue(1, handle.TypeSite))
	r := resolver.New(under(root))
	wantURL(t, r, "1/doc", "moved")
	ht.Check(t, r.Admin(home.Admin).Modify(t.Context(), "1/doc", []handle.Value{url("changed")}))
	wantURL(t, r, "1/doc", "changed")
}

func TestCachingServer(t *testing.T) {
	root, home := startRoot(t), ht.Start(t, "1")
	root.Store.Set("0.NA/1", home.SiteValue(1, handle.TypeSite))
	home.Store.Set("1/doc", url("first"))
	caching := ht.Start(t, "2", joined(root), func(o *server.Options) { o.Recursive = true })
	client := caching.Client()
	wantURL(t, client, "1/doc", "first")
	home.Store.Set("1/doc", url("second"))
	wantURL(t, client, "1/doc", "first")
	if _, values, err := client.Lookup(t.Context(), resolver.Request{Name: "1/doc", Authoritative: true, Uncertified: true}); err != nil || string(values[0].Data) != "second" {
		t.Errorf("authoritative: %v, %v", values, err)
	}
	ht.WantCode(t, errOf(client.Resolve(t.Context(), "1/missing")), wire.CodeNotFound)
	_, _, err := client.Lookup(t.Context(), resolver.Request{Name: "1/doc", Recursion: 10})
	ht.WantCode(t, err, wire.CodeRecursionLimit)
	ht.WantCode(t, errOf(ht.Start(t, "3", joined(root)).Client().Resolve(t.Context(), "1/doc")), wire.CodeNotResponsible)
}

func TestCacheHonoursTTLAndSize(t *testing.T) {
	s := ht.Start(t, "1")
	r := resolver.New(resolver.Options{Site: s.Site(), CacheBytes: 4096, Timeout: ht.Patience})
	for name, c := range map[string]struct {
		ttl      uint32
		absolute bool
		want     string
	}{"1/day": {86400, false, "old"}, "1/zero": {0, false, "new"}, "1/past": {1000, true, "new"}, "1/future": {1 << 31, true, "old"}} {
		v := url("old")
		v.TTL, v.AbsoluteTTL = c.ttl, c.absolute
		s.Store.Set(name, v)
		wantURL(t, r, name, "old")
		s.Store.Set(name, url("new"))
		wantURL(t, r, name, c.want)
	}
	for i := range 20 {
		s.Store.Set(fmt.Sprint("1/", i), url("filler"))
		wantURL(t, r, fmt.Sprint("1/", i), "filler")
	}
	wantURL(t, r, "1/day", "new")
}

// silentSite takes requests and never answers. It counts the connections.
func silentSite(t *testing.T) (*handle.Site, *atomic.Int32) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ht.Check(t, err)
	t.Cleanup(func() { listener.Close() })
	contacts := new(atomic.Int32)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			contacts.Add(1)
			defer conn.Close()
		}
	}()
	address := netip.MustParseAddrPort(listener.Addr().String())
	site := handle.NewSite(address.Addr(), address.Port(), 0, ht.NewKey(t).Public())
	site.Servers[0].Interfaces = site.Servers[0].Interfaces[:1]
	return site, contacts
}

func TestSilentRootSlowsNothingLocal(t *testing.T) {
	silent, contacts := silentSite(t)
	var r *resolver.Resolver
	s := ht.Start(t, "1", func(o *server.Options) {
		r = resolver.New(resolver.Options{Local: o.Store, Root: []*handle.Site{silent}, Timeout: ht.Patience})
		o.Resolver = r
	})
	user, ctx := s.User("1/user"), t.Context()
	s.Store.Set("1/staff", ht.Group(200, user.ID))
	s.Store.Set("0.NA/1", ht.Grant(100, handle.Ref{Handle: "9/remote", Index: 200}, handle.AllRights), ht.Grant(101, handle.Ref{Handle: "1/staff", Index: 200}, handle.AllRights))
	ht.Check(t, errOf(s.Client().Admin(user).Create(ctx, "1/doc", []handle.Value{url("here")}, 0)))
	wantURL(t, r, "1/doc", "here")
	ht.WantCode(t, errOf(r.Resolve(ctx, "1/missing")), wire.CodeNotFound)
	if secrets, err := r.Resolve(ctx, "1/user"); len(secrets) > 0 || err != nil || contacts.Load() > 0 {
		t.Errorf("%v, %v; the root was contacted %d times", secrets, err, contacts.Load())
	}
	hurried, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	if _, err := r.Resolve(hurried, "9/remote"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a remote handle: %v", err)
	}
	ht.WantCode(t, errOf(resolver.New(resolver.Options{}).Resolve(ctx, "9/remote")), wire.CodeNotResponsible)
}

func TestFailOver(t *testing.T) {
	good, forger := ht.Start(t, "1"), ht.Start(t, "1")
	good.Store.Set("1/doc", url("true"))
	forger.Store.Set("1/doc", url("false"))
	forged, _ := handle.UnmarshalSite(forger.Site().Marshal())
	forged.Servers[0].PublicKey = good.Key.Public().Marshal()
	if _, err := resolver.New(resolver.Options{Site: forged}).Resolve(t.Context(), "1/doc"); err == nil || !strings.Contains(err.Error(), "not certified") {
		t.Errorf("a forged response: %v", err)
	}

	silent, contacts := silentSite(t)
	local := ht.Start(t, handle.RootPrefix).Store
	local.Set("0.NA/1", handle.NewValue(1, handle.TypeSite, silent.Marshal()), handle.NewValue(2, handle.TypeSite, forged.Marshal()), good.SiteValue(3, handle.TypeSite))
	r := resolver.New(resolver.Options{Local: local, Protocols: []handle.Protocol{handle.TCP, handle.HTTP}, Timeout: 2 * time.Second, CacheBytes: -1})
	wantURL(t, r, "1/doc", "true")
	ht.Check(t, r.Admin(good.Admin).Delete(t.Context(), "1/doc"))
	if contacts.Load() != 1 {
		t.Errorf("the silent site was tried %d times", contacts.Load())
	}
}

func TestSiteOfSeveralServers(t *testing.T) {
	a, b := ht.Start(t, "1"), ht.Start(t, "1")
	b.Store.Set(a.Admin.ID.Handle, handle.NewValue(300, handle.TypePublicKey, a.Admin.Key.Public().Marshal()))
	site := *a.Site()
	site.Servers = []handle.Server{a.Site().Servers[0], b.Site().Servers[0]}
	r := resolver.New(resolver.Options{Site: &site, SitePrefixes: []string{"0.NA/1"}, Timeout: ht.Patience})
	admin, listed := r.Admin(a.Admin), 0
	for i := range 10 {
		ht.Check(t, errOf(admin.Create(t.Context(), fmt.Sprint("1/", i), []handle.Value{url("x")}, 0)))
		wantURL(t, r, fmt.Sprint("1/", i), "x")
	}
	ht.Check(t, admin.List(t.Context(), "1", func(string) error { listed++; return nil }))
	if share, _ := a.Store.Count(t.Context(), "1"); listed != 12 || share < 2 || share > 10 {
		t.Errorf("%d handles were listed, %d from the first server", listed, share)
	}
}

func TestWritesGoToTheHandlesPrimary(t *testing.T) {
	root, mirror, first, second := startRoot(t), ht.Start(t, "1"), ht.Start(t, "1"), ht.Start(t, "1")
	var sites []handle.Value
	for i, s := range []*ht.Service{mirror, first, second} {
		site := *s.Site()
		site.Primary, site.MultiPrimary = s != mirror, true
		sites = append(sites, handle.NewValue(uint32(i+1), handle.TypeSite, site.Marshal()))
		s.Store.Set("1/any", url("old"))
		s.Store.Set("1/bound", url("old"), handle.NewValue(2, handle.TypePrimary, handle.MarshalVList([]handle.Ref{{Handle: "0.NA/1", Index: 3}})))
	}
	root.Store.Set("0.NA/1", sites...)
	// Each server has its own administrator's key, so a write succeeds only at that one.
	r := resolver.New(under(root))
	ht.Check(t, r.Admin(first.Admin).Delete(t.Context(), "1/any"))
	ht.Check(t, r.Admin(second.Admin).Delete(t.Context(), "1/bound"))
}

func TestLostSessionIsSetUpAgain(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.Limits.Sessions = 1 })
	a, b := s.Client().Admin(s.Admin), s.Client().Admin(s.Admin)
	private := []handle.Value{ht.With(url("x"), "1100")}
	for _, admin := range []*resolver.Admin{a, b, a, b} {
		ht.Check(t, errOf(admin.Create(t.Context(), "1/new-", private, wire.Mint)))
	}
	if count, _ := s.Store.Count(t.Context(), "1"); count != 5 {
		t.Errorf("%d handles exist", count)
	}
}

func TestServerThatCannotListDerivedPrefixesSaysSo(t *testing.T) {
	s := ht.Start(t, "1")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ht.Check(t, err)
	defer listener.Close()
	// It passes other requests on, and fails this one as Handle.Net does.
	answer := func(conn net.Conn) {
		defer conn.Close()
		e, _ := wire.ReadEnvelope(conn)
		payload, _ := e.ReadPayload(conn)
		if request, _ := wire.Parse(e, payload); request.Op == wire.OpListDerived {
			failure := wire.Message{Envelope: wire.Envelope{Version: wire.V2Dot1}, Code: wire.CodeError, Body: new(wire.Error).Append(nil)}
			_, _ = conn.Write(failure.Append(nil))
		} else if behind, err := net.Dial("tcp", s.TCP.Address); err == nil {
			defer behind.Close()
			_, _ = behind.Write(request.Append(nil))
			_, _ = io.Copy(conn, behind)
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go answer(conn)
		}
	}()
	address := netip.MustParseAddrPort(listener.Addr().String())
	r := resolver.New(resolver.Options{Site: handle.NewSite(address.Addr(), address.Port(), 0, s.Key.Public()), Timeout: ht.Patience})
	ht.WantCode(t, r.Admin(s.Admin).ListDerived(t.Context(), "1", func(string) error { return nil }), wire.CodeUnsupported)
}

func rootFiles(t testing.TB) (*handle.Site, [][]byte) {
	site := handle.NewSite(netip.MustParseAddr("127.0.0.1"), 2641, 0, ht.NewKey(t).Public())
	info, _ := json.Marshal(site)
	value, _ := json.Marshal(handle.NewValue(1, handle.TypeSite, site.Marshal()))
	return site, [][]byte{
		info, site.Marshal(),
		fmt.Appendf(nil, "\ufeff"+`{"lastUpdate":1,"handles":{"0.NA/0.NA":{"values":[%s]}}}`, value),
		fmt.Appendf(nil, `{"handles":{"0.na/0.na":{"values":[{"index":1,"type":"HS_SERV","data":"0.GHR/1"}]},`+
			`"0.GHR/1":{"values":[%s,{"index":2,"type":"HS_SERV","data":"0.GHR/1"}]}}}`, value),
	}
}

func TestParseRoot(t *testing.T) {
	site, files := rootFiles(t)
	for i, file := range files {
		if sites, err := resolver.ParseRoot(file); err != nil || len(sites) != 1 || string(sites[0].Marshal()) != string(site.Marshal()) {
			t.Errorf("file %d: %v, %v", i, sites, err)
		}
	}
	for _, bad := range []string{"", "{}", `{"handles":{}}`, `{"handles":{"0.NA/0.NA":{"values":[{}]}}}`} {
		if _, err := resolver.ParseRoot([]byte(bad)); err == nil {
			t.Errorf("%q was taken for a root", bad)
		}
	}
}

func FuzzParseRoot(f *testing.F) {
	_, files := rootFiles(f)
	for _, file := range files {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		sites, _ := resolver.ParseRoot(file)
		for _, site := range sites {
			if site.ServerFor("1/x") == nil {
				t.Error("the site has no server")
			}
		}
	})
}
