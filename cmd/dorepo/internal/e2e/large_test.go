package e2e

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/storage/storagetest"
)

var largeElements = flag.Int("elements", 150_000, "how many elements the object of BenchmarkLargeObject has")

// BenchmarkLargeObject deposits and deletes one large object. It reports the
// longest that another writer waited meanwhile, and the servers' peak memory.
func BenchmarkLargeObject(b *testing.B) {
	folder := smallFiles(b, *largeElements)
	measure := func(b *testing.B, servers ...*testServer) {
		ctx, stop := context.WithCancel(b.Context())
		longest := make([]time.Duration, len(servers))
		var writers sync.WaitGroup
		for i, s := range servers {
			c := s.connect().Client
			id, err := c.Create(ctx, client.CreateOptions{})
			must(b, err)
			writers.Go(func() {
				for range time.Tick(20 * time.Millisecond) {
					began := time.Now()
					if err := c.SetAttributes(ctx, id, "", map[string]string{"at": began.String()}); ctx.Err() != nil {
						return
					} else if err != nil {
						b.Error(err)
					}
					longest[i] = max(longest[i], time.Since(began))
				}
			})
		}
		timed := func(unit string, args ...string) string {
			began := time.Now()
			output, err := program(ctx, append(args, "--data", servers[0].data)...).Output()
			must(b, err)
			b.ReportMetric(time.Since(began).Seconds(), unit)
			return strings.TrimSpace(string(output))
		}
		for b.Loop() {
			timed("delete-s", "rm", "--object", timed("deposit-s", "put", folder))
		}
		stop()
		writers.Wait()
		for i, s := range servers {
			b.ReportMetric(float64(longest[i].Milliseconds()), fmt.Sprintf("server%d-longest-wait-ms", i+1))
			b.ReportMetric(s.peakMiB(), fmt.Sprintf("server%d-peak-MiB", i+1))
		}
	}
	b.Run("sqlite", func(b *testing.B) { measure(b, startServer(b, "--log-level", "warn")) })
	b.Run("postgres", func(b *testing.B) {
		first, second := startTwoServers(b, "admin")
		measure(b, first, second)
	})
}

// BenchmarkUnfinishedForms reports a server's peak memory with 200 forms that have sent 21 MiB each, and stalled.
func BenchmarkUnfinishedForms(b *testing.B) {
	part := func(name string, size int) string {
		return fmt.Sprintf("--b\r\nContent-Disposition: form-data; name=file; filename=%s\r\n\r\n%s\r\n", name, noise(size))
	}
	var form strings.Builder
	for i := range 640 {
		form.WriteString(part(fmt.Sprint(i), 32<<10))
	}
	measure := func(b *testing.B, body string, storage ...string) {
		s := startServer(b, storage...)
		s.run("rights", "grant", "everyone", "deposit")
		for b.Loop() {
			var sent sync.WaitGroup
			for range 200 {
				unsent, sending := io.Pipe()
				b.Cleanup(func() { sending.CloseWithError(io.ErrUnexpectedEOF) })
				go func() {
					if response, err := http.Post("http://"+s.info.HTTP.String()+"/api/objects", "multipart/form-data; boundary=b", unsent); err == nil {
						b.Errorf("an unfinished form was answered: %s", response.Status)
						response.Body.Close()
					}
				}()
				sent.Go(func() { _, _ = io.Copy(sending, io.LimitReader(strings.NewReader(body), int64(len(body)))) })
			}
			sent.Wait()
			s.run("put", writeFile(b, "meanwhile", noise(4096)))
		}
		b.ReportMetric(s.peakMiB(), "peak-MiB")
		s.kill()
	}
	b.Run("sqlite", func(b *testing.B) { measure(b, form.String()+part("last", 1<<20)) })
	b.Run("postgres", func(b *testing.B) {
		measure(b, part("first", 32<<10)+part("last", 21<<20), "--database", storagetest.StartPostgres(b).NewDatabase(b), "--elements", storagetest.StartS3(b).NewBucket(b))
	})
}
