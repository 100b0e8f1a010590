package operations_test

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func TestInternalElementsOfADepositAreBounded(t *testing.T) {
	s := newSite(t, operations.Options{})
	var entries []string
	for i := range 17 {
		entries = append(entries, fmt.Sprint("internal.", i), strings.Repeat("0", 1<<20))
	}
	_, err := s.admin.importZip(exportOf(t, entries...))
	refused(t, err, dop.ErrBadRequest, "internal.* elements", "limit of 16777216 bytes")
	_, err = s.service.Create(t.Context(), operations.Caller{ID: s.admin.id}, operations.Deposit{Files: func(yield func(operations.File, error) bool) {
		for i := 0; i < len(entries) && yield(operations.File{Name: entries[i], Body: strings.NewReader(entries[i+1])}, nil); i += 2 {
		}
	}})
	refused(t, err, dop.ErrBadRequest, "internal.* elements")
	equal(t, column(t, s.admin.do(s.id, dop.OpListObjects), "objectid"), s.id)
}

// heldBlobs tells of each Put, and lets none through until it is opened.
type heldBlobs struct {
	repo.BlobStore
	arrived, open chan struct{}
}

func (b *heldBlobs) Put(ctx context.Context, key string, r io.Reader) error {
	if b.open != nil {
		b.arrived <- struct{}{}
		<-b.open
	}
	return b.BlobStore.Put(ctx, key, r)
}

func TestLargeImportsHoldUpNoSmallOne(t *testing.T) {
	const large = 4
	store, files := storagetest.Embedded(t)
	blobs := &heldBlobs{BlobStore: files, arrived: make(chan struct{}, large+1)}
	repository := storagetest.Open(t, store, blobs, repo.Options{InlineBytes: 32 << 10})
	admin := operations.Caller{ID: prefix + "/repository"}
	_, err := repository.Create(t.Context(), repo.NewObject{ID: admin.ID})
	must(t, err)
	service := operations.New(repository, operations.Options{ID: admin.ID, TempDir: t.TempDir()})
	entries := []string{"blob", strings.Repeat("0", 100<<10)}
	for i := range 80 {
		entries = append(entries, fmt.Sprint(i), strings.Repeat("0", 30<<10))
	}
	heavy := zipOf(t, entries...)

	blobs.open = make(chan struct{})
	var imports sync.WaitGroup
	defer imports.Wait()
	defer close(blobs.open)
	for range large {
		imports.Go(func() {
			if _, err := service.Create(t.Context(), admin, operations.Deposit{Zip: strings.NewReader(heavy)}); err != nil {
				t.Error(err)
			}
		})
		<-blobs.arrived
	}
	patient, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	_, err = service.Create(patient, admin, operations.Deposit{Zip: strings.NewReader(zipOf(t, "small", "x"))})
	must(t, err)
}

func TestSlowWriteKeepsItsCallerWaiting(t *testing.T) {
	s := newSiteIn(t, directory{}, prefix, operations.Options{}, func(o *dop.Options) { o.ProgressTimeout = 4 * time.Second })
	heard := make(chan struct{})
	s.service.Register(operations.Operation{ID: "test/slow", Writes: true, Serve: func(ctx context.Context, _ *operations.Task, call *dop.Call) error {
		_, err := io.Copy(io.Discard, call)
		select {
		case <-heard:
		case <-ctx.Done():
		}
		return err
	}})
	patient, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	stream, err := s.admin.Invoke(patient, dop.Request{Operation: "test/slow"})
	must(t, err)
	defer stream.Close()
	must(t, stream.CloseWrite())
	start := make([]byte, len("response:&"))
	_, err = io.ReadFull(stream, start)
	must(t, err)
	close(heard)
	rest, err := io.ReadAll(stream)
	must(t, err)
	equal(t, column(t, string(start)+string(rest), "status"), "success")
}
