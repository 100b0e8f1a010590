package dop_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/internal/doptest"
)

func startLimited(t *testing.T, limits dop.Limits) *doptest.Server {
	return doptest.Start(t, dop.Options{Limits: limits, AllowClearCallers: true}, serve)
}

func TestSizeLimits(t *testing.T) {
	server := startLimited(t, dop.Limits{MaxMessage: 50_000, MaxChunk: 300_000})
	peer, _ := connectPlain(t, server, initLine)
	peer.call(1, "", "echo&padding="+strings.Repeat("x", 49_000))
	peer.next(1, "response:status=pending")
	line := "large:" + strings.Repeat("x", 299_993)
	peer.send(1, line+"\n")
	peer.send(0, "closestream:channelid=1&streamid=input\n")
	peer.next(1, line)
	peer.call(2, "", "who&padding="+strings.Repeat("x", 50_000))
	refused(t, peer.next(2, "").Err(), dop.ErrProtocol, "limit of 50000")
	peer.send(0, strings.Repeat("x", 50_001))
	refused(t, peer.next(0, "response:status=error").Err(), dop.ErrProtocol, "limit of 50000")

	peer, _ = connectPlain(t, server, initLine)
	_, _ = peer.Write([]byte{0, 0, 0, 1, 0xff, 0xff, 0xff, 0xff})
	refused(t, peer.next(0, "").Err(), dop.ErrProtocol, "limit is 300000")
	peer.awaitHangUp()

	_, err := invoke(server.Dial(t, dop.Dialer{}), strings.Repeat("x", 50_000), "")
	refused(t, err, dop.ErrProtocol, "limit of 50000")
}

func TestChannelFlood(t *testing.T) {
	for mention, limits := range map[string]dop.Limits{
		"limit is 8 per connection":              {MaxChannels: 8},
		"address has reached its limit of 8 ope": {MaxCallsPerAddress: 8},
		"server has reached its limit of 8 ope":  {MaxCalls: 8, MaxCallsPerAddress: 100},
	} {
		server := startLimited(t, limits)
		peer, _ := connectPlain(t, server, initLine)
		for channel := range uint32(500) {
			peer.call(channel+1, "", "wait")
		}
		check(t, peer.next(8, "").Err())
		refused(t, peer.next(500, "").Err(), dop.ErrServer, mention)
		if stats := server.Stats(); stats.Calls != 8 || stats.Refused != 492 {
			t.Errorf("%+v", stats)
		}
		peer.Close()
		doptest.Eventually(t, "all is freed", func() bool { return server.Stats().Connections == 0 })
		expect(t, server.Dial(t, dop.Dialer{}), "who", "", dop.AnonymousID)
	}
}

func TestConnectionLimits(t *testing.T) {
	server := startLimited(t, dop.Limits{MaxConnections: 4})
	for range 3 {
		server.Dial(t, dop.Dialer{})
	}
	_, err := dop.Dialer{Directory: server.Directory}.Dial(t.Context(), repository, server.Info)
	refused(t, err, dop.ErrServer, "address has reached its limit of 3 connections")

	// The last place is kept for someone else, and then the server is full.
	other := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	conn, err := other.Dial("tcp", server.Info.Address())
	if err != nil {
		t.Skip("there is no second loopback address:", err)
	}
	defer conn.Close()
	doptest.Eventually(t, "the other address is admitted", func() bool { return server.Stats().Connections == 4 })
	_, answer := connectPlain(t, server, initLine)
	refused(t, answer.Err(), dop.ErrServer, "server has reached its limit of 4 connections")
}

func TestChallengeFlood(t *testing.T) {
	peer, _ := connectPlain(t, startLimited(t, dop.Limits{}), initLine)
	peer.send(0, strings.Repeat("authenticate:nonce=00&_requestid=a\n", 9))
	refused(t, peer.next(0, "response:status=error").Err(), dop.ErrProtocol, "limit is 8 challenges")
}

func TestSilentPeers(t *testing.T) {
	const brief = 500 * time.Millisecond
	t.Run("before init", func(t *testing.T) {
		t.Parallel()
		peer, _ := connectPlain(t, startLimited(t, dop.Limits{HandshakeTimeout: brief}), "")
		_, _ = io.WriteString(peer, "init:proto")
		peer.awaitHangUp()
	})
	t.Run("idle", func(t *testing.T) {
		t.Parallel()
		peer, _ := connectPlain(t, startLimited(t, dop.Limits{IdleTimeout: brief}), initLine)
		peer.awaitHangUp()
	})
	t.Run("in a chunk", func(t *testing.T) {
		t.Parallel()
		peer, _ := connectPlain(t, startLimited(t, dop.Limits{ProgressTimeout: brief}), initLine)
		_, _ = peer.Write(chunk(1, "never finished")[:12])
		peer.awaitHangUp()
	})
	t.Run("when challenged", func(t *testing.T) {
		t.Parallel()
		peer, _ := connectPlain(t, startLimited(t, dop.Limits{HandshakeTimeout: 3 * brief}), initLine)
		peer.call(1, alice, "who")
		refused(t, peer.next(1, "").Err(), dop.ErrDenied, "limit of 1.5s")
	})
	t.Run("in an upload, beside a long poll", func(t *testing.T) {
		t.Parallel()
		server := startLimited(t, dop.Limits{ProgressTimeout: 2 * brief, IdleTimeout: 2 * brief})
		peer, _ := connectPlain(t, server, initLine)
		peer.call(1, "", "wait")
		peer.next(1, "response:status=success")
		peer.call(2, "", "echo")
		refused(t, peer.next(2, "response:status=error").Err(), dop.ErrNetwork, "limit of 1s")
		doptest.Eventually(t, "only the poll is left", func() bool { return server.Stats().Calls == 1 })
	})
}

