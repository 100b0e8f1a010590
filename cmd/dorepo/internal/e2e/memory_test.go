package e2e

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// BenchmarkPeakMemory reports the most that a new server has had resident after each kind of work.
func BenchmarkPeakMemory(b *testing.B) {
	measure := func(name string, toS3 bool, work func(b *testing.B, c *client.Client, id string)) {
		b.Run(name, func(b *testing.B) {
			var storage []string
			if toS3 {
				storage = []string{"--database", storagetest.StartPostgres(b).NewDatabase(b), "--elements", storagetest.StartS3(b).NewBucket(b)}
			}
			s := startServer(b, storage...)
			c := s.connect().Client
			id, err := c.Create(b.Context(), client.CreateOptions{})
			must(b, err)
			for b.Loop() {
				work(b, c, id)
			}
			b.ReportMetric(s.peakMiB(), "peak-MiB")
		})
	}
	measure("2GiB-in-and-out", false, inAndOut(2<<30))
	measure("6GiB-in-and-out-of-S3", true, inAndOut(6<<30))
	measure("50x4KiB-to-S3", true, func(b *testing.B, c *client.Client, id string) {
		var uploads errgroup.Group
		uploads.SetLimit(50)
		for i := range 2000 {
			uploads.Go(func() error { return c.Put(b.Context(), id, fmt.Sprint(i), bytes.NewReader(noise(4096))) })
		}
		must(b, uploads.Wait())
	})
}

func inAndOut(size int64) func(*testing.B, *client.Client, string) {
	return func(b *testing.B, c *client.Client, id string) {
		must(b, c.Put(b.Context(), id, "large", io.LimitReader(rand.NewChaCha8([32]byte{}), size)))
		body, err := c.Get(b.Context(), id, "large")
		must(b, err)
		defer body.Close()
		if n, err := io.Copy(io.Discard, body); err != nil || n != size {
			b.Fatalf("read back %d bytes, %v", n, err)
		}
	}
}
