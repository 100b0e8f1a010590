package e2e

import (
	"bytes"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop/client"
)

var mirroredObjects = flag.Int("mirrored-objects", 800, "how many objects TestFirstSyncSurvivesKills copies")

func TestFirstSyncSurvivesKills(t *testing.T) {
	t.Parallel()
	source, ctx := startServer(t, "--log-level", "warn"), t.Context()
	c, ids := source.connect().Client, make([]string, *mirroredObjects)
	var loading errgroup.Group
	loading.SetLimit(32)
	for i := range ids {
		loading.Go(func() (err error) {
			size := 1000 + i%3000
			if i%200 == 0 {
				size = 3 << 19
			}
			if ids[i], err = c.Create(ctx, client.CreateOptions{}); err == nil {
				err = c.Put(ctx, ids[i], "content", bytes.NewReader(noise(size)))
			}
			if err == nil {
				err = c.SetAttributes(ctx, ids[i], "", map[string]string{"number": strconv.Itoa(i)})
			}
			return err
		})
	}
	must(t, loading.Wait())

	began := time.Now()
	replica := newServer(t, "--join", source.invite(), "--log-level", "warn")
	replica.start()
	for round, victim := range []*testServer{replica, source, replica, source} {
		copied, watcher := 0, replica.connect().Client
		eventually(t, func() error {
			copied = 0
			for _, err := range watcher.Objects(ctx) {
				if err != nil {
					return err
				}
				copied++
			}
			if copied < round*len(ids)/5 {
				return fmt.Errorf("only %d objects have arrived", copied)
			}
			return nil
		})
		victim.kill()
		t.Logf("kill %d came at %d of %d objects", round+1, copied, len(ids))
		victim.start()
	}
	replica.awaitFlows(3, flowIsCurrent)
	t.Logf("the sync took %v, restarts included", time.Since(began))
	awaitSameData(t, source, replica)

	source.stop()
	alone := replica.connect()
	for i, id := range ids {
		loading.Go(func() error {
			values, err := alone.Resolver.Resolve(ctx, id)
			if err == nil {
				_, err = fetchElement(ctx, alone.Client, id, "content")
			}
			if err != nil || len(values) == 0 {
				return fmt.Errorf("object %d has %d values: %w", i, len(values), err)
			}
			return nil
		})
	}
	must(t, loading.Wait())
}

// BenchmarkMirrorLatency measures from the start of a small write at the source
// until a client of the mirror reads it.
func BenchmarkMirrorLatency(b *testing.B) {
	source := startServer(b, "--log-level", "warn")
	replica := newServer(b, "--join", source.invite(), "--log-level", "warn")
	replica.start()
	ctx, writer, reader := b.Context(), source.connect().Client, replica.connect()
	id, err := writer.Create(ctx, client.CreateOptions{})
	must(b, err)
	replica.awaitFlows(3, flowIsCurrent)

	measure := func(b *testing.B, write func(i int) (arrived func() bool)) {
		var delays []time.Duration
		for i := 0; b.Loop(); i++ {
			began := time.Now()
			for arrived := write(i); !arrived(); time.Sleep(time.Millisecond / 2) {
				if time.Since(began) > patience {
					b.Fatal("the change never arrived")
				}
			}
			delays = append(delays, time.Since(began))
		}
		slices.Sort(delays)
		for name, share := range map[string]float64{"p50-ms": 0.5, "p99-ms": 0.99, "max-ms": 1} {
			b.ReportMetric(float64(delays[int(share*float64(len(delays)-1))].Microseconds())/1000, name)
		}
	}
	b.Run("element", func(b *testing.B) {
		measure(b, func(i int) func() bool {
			data := append(noise(4096), strconv.Itoa(i)...)
			must(b, writer.Put(ctx, id, "content", bytes.NewReader(data)))
			return func() bool {
				got, err := fetchElement(ctx, reader.Client, id, "content")
				return err == nil && bytes.Equal(got, data)
			}
		})
	})
	b.Run("object-and-handle", func(b *testing.B) {
		measure(b, func(int) func() bool {
			created, err := writer.Create(ctx, client.CreateOptions{})
			must(b, err)
			return func() bool {
				exists, _ := reader.Client.Exists(ctx, created)
				if exists {
					_, err = reader.Resolver.Resolve(ctx, created)
				}
				return exists && err == nil
			}
		})
	})
}
