package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle/resolver"
)

var soakTime = flag.Duration("soak", 3*time.Second, "how long TestSoak runs")

// TestSoak runs a mixed load, with a mirror following and bad clients mixed in.
// It logs both servers' use of resources twenty times, so that a trend shows.
func TestSoak(t *testing.T) {
	flags := []string{"--log-level", "error", "--sweep-grace", "1m", "--keep-versions", "off", "--handshake-timeout", "5s"}
	source := startServer(t, append(flags, "--verify-rate", "2MiB", "--verify-interval", "1m")...)
	mirror := newServer(t, append(flags, "--join", source.invite())...)
	mirror.start()
	awaitSameData(t, source, mirror)
	servers := []*testServer{source, mirror}
	before := []resources{source.resources(), mirror.resources()}

	var rounds, abuses atomic.Int64
	var clients sync.WaitGroup
	load, stop := context.WithCancel(t.Context())
	defer clients.Wait()
	defer stop()
	for i := range 4 {
		good, bad, random := source.connect(), servers[i%2].connect(), rand.New(rand.NewPCG(uint64(i), 0))
		clients.Go(func() {
			defer good.Client.Close()
			for tick := time.Tick(100 * time.Millisecond); load.Err() == nil; <-tick {
				if err := useWell(t.Context(), good, random); err != nil {
					t.Error(err)
					stop()
				}
				rounds.Add(1)
			}
		})
		clients.Go(func() {
			defer bad.Client.Close()
			for tick := time.Tick(50 * time.Millisecond); load.Err() == nil; <-tick {
				misbehave(load, bad, int(abuses.Add(1)))
			}
		})
	}
	for started := time.Now(); time.Since(started) < *soakTime && load.Err() == nil; {
		time.Sleep(*soakTime / 20)
		t.Logf("%6.0fs  source %v  mirror %v", time.Since(started).Seconds(), source.resources(), mirror.resources())
	}
	stop()
	clients.Wait()

	awaitSameData(t, source, mirror)
	for i, s := range servers {
		t.Log(s.run("verify"))
		eventually(t, func() error {
			// The pools of database connections and of 32 DOP workers have filled meanwhile.
			if now := s.resources(); now.goroutines > before[i].goroutines+40 || now.files > before[i].files+20 {
				return fmt.Errorf("idle again, the server has %v, after %v", now, before[i])
			}
			return nil
		})
		t.Logf("before: %v; after: %v", before[i], s.resources())
		if strings.Contains(s.log(), "panic") {
			t.Error("a request panicked")
		}
	}
	t.Logf("%d rounds of good use, %d of bad", rounds.Load(), abuses.Load())
}

type resources struct{ residentMiB, goroutines, files float64 }

func (r resources) String() string {
	return fmt.Sprintf("%3.0f MiB, %3.0f goroutines, %3.0f files", r.residentMiB, r.goroutines, r.files)
}

func (s *testServer) resources() resources {
	_, page := s.probe("/metrics")
	return resources{
		numberAfter(s.t, page, "process_resident_memory_bytes") / (1 << 20),
		numberAfter(s.t, page, "go_goroutines"), numberAfter(s.t, page, "process_open_fds"),
	}
}

