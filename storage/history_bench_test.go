package storage_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// BenchmarkHistory does the same work on a small object and on one a hundred
// times as large, by turns, and reports the medians and their ratio.
func BenchmarkHistory(b *testing.B) {
	measure := func(b *testing.B, r *repo.Repository) {
		ctx, count := b.Context(), 0
		change := func(b *testing.B, id string, names ...string) {
			c := repo.Change{ID: id, Upload: r.NewUpload()}
			defer c.Upload.Close()
			if c.Object, _ = r.Object(ctx, id); c.Object != nil {
				c.ID = ""
			}
			for _, name := range names {
				count++
				content, err := c.Upload.Add(ctx, name, strings.NewReader(fmt.Sprint(count)))
				must(b, err)
				must(b, c.Upload.Queue(repo.Part{Name: name, Content: &content}))
			}
			_, err := r.Commit(ctx, c)
			must(b, err)
		}
		for _, size := range []int{1000, 100_000} {
			names := make([]string, size)
			for i := range names {
				names[i] = fmt.Sprint(i)
			}
			change(b, fmt.Sprint("wide/", size), names...)
			for i := range size / 10 {
				change(b, fmt.Sprint("long/", size/10), names[i%10])
			}
		}
		b.Run("change", func(b *testing.B) {
			compare(b, "wide/1000", "wide/100000", func(id string) { change(b, id, fmt.Sprint(count%1000)) })
		})
		b.Run("first-version", func(b *testing.B) {
			compare(b, "long/100", "long/10000", func(id string) {
				object, err := r.Object(ctx, id)
				must(b, err)
				first, err := r.FindVersion(ctx, object, "1")
				must(b, err)
				if content := contentAt(b, r, first); len(content) != 2 {
					b.Fatalf("version 1 has %v", content)
				}
			})
		})
	}
	open := func(b *testing.B, store repo.Store, blobs repo.BlobStore) *repo.Repository {
		return storagetest.Open(b, store, blobs, repo.Options{InlineBytes: 1024}) // so that only the database is measured
	}
	store, blobs := storagetest.Embedded(b)
	b.Run("sqlite", func(b *testing.B) { measure(b, open(b, store, blobs)) })
	b.Run("postgres", func(b *testing.B) {
		_, blobs := storagetest.Embedded(b)
		measure(b, open(b, storagetest.OpenPostgres(b, storagetest.StartPostgres(b).NewDatabase(b)), blobs))
	})
}

func compare(b *testing.B, small, large string, work func(id string)) {
	times := map[string][]time.Duration{}
	for b.Loop() {
		for _, id := range []string{small, large} {
			began := time.Now()
			work(id)
			times[id] = append(times[id], time.Since(began))
		}
	}
	median := func(id string) float64 {
		slices.Sort(times[id])
		return times[id][len(times[id])/2].Seconds() * 1000
	}
	b.ReportMetric(median(small), "small-ms")
	b.ReportMetric(median(large), "large-ms")
	b.ReportMetric(median(large)/median(small), "ratio")
}
