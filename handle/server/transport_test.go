package server_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
)

func wantRefusal(t *testing.T, m *wire.Message, code wire.Code, says string) {
	t.Helper()
	if _, err := m.Result(); m.Code != code || !strings.Contains(err.Error(), says) {
		t.Errorf("got %v, want %v saying %q", err, code, says)
	}
}

func TestAdministrationOverEachTransport(t *testing.T) {
	for _, protocol := range []handle.Protocol{handle.TCP, handle.HTTP} {
		s, ctx := ht.Start(t, "1"), t.Context()
		admin := s.Client(protocol).Admin(s.Admin)
		defer admin.Close()
		name, err := admin.Create(ctx, "1/a#+%//../é-", []handle.Value{ht.Text(1, "URL", "a"), ht.Text(2, "URL", "b")}, wire.Mint)
		ht.Check(t, err)
		ht.Check(t, admin.Add(ctx, name, one(ht.With(ht.Text(3, "NOTE", "private"), "1100")), 0))
		ht.Check(t, admin.Modify(ctx, name, one(ht.Text(1, "URL", "c"))))
		ht.Check(t, admin.Remove(ctx, name, []uint32{2}))
		all, err := admin.Resolve(ctx, wire.Query{Name: name})
		if public, _ := s.Client(protocol).Resolve(ctx, name); show(all) != "1=c 3=private" || show(public) != "1=c" || all[0].Timestamp == 0 {
			t.Errorf("%v: all %q, public %q, %v", protocol, show(all), show(public), err)
		}
		ht.Check(t, admin.Delete(ctx, name))

		var want, got []string
		for i := range 2099 {
			want = append(want, fmt.Sprintf("1/%04d", i))
			s.Store.Set(want[i])
		}
		ht.Check(t, admin.List(ctx, "1", func(name string) error { got = append(got, name); return nil }))
		if !slices.Equal(got, append(want, "1/admin")) {
			t.Errorf("%v: %d handles were listed", protocol, len(got))
		}
	}
}

func TestKeepConnection(t *testing.T) {
	s := ht.Start(t, "1")
	conn := dial(t, s.TCP)
	for _, flags := range []wire.Flags{wire.KeepConnection, wire.KeepConnection, 0} {
		write(t, conn, query("1/admin", flags).Append(nil))
		wantResponse(t, read(t, conn, nil), wire.CodeSuccess)
	}
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the connection stayed open: %v", err)
	}
}

func TestBadMessagesAreRefused(t *testing.T) {
	s := ht.Start(t, "1")
	future, compressed := query("1/admin", 0), query("1/admin", 0)
	future.Version, compressed.Compressed = 0x0300, true
	wantRefusal(t, roundTrip(t, s, future, nil), wire.CodeProtocolError, "3.0")
	wantRefusal(t, roundTrip(t, s, compressed, nil), wire.CodeProtocolError, "compressed")
	wantRefusal(t, roundTrip(t, s, request(wire.OpResolve, 0, make([]byte, 300_000)), nil), wire.CodeProtocolError, "262144")
	wantRefusal(t, roundTrip(t, s, request(wire.OpResolve, 0, []byte{255, 255, 255, 255}), nil), wire.CodeProtocolError, "malformed")
	wantRefusal(t, roundTrip(t, s, request(77, 0, nil), nil), wire.CodeUnsupported, "77")
	wantRefusal(t, roundTrip(t, s, query("1/\xff", 0), nil), wire.CodeInvalidHandle, "UTF-8")

	conn := dial(t, s.UDP)
	response := query("1/admin", 0)
	response.Code, response.Session = wire.CodeSessionExpired, 9
	for _, datagram := range [][]byte{[]byte("not a Handle message at all"), response.Append(nil), mint().Append(nil)} {
		write(t, conn, datagram)
	}
	wantRefusal(t, readDatagrams(t, conn), wire.CodeUnsupported, "use TCP") // the first two get nothing
}

func TestLongResponsesMoveToTCP(t *testing.T) {
	s := ht.Start(t, "1")
	s.Store.Set("1/long", ht.Text(1, "DESC", strings.Repeat("x", 5000)))
	s.Store.Set("1/huge", ht.Text(1, "DESC", strings.Repeat("x", 200_000)))
	ht.Check(t, errOf(s.Client(handle.UDP).Resolve(t.Context(), "1/long")))
	if _, err := s.Client(handle.UDP).Resolve(t.Context(), "1/huge"); err == nil || !strings.Contains(err.Error(), "8192") {
		t.Errorf("over UDP: %v", err)
	}
	ht.Check(t, errOf(s.Client().Resolve(t.Context(), "1/huge")))
}

func TestSlowPeersAreCutOff(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.Limits.RequestTimeout = 50 * time.Millisecond })
	silent, slow := dial(t, s.TCP), dial(t, s.TCP)
	write(t, slow, query("1/admin", 0).Append(nil)[:30])
	for _, conn := range []net.Conn{silent, slow} {
		if _, err := io.ReadAll(conn); isTimeout(err) {
			t.Error("the connection stayed open")
		}
	}
}

func isTimeout(err error) bool {
	e, ok := errors.AsType[net.Error](err)
	return ok && e.Timeout()
}

func TestConnectionsPerSource(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) {
		o.Limits = server.Limits{SourceConnections: 2, LimitLoopback: true, RequestTimeout: ht.Patience}
	})
	dial(t, s.TCP)
	dial(t, s.TCP)
	wantRefusal(t, read(t, dial(t, s.TCP), nil), wire.CodeBusy, "limit of 2 connections")
	if _, err := s.Client(handle.HTTP).Resolve(t.Context(), "1/admin"); err == nil || !strings.Contains(err.Error(), "limit of 2") {
		t.Errorf("through the tunnel: %v", err)
	}
}

