package repo_test

import (
	"bytes"
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// BenchmarkDeposit is the three commits of a deposit, without any protocol.
func BenchmarkDeposit(b *testing.B) {
	data := make([]byte, 4096)
	for _, writers := range []int{1, 16} {
		b.Run(fmt.Sprint(writers, "-at-once"), func(b *testing.B) {
			ctx := b.Context()
			r := storagetest.Repository(b, repo.Options{HandleValues: []handle.Value{handle.NewValue(1, "URL", data[:80])}})
			var deposits errgroup.Group
			deposits.SetLimit(writers)
			for b.Loop() {
				deposits.Go(func() error {
					id, err := r.Create(ctx, repo.NewObject{})
					if err != nil {
						return err
					}
					object, err := r.Object(ctx, id)
					if err != nil {
						return err
					}
					if _, err := r.PutElement(ctx, object, "content", bytes.NewReader(data), repo.PutOptions{}); err != nil {
						return err
					}
					return r.SetAttributes(ctx, object, "", map[string]string{"title": "benchmark"})
				})
			}
			if err := deposits.Wait(); err != nil {
				b.Fatal(err)
			}
		})
	}
}
