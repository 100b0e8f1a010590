package dop_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/internal/doptest"
)

func TestEveryVersionAndCipher(t *testing.T) {
	text := strings.Repeat("0123456789abcdefg", 9000)
	for _, cipher := range []dop.Cipher{dop.CipherAuto, dop.CipherAES, dop.CipherAES256, dop.CipherDESede} {
		server := doptest.Start(t, dop.Options{Cipher: cipher}, serve)
		for _, version := range []string{"1.0", "1.1", "1.2", "1.3", "1.4"} {
			t.Run(fmt.Sprint(cipher, "/", version), func(t *testing.T) {
				conn := server.Dial(t, dop.Dialer{Auth: doptest.Auth(alice), Security: dop.Legacy, MaxVersion: version})
				expect(t, conn, "who", "", alice)
				for _, size := range []int{0, 1, 16, len(text)} {
					expect(t, conn, "echo", text[:size], text[:size])
				}
			})
		}
	}
}

func TestInit(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	for offer, minor := range map[string]string{"1&protocol_minor_version=0": "0", "1&protocol_minor_version=9&unknown=1": "4", "2&protocol_minor_version=0": "4"} {
		_, answer := connectPlain(t, server, "init:protocol=DOP&protocol_major_version="+offer+"\n")
		if want := "response:status=OK&protocol_major_version=1&protocol_minor_version=" + minor; answer.String() != want {
			t.Errorf("%s was answered %s", offer, answer)
		}
	}
	for _, first := range []string{"init:protocol=HTTP\n", "GET / HTTP/1.1\r\n", "init:protocol=dop&protocol_major_version=0\n", strings.Repeat("x", 20_000)} {
		peer, answer := connectPlain(t, server, first)
		refused(t, answer.Err(), dop.ErrProtocol, "")
		peer.awaitHangUp()
	}
}

func TestControlMessages(t *testing.T) {
	peer, _ := connectPlain(t, doptest.Start(t, dop.Options{}, serve), initLine)
	peer.send(0, "response:_requestid=nobody\nopen")
	peer.send(0, "channel:channelid=1&_requestid=a\nopenchannel:channelid=1&_requestid=b\n")
	peer.send(0, "openchannel:channelid=-1&_requestid=c\nopenchannel:_requestid=d\nnovelty:_requestid=e\n")
	for _, want := range []string{"a success", "b error", "c error", "d error", "e error"} {
		if m := peer.next(0, "response"); m.Get("_requestid")+" "+m.Get("status") != want {
			t.Errorf("got %s, want %s", m, want)
		}
	}

	peer.send(7, "data for a channel that is not open")
	peer.send(1, "do:callerid=1037/anon&objectid=test/object&operationid=echo\n")
	peer.next(1, "response:status=pending")
	peer.send(1, "half:closed\n")
	peer.send(0, "closestream:channelid=1&streamid=input\n")
	peer.next(1, "half:closed")
	peer.next(0, "closestream:channelid=1&streamid=input")
}

func TestMalformedMessageEndsOnlyItsOwnWork(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	bystander := server.Dial(t, dop.Dialer{})
	peer, _ := connectPlain(t, server, initLine)
	for i, request := range []string{"nonsense\n", "get:objectid=a/b&operationid=who\n", "do:objectid=a/b\n", "do:objectid=%\n", "\n"} {
		channel := uint32(i + 1)
		peer.send(0, fmt.Sprintf("openchannel:channelid=%d\n", channel))
		peer.send(channel, request)
		refused(t, peer.next(channel, "").Err(), dop.ErrProtocol, "")
	}
	peer.send(0, "nonsense\n")
	refused(t, peer.next(0, "response:status=error").Err(), dop.ErrProtocol, "nonsense")
	peer.awaitHangUp()
	expect(t, bystander, "who", "", dop.AnonymousID)
}

func TestManyChannelsAtOnce(t *testing.T) {
	conn := doptest.Start(t, dop.Options{}, serve).Dial(t, dop.Dialer{Auth: doptest.Auth(alice)})
	var group errgroup.Group
	for i := range 100 {
		group.Go(func() error {
			input := strings.Repeat(fmt.Sprint(i), i*i*20)
			if output, err := invoke(conn, "echo", input); output != input {
				return fmt.Errorf("channel %d: %d of %d bytes, %w", i, len(output), len(input), err)
			}
			return nil
		})
	}
	check(t, group.Wait())
}

