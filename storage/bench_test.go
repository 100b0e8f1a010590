package storage_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/storage/storagetest"
)

// BenchmarkS3Put is the bound that the S3 server puts on deposits: a put, with no repository.
func BenchmarkS3Put(b *testing.B) {
	server := storagetest.StartS3(b)
	for _, load := range []struct{ size, writers int }{{4 << 10, 1}, {4 << 10, 16}, {256 << 20, 1}} {
		b.Run(fmt.Sprintf("%dKiB/%d-at-once", load.size>>10, load.writers), func(b *testing.B) {
			bucket, data := storagetest.OpenS3(b, server.NewBucket(b)), noise(load.size)
			b.SetBytes(int64(load.size))
			var puts errgroup.Group
			for writer := range load.writers {
				puts.Go(func() (err error) {
					for i := writer; i < b.N && err == nil; i += load.writers {
						err = bucket.Put(b.Context(), uuid.NewString()+".bench", strings.NewReader(data))
					}
					return err
				})
			}
			b.ResetTimer()
			if err := puts.Wait(); err != nil {
				b.Fatal(err)
			}
		})
	}
}