// useWell takes one object through most of what can be done to it.
func useWell(ctx context.Context, c *command.Connection, random *rand.Rand) error {
	id, err := c.Client.Create(ctx, client.CreateOptions{})
	if err != nil {
		return err
	}
	data := noise(random.IntN([]int{8 << 10, 8 << 10, 8 << 10, 400 << 10}[random.IntN(4)]))
	word := fmt.Sprint("w", random.Uint64())
	if err := errors.Join(
		c.Client.Put(ctx, id, "content", bytes.NewReader(data)),
		c.Client.Append(ctx, id, "content", strings.NewReader(word)),
		c.Client.SetAttributes(ctx, id, "", map[string]string{"title": word}),
		c.Client.Put(ctx, id, "internal.rights", strings.NewReader("accept:1037/5,1037/50,1037/48 * *\n")),
	); err != nil {
		return err
	}
	if got, err := fetchElement(ctx, c.Client, id, "content"); err != nil || !bytes.Equal(got, append(data, word...)) {
		return fmt.Errorf("%s came back as %d bytes: %w", id, len(got), err)
	}
	if _, _, err := c.Resolver.Lookup(ctx, resolver.Request{Name: id, Uncertified: true}); err != nil {
		return err
	}
	switch random.IntN(10) {
	case 0:
		results, err := c.Client.Search(ctx, client.Query{Text: word, UpToDate: true})
		if err != nil {
			return err
		}
		if results.Close(); results.Total != 1 {
			return fmt.Errorf("%s was found %d times", id, results.Total)
		}
	case 1, 2:
		response, err := http.Get("http://" + c.Info.HTTP.String() + "/" + id)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if page, err := io.ReadAll(response.Body); !bytes.Contains(page, []byte(word)) {
			return fmt.Errorf("the landing page of %s is %s, without its title: %w", id, response.Status, err)
		}
	case 3, 4, 5:
		return c.Client.Delete(ctx, id)
	}
	return nil
}

// misbehave does one of the things that broken clients do. How the server refuses is tested elsewhere.
func misbehave(ctx context.Context, c *command.Connection, n int) {
	const hello = "init:protocol=dop&protocol_major_version=1&protocol_minor_version=4\n"
	chunk := func(channel int, data string) string {
		return string(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(channel)), uint32(len(data)))) + data
	}
	send := func(network string, to fmt.Stringer, data string, linger time.Duration) {
		if conn, err := net.Dial(network, to.String()); err == nil {
			_ = conn.SetDeadline(time.Now().Add(time.Second))
			_, _ = io.WriteString(conn, data)
			time.AfterFunc(linger, func() { conn.Close() })
		}
	}
	garbage, linger := string(noise(100+n%400)), time.Duration(n%3)*time.Second
	switch n % 11 {
	case 0:
		send("tcp", c.Info.DOP, garbage, linger)
	case 1:
		send("tcp", c.Info.DOP, hello+chunk(0, garbage)+"\x00\x00\x00\x01\x00\x30\x00\x00half a chunk", linger)
	case 2:
		flood := []string{hello}
		for channel := range 1100 {
			flood = append(flood, chunk(0, fmt.Sprintf("openchannel:channelid=%d&_requestid=%[1]d\n", channel+1)))
		}
		send("tcp", c.Info.DOP, strings.Join(flood, ""), 0)
	case 3:
		send("tcp", c.Info.DOP, "\x16\x03\x01"+garbage, linger)
	case 4:
		send("tcp", c.Info.Handle, garbage, linger)
	case 5:
		send("udp", c.Info.Handle, garbage, 0)
	case 6: // the first fragment of a long request, whose rest never comes
		envelope := binary.BigEndian.AppendUint32([]byte{2, 11, 0x22, 11, 0, 0, 0, 0}, uint32(n))
		send("udp", c.Info.Handle, string(slices.Concat(envelope, []byte{0, 0, 0, 0, 0, 1, 0, 0}, noise(492))), 0)
	case 7:
		send("tcp", c.Info.HTTP, "PUT /api/objects/x/y?element=a HTTP/1.1\r\nHost: x\r\nContent-Length: 999999\r\n\r\nshort", linger)
	case 8:
		send("tcp", c.Info.HTTP, "GET /api/obj", linger)
	case 9:
		_ = c.Client.Put(ctx, c.Info.Admin().Handle, "cut off", io.MultiReader(bytes.NewReader(noise(300<<10)), iotest.ErrReader(io.ErrClosedPipe)))
	case 10:
		_, _ = c.Client.Create(ctx, client.CreateOptions{Zip: strings.NewReader("PK\x03\x04" + garbage)})
	}
}