func TestPeersThatDoNotRead(t *testing.T) {
	failures := make(chan error, 1)
	server := doptest.Start(t, dop.Options{Limits: dop.Limits{ProgressTimeout: time.Second}}, func(ctx context.Context, call *dop.Call) error {
		if call.Operation != "endless" {
			return serve(ctx, call)
		}
		var err error
		for data := make([]byte, 1<<20); err == nil; {
			_, err = call.Write(data)
		}
		failures <- err
		return err
	})
	for _, control := range []string{"", "block:channelid=1\n"} {
		peer, _ := connectPlain(t, server, initLine)
		peer.call(1, "", "endless")
		peer.send(0, control)
		expect(t, server.Dial(t, dop.Dialer{}), "who", "", dop.AnonymousID)
		refused(t, doptest.Receive(t, failures), dop.ErrNetwork, "limit of 1s")
	}
}

func TestPeerThatIgnoresBlock(t *testing.T) {
	server := startLimited(t, dop.Limits{MaxConnectionBuffer: 2 << 20, ProgressTimeout: time.Second})
	peer, _ := connectPlain(t, server, initLine)
	peer.call(1, "", "wait")
	sent := make(chan int, 1)
	go func() {
		data, mebibytes := chunk(1, strings.Repeat("x", 1<<20)), 0
		for ; mebibytes < 500; mebibytes++ {
			if _, err := peer.Write(data); err != nil {
				break
			}
		}
		sent <- mebibytes
	}()
	peer.next(0, "block:channelid=1")
	expect(t, server.Dial(t, dop.Dialer{}), "who", "", dop.AnonymousID)
	if mebibytes := doptest.Receive(t, sent); mebibytes > 100 { // the kernel's buffers take some
		t.Errorf("the server took %d MiB that nothing reads", mebibytes)
	}
}

func TestRequireTLS(t *testing.T) {
	server := doptest.Start(t, dop.Options{RequireTLS: true}, serve)
	expect(t, server.Dial(t, dop.Dialer{}), "who", "", dop.AnonymousID)
	_, err := dop.Dialer{Security: dop.Legacy}.Dial(t.Context(), repository, server.Info)
	refused(t, err, dop.ErrDenied, "requires TLS")
	peer, _ := connectPlain(t, server, initLine)
	peer.call(1, "", "who")
	refused(t, peer.next(1, "").Err(), dop.ErrDenied, "requires TLS")
}

func TestDiffieHellmanLimits(t *testing.T) {
	vectors, err := os.ReadFile("testdata/key-exchange.json")
	check(t, err)
	keys := regexp.MustCompile(`"client_public_key": "(\w+)"`).FindAllStringSubmatch(string(vectors), -1)
	for i, limits := range []dop.Limits{{MinDHBits: 1024}, {MaxDHBits: 1024}} {
		peer, _ := connectPlain(t, startLimited(t, limits), initLine)
		peer.send(0, fmt.Sprintf("authenticate:setup_encryption=1&nonce=00&public_key=%s&_requestid=c0\n", keys[i][1]))
		refused(t, peer.next(0, "").Err(), dop.ErrCrypto, "1024")
	}
}

func TestIdleConnectionsAreSmall(t *testing.T) {
	const connections = 200
	inUse := func() int {
		runtime.GC()
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc + stats.StackInuse)
	}
	server := startLimited(t, dop.Limits{})
	before := inUse()
	for range connections {
		peer, _ := connectPlain(t, server, initLine)
		peer.call(1, "", "who")
		peer.next(0, "closestream")
	}
	if each := (inUse() - before) / connections; each > 40<<10 {
		t.Errorf("a connection takes %d bytes, both ends together", each)
	}
}

// FuzzServer sends anything after a valid init. The server must end the connection and free its calls.
func FuzzServer(f *testing.F) {
	f.Add(append(chunk(0, "openchannel:channelid=1&_requestid=a\n"), chunk(1, "do:callerid=test/alice&objectid=a/b&operationid=echo\nabc")...))
	f.Add(chunk(0, "authenticate:nonce=00&_requestid=a\nopenchannel:channelid=2\nblock:channelid=2\nabort:channelid=2\n"))
	f.Add(chunk(0, "response:_requestid=r0&auth_type=hsseckey&auth_response=00&numcreds=1&cred0=30\nclosestream:channelid=1&streamid=input\n"))
	server := doptest.Start(f, dop.Options{AllowClearCallers: true, Logger: zerolog.New(panicOnError{}).Level(zerolog.ErrorLevel)}, serve)
	f.Fuzz(func(t *testing.T, input []byte) {
		peer, _ := connectPlain(t, server, initLine)
		_, _ = peer.Write(input)
		_ = peer.Conn.(*net.TCPConn).CloseWrite()
		peer.awaitHangUp()
		doptest.Eventually(t, "the calls end", func() bool { return server.Stats().Calls == 0 })
	})
}

// panicOnError turns a recovered panic back into a crash that fuzzing notices.
type panicOnError struct{}

func (panicOnError) Write(line []byte) (int, error) { panic(string(line)) }