func TestHandlerFailures(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, func(ctx context.Context, call *dop.Call) error {
		switch call.Operation {
		case "panic":
			panic("private detail")
		case "plain":
			return errors.New("private detail")
		case "early":
			return errors.Join(call.Succeed(), dop.Errorf(dop.ErrStorage, "nothing sent"))
		case "late":
			_, _ = io.WriteString(call, "part")
			return errors.Join(call.Flush(), dop.Errorf(dop.ErrStorage, "midway"))
		}
		return serve(ctx, call)
	})
	conn := server.Dial(t, dop.Dialer{})
	for operation, want := range map[string]dop.Code{"panic": dop.ErrInternal, "plain": dop.ErrInternal, "early": dop.ErrStorage, "late": dop.ErrStorage, "other": dop.ErrNoSuchOperation} {
		if _, err := invoke(conn, operation, ""); !errors.Is(err, want) || strings.Contains(err.Error(), "private") {
			t.Errorf("%s gave %v", operation, err)
		}
	}
	expect(t, conn, "who", "", dop.AnonymousID)

	// A client that knows no abort must lose its connection before it sees an end.
	peer, _ := connectPlain(t, server, initLine)
	peer.call(1, "", "early")
	refused(t, peer.next(1, "").Err(), dop.ErrStorage, "nothing sent")
	peer.call(2, "", "late")
	peer.awaitHangUp()
	if strings.Contains(peer.unread[0], "channelid=2&streamid=input") {
		t.Error("partial output was ended cleanly")
	}
}

// logLines passes on what is logged.
type logLines chan string

func (l logLines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func TestTheLogSaysWhyAConnectionEnded(t *testing.T) {
	log := make(logLines, 100)
	server := doptest.Start(t, dop.Options{Logger: zerolog.New(log)}, func(_ context.Context, call *dop.Call) error {
		_, _ = io.WriteString(call, "part")
		return errors.Join(call.Flush(), dop.Errorf(dop.ErrStorage, "the disk broke"))
	})
	for why, end := range map[string]func(*plainPeer){
		`"debug".*EOF.*the client left`:   func(p *plainPeer) { p.Close() },
		`"warn".*too long.*a bad message`: func(p *plainPeer) { _, _ = p.Write([]byte{0, 0, 0, 1, 0x7f, 0, 0, 0}) },
		`"warn".*the disk broke.*dropped`: func(p *plainPeer) { p.call(1, "", "read") },
	} {
		peer, _ := connectPlain(t, server, initLine)
		end(peer)
		select {
		case line := <-log:
			if !regexp.MustCompile(why).MatchString(line) || !strings.Contains(line, peer.LocalAddr().String()) {
				t.Errorf("logged %s, want %s", line, why)
			}
		case <-time.After(doptest.Patience):
			t.Fatalf("nothing was logged for %s", why)
		}
	}
}

func TestCutOffInputNeverEndsCleanly(t *testing.T) {
	outcomes := make(chan error, 1)
	server := doptest.Start(t, dop.Options{}, func(_ context.Context, call *dop.Call) error {
		_, err := io.ReadAll(call)
		outcomes <- err
		return err
	})
	for _, how := range []string{"cancel", "close", "hang up"} {
		conn := server.Dial(t, dop.Dialer{})
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		stream, err := begin(ctx, conn, "put")
		check(t, err)
		_, _ = stream.Write(make([]byte, 100_000))
		map[string]func(){"cancel": cancel, "close": func() { stream.Close() }, "hang up": func() { conn.Close() }}[how]()
		if err := doptest.Receive(t, outcomes); !errors.Is(err, dop.ErrNetwork) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %s the handler read %v", how, err)
		}
	}
}

