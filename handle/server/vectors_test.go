package server_test

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

func dial(t testing.TB, to resolver.Endpoint) net.Conn {
	t.Helper()
	network := "tcp"
	if to.Protocol == handle.UDP {
		network = "udp"
	}
	conn, err := net.Dial(network, to.Address)
	ht.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	ht.Check(t, conn.SetDeadline(time.Now().Add(ht.Patience)))
	return conn
}

func write(t testing.TB, w io.Writer, data []byte) {
	t.Helper()
	_, err := w.Write(data)
	ht.Check(t, err)
}

// read returns the next message of a stream; key may be nil if it is not encrypted.
func read(t testing.TB, r io.Reader, key *wire.SessionKey) *wire.Message {
	t.Helper()
	e, err := wire.ReadEnvelope(r)
	ht.Check(t, err)
	payload, err := e.ReadPayload(r)
	ht.Check(t, err)
	m, err := key.Open(e, payload)
	ht.Check(t, err)
	return &m
}

func readDatagrams(t testing.TB, conn net.Conn) *wire.Message {
	t.Helper()
	var assembly wire.Assembly
	for buffer := make([]byte, 2*wire.DatagramBytes); ; {
		n, err := conn.Read(buffer)
		ht.Check(t, err)
		e, fragment, err := wire.ParseEnvelope(buffer[:n])
		ht.Check(t, err)
		if payload, complete := assembly.Add(e, fragment); complete {
			m, err := wire.Parse(e, payload)
			ht.Check(t, err)
			return &m
		}
	}
}

// replay sends a captured request, byte for byte, by the transport that it came by.
func replay(t *testing.T, s *ht.Service, c ht.Captured) *wire.Message {
	switch c.Via {
	case "udp":
		conn := dial(t, s.UDP)
		for datagram := range slices.Chunk(slices.Concat(append(c.Datagrams, c.Hex)...), wire.DatagramBytes) {
			write(t, conn, datagram)
		}
		return readDatagrams(t, conn)
	case "http":
		conn := dial(t, s.HTTP)
		write(t, conn, slices.Concat(bytes.TrimSpace([]byte(c.HTTPHead)), []byte("\r\n\r\n"), c.Hex))
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		ht.Check(t, err)
		defer response.Body.Close()
		if response.ContentLength <= 0 || response.Header.Get("Content-Type") != wire.MediaType {
			t.Errorf("the response has %v", response.Header)
		}
		return read(t, response.Body, nil)
	}
	conn := dial(t, s.TCP)
	write(t, conn, c.Hex)
	return read(t, conn, nil)
}

// capturedService holds what the server of the captures held.
func capturedService(t *testing.T) *ht.Service {
	s := ht.Start(t, "20.500.123")
	for _, prefix := range []string{handle.RootPrefix, "20.500.124"} {
		ht.Check(t, s.Store.SetHomed(t.Context(), prefix, true))
	}
	for _, exchange := range ht.Exchanges(t, "resolution.json") {
		body, err := exchange.Messages[1].Message(t).Result()
		switch exchange.Name {
		case "resolve-udp", "fragmented":
			name, values, _ := wire.ParseRecord(body)
			s.Store.Set(name, append(values, ht.With(ht.Text(4, "NOTE", "private"), "1100"))...)
		case "prefix-referral":
			s.Store.Set("0.NA/20.500.125", err.(*wire.Error).Values...) //nolint:errorlint // Result does not wrap
		case "siteinfo":
			site, _ := handle.UnmarshalSite(body)
			s.SetSite(site)
		}
	}
	return s
}

func TestAnswersAsCaptured(t *testing.T) {
	s := capturedService(t)
	for _, exchange := range ht.Exchanges(t, "resolution.json") {
		t.Run(exchange.Name, func(t *testing.T) {
			got, want := replay(t, s, exchange.Messages[0]), exchange.Messages[1].Message(t)
			if got.Flags.Has(wire.Certify) {
				ht.Check(t, got.Verify(s.Key.Public()))
			}
			if int64(got.Expires) < time.Now().Unix() {
				t.Error("the response has expired")
			}
			got.Expires, got.Credential, got.Truncated, got.Sequence = want.Expires, want.Credential, want.Truncated, want.Sequence
			if exchange.Server == "8.1" { // an older version, whose record was stamped at another time
				got.Version, got.Suggested, got.Body = want.Version, want.Suggested, append(got.Body[:33:33], want.Body[33:]...)
			}
			if want.Code == wire.CodeNotResponsible {
				got.Body = want.Body // the wording is ours
			}
			if !bytes.Equal(got.Append(nil), want.Append(nil)) {
				t.Errorf("got  %x\nwant %x", got.Append(nil), want.Append(nil))
			}
		})
	}
}

func TestChallengesAsCaptured(t *testing.T) {
	s := capturedService(t)
	s.Store.Set("20.500.123/ADMIN", handle.NewValue(302, handle.TypeSecretKey, []byte("test-secret")),
		handle.NewValue(300, handle.TypePublicKey, s.Admin.Key.Public().Marshal()))
	for _, exchange := range ht.Exchanges(t, "admin.json") {
		if exchange.Messages[0].From != "client" {
			continue
		}
		t.Run(exchange.Name, func(t *testing.T) {
			request, want := exchange.Messages[0].Message(t), exchange.Messages[1].Message(t)
			got := replay(t, s, exchange.Messages[0])
			if got.Code != want.Code || got.Flags != want.Flags || got.Version != want.Version {
				t.Fatalf("got %+v, want %+v", got, want)
			}
			if request.Op == wire.OpVerify {
				if !bytes.Equal(got.Body, want.Body) {
					t.Errorf("got %x, want %x", got.Body, want.Body)
				}
				return
			}
			if challenge, _ := got.Challenge(request); len(challenge.Bytes()) <= 32 {
				t.Errorf("a DOP client would sign this challenge of %d bytes", len(challenge.Bytes()))
			}
			// The nonce is fresh, so the captured proof has to be made again.
			result := roundTrip(t, s, answer(t, s.Admin, request, got), nil)
			if last := exchange.Messages[3].Message(t); result.Code != wire.CodeSuccess || result.Op != last.Op || result.Session != 0 || result.Flags != last.Flags&^wire.Continued {
				t.Errorf("got %+v, want %+v", result, last)
			}
		})
	}
}