func TestUDPRateLimit(t *testing.T) {
	for _, limitLoopback := range []bool{true, false} {
		codes := make(chan wire.Code, 1)
		s := ht.Start(t, "1", func(o *server.Options) {
			o.Limits = server.Limits{UDPRate: 1, LimitLoopback: limitLoopback}
			o.Observe = func(_ wire.Opcode, code wire.Code) { codes <- code }
		})
		conn, dropped := dial(t, s.UDP), 0
		for range 100 {
			write(t, conn, query("1/admin", 0).Append(nil))
			if <-codes == wire.CodeBusy {
				dropped++
			}
		}
		if limitLoopback && (dropped < 50 || dropped > 98) || !limitLoopback && dropped > 0 {
			t.Errorf("limiting loopback: %v; %d of 100 were dropped", limitLoopback, dropped)
		}
	}
}

func TestFloodOfFragments(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.Limits.Fragments = 8 })
	conn := dial(t, s.UDP)
	m := request(wire.OpResolve, 0, wire.Query{Name: "1/admin", Indexes: []uint32{300}, Types: []string{strings.Repeat("T", 600)}}.Append(nil))
	for m.RequestID = 1; m.RequestID <= 50; m.RequestID++ {
		write(t, conn, wire.AppendDatagrams(nil, m.Append(nil))[:wire.DatagramBytes])
	}
	ht.WantCode(t, errOf(s.Client(handle.UDP).Resolve(t.Context(), "1/"+strings.Repeat("long", 150))), wire.CodeNotFound)
}

// faultyStore runs a hook before each read.
type faultyStore struct {
	handle.Store
	before func(name string) error
}

func (f faultyStore) Get(ctx context.Context, name string) (*handle.Record, error) {
	if err := f.before(name); err != nil {
		return nil, err
	}
	return f.Store.Get(ctx, name)
}

func TestStorageFailureIsNeverNotFound(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) {
		o.Store = faultyStore{o.Store, func(name string) error {
			if name == "1/panic" {
				panic("a bug")
			}
			return errors.New("the database at secret.example is down")
		}}
	})
	for _, protocol := range []handle.Protocol{handle.UDP, handle.TCP, handle.HTTP} {
		for _, name := range []string{"1/panic", "1/admin"} {
			_, err := s.Client(protocol).Resolve(t.Context(), name)
			if err == nil || !strings.Contains(err.Error(), "the server failed") || strings.Contains(err.Error(), "secret") {
				t.Errorf("%s over %v: %v", name, protocol, err)
			}
		}
	}
}

func TestShutdownFinishesRequests(t *testing.T) {
	started, release := make(chan struct{}, 2), make(chan struct{})
	s := ht.Start(t, "1", func(o *server.Options) {
		o.Limits.RequestTimeout = 2 * ht.Patience
		o.Store = faultyStore{o.Store, func(string) error {
			started <- struct{}{}
			<-release
			return nil
		}}
	})
	idle, tcp, udp := dial(t, s.TCP), dial(t, s.TCP), dial(t, s.UDP)
	write(t, tcp, query("1/admin", 0).Append(nil))
	write(t, udp, query("1/admin", wire.Certify).Append(nil))
	<-started
	<-started
	stopped := make(chan error)
	go func() { stopped <- s.Shutdown(t.Context()) }()
	if _, err := idle.Read(make([]byte, 1)); isTimeout(err) {
		t.Error("an idle connection stayed open")
	}
	close(release)
	wantResponse(t, read(t, tcp, nil), wire.CodeSuccess)
	wantResponse(t, readDatagrams(t, udp), wire.CodeSuccess)
	ht.Check(t, <-stopped)
}

func FuzzRequest(f *testing.F) {
	for _, file := range []string{"resolution.json", "admin.json", "sessions.json"} {
		for _, exchange := range ht.Exchanges(f, file) {
			for _, c := range exchange.Messages {
				if c.From == "client" && c.Hex != nil {
					f.Add([]byte(c.Hex))
				}
			}
		}
	}
	var failed atomic.Bool
	s := ht.Start(f, "20.500.123", func(o *server.Options) {
		o.Observe = func(_ wire.Opcode, code wire.Code) { failed.Store(code == wire.CodeError) }
	})
	s.Store.Set("20.500.123/doc", ht.Text(1, "URL", "a"), ht.With(ht.Text(4, "NOTE", "a private note"), "1100"))
	changes := func() int {
		all, _ := s.Store.Changes(context.Background(), 3, 1)
		return len(all)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r, w := httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(data)), httptest.NewRecorder()
		r.Header.Set("Content-Type", wire.MediaType)
		s.ServeHTTP(w, r)
		if failed.Load() || changes() > 0 || strings.Contains(w.Body.String(), "a private note") {
			t.Errorf("a stranger got %q", w.Body)
		}
	})
}

func BenchmarkUDP(b *testing.B) {
	s := ht.Start(b, "1")
	b.SetParallelism(16)
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		conn, encoded, buffer := dial(b, s.UDP), query("1/admin", wire.DefaultFlags).Append(nil), make([]byte, wire.DatagramBytes)
		for pb.Next() {
			write(b, conn, encoded)
			ht.Check(b, errOf(conn.Read(buffer)))
		}
	})
}