func TestContextEndsWithTheCallersInterest(t *testing.T) {
	wrote := make(chan error, 1)
	server := doptest.Start(t, dop.Options{}, func(ctx context.Context, call *dop.Call) error {
		if call.Operation != "put" {
			return serve(ctx, call)
		}
		_, err := io.ReadAll(call)
		wrote <- errors.Join(err, ctx.Err())
		return nil
	})
	peer, _ := connectPlain(t, server, initLine)
	peer.call(1, "", "wait")
	peer.next(1, "response:status=success")
	peer.send(0, "closestream:channelid=1&streamid=output\n")
	doptest.Eventually(t, "the poll ends", func() bool { return server.Stats().Calls == 0 })

	// A writer need not wait for its answer.
	peer.call(2, "", "put")
	peer.send(0, "closestream:channelid=2&streamid=output\nclosestream:channelid=2&streamid=input\n")
	check(t, doptest.Receive(t, wrote))
}

func TestRecord(t *testing.T) {
	recorded := make(chan string, 1)
	server := doptest.Start(t, dop.Options{}, func(ctx context.Context, call *dop.Call) error {
		var in, out bytes.Buffer
		call.Record(&in, &out)
		err := serve(ctx, call)
		read, written := call.Transferred()
		recorded <- fmt.Sprintln(&in, &out, read, written)
		return err
	})
	expect(t, server.Dial(t, dop.Dialer{}), "echo", "abc", "abc")
	if got := doptest.Receive(t, recorded); got != "abc response:status=pending\nabc 3 3\n" {
		t.Errorf("recorded %q", got)
	}
}

func TestShutdownFinishesWorkInFlight(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	busy, idle := server.Dial(t, dop.Dialer{}), server.Dial(t, dop.Dialer{})
	stream, err := begin(t.Context(), busy, "echo")
	check(t, err)
	defer stream.Close()
	stopped := make(chan error, 1)
	go func() { stopped <- server.Shutdown(t.Context()) }()

	doptest.Receive(t, idle.Done())
	doptest.Eventually(t, "new work is refused as unstarted", func() bool {
		_, err := invoke(busy, "who", "")
		failure, ok := errors.AsType[*dop.Error](err)
		return ok && failure.Unstarted
	})
	_, _ = io.WriteString(stream, "finished")
	check(t, stream.CloseWrite())
	if output, err := io.ReadAll(stream); string(output) != "finished" || err != nil {
		t.Errorf("got %q, %v", output, err)
	}
	check(t, doptest.Receive(t, stopped))
}

func TestTLSVersions(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		conn, err := tls.Dial("tcp", server.Info.Address(), &tls.Config{MinVersion: version, MaxVersion: version, InsecureSkipVerify: true})
		check(t, err)
		certificate, err := dop.ParseCertificate(conn.ConnectionState().PeerCertificates[0].Raw)
		check(t, err)
		check(t, certificate.Verify(t.Context(), server.Directory, false, repository, time.Now()))
		conn.Close()
	}
}

func benchmarkReads(b *testing.B, security dop.Security, size, atOnce int) {
	data := make([]byte, size)
	server := doptest.Start(b, dop.Options{}, func(_ context.Context, call *dop.Call) error {
		_, err := call.Write(data)
		return err
	})
	conn := server.Dial(b, dop.Dialer{Auth: doptest.Auth(alice), Security: security})
	b.SetBytes(int64(size))
	b.ReportAllocs()
	b.ResetTimer()
	var group errgroup.Group
	for worker := range atOnce {
		group.Go(func() error {
			for i := worker; i < b.N; i += atOnce {
				stream, err := conn.Start(b.Context(), dop.Request{Object: "test/object", Operation: dop.OpGetElement, Params: dop.NewPairs("elementid", "content")})
				if err != nil {
					return err
				}
				if err = stream.CloseWrite(); err == nil {
					_, err = stream.WriteTo(io.Discard)
				}
				if stream.Close(); err != nil {
					return err
				}
			}
			return nil
		})
	}
	check(b, group.Wait())
}

func BenchmarkRead(b *testing.B) {
	for security, name := range []string{dop.TLS: "TLS", dop.Legacy: "AES"} {
		b.Run(name+"/4KiB", func(b *testing.B) { benchmarkReads(b, dop.Security(security), 4<<10, 1) })
		b.Run(name+"/4KiBx16", func(b *testing.B) { benchmarkReads(b, dop.Security(security), 4<<10, 16) })
		b.Run(name+"/64MiB", func(b *testing.B) { benchmarkReads(b, dop.Security(security), 64<<20, 1) })
	}
}
