package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func TestServiceReturnsAfterAnOutage(t *testing.T) {
	postgres, s3 := storagetest.StartPostgres(t), storagetest.StartS3(t)
	s := startServer(t, "--database", postgres.NewDatabase(t), "--elements", s3.NewBucket(t))
	ctx, c := t.Context(), s.connect()
	id := s.run("put", writeFile(t, "a", []byte("kept")))
	wantReadiness := func(want int) {
		eventually(t, func() error {
			if status, _ := s.probe("/readyz"); status != want {
				return fmt.Errorf("/readyz gives %d", status)
			}
			return nil
		})
	}
	for _, store := range []interface {
		Start()
		Stop()
	}{postgres, s3} {
		store.Stop()
		_, readErr := fetchElement(ctx, c.Client, id, "a")
		writeErr := c.Client.Put(ctx, id, "a", strings.NewReader("lost"))
		// Without the database the caller's key cannot be checked either, once it has left the cache.
		isOutage := func(err error) bool {
			return errors.Is(err, dop.ErrStorage) || store == postgres && errors.Is(err, dop.ErrServer)
		}
		if !isOutage(readErr) || !isOutage(writeErr) {
			t.Fatalf("without %T, a read gave %v and a write %v", store, readErr, writeErr)
		}
		if store == postgres {
			if _, err := c.Resolver.Resolve(ctx, testPrefix+"/never-asked"); err == nil || errors.Is(err, handle.ErrNotFound) {
				t.Fatalf("without the database, resolving gave %v", err)
			}
			// A caller who cannot be checked is not told that their key is wrong.
			if _, err := s.connect().Client.Exists(ctx, id); err == nil || errors.Is(err, dop.ErrDenied) {
				t.Fatalf("without the database, a new caller got %v", err)
			}
		}
		wantReadiness(http.StatusServiceUnavailable)

		store.Start()
		wantReadiness(http.StatusOK)
		eventually(t, func() error { return c.Client.Put(ctx, id, "b", strings.NewReader("new")) })
		wantPhrases(t, s.run("get", id, "a"), "kept")
	}
}

func TestAbandonedTransfersLeakNothing(t *testing.T) {
	s3 := storagetest.StartS3(t)
	s := startServer(t, "--elements", s3.NewBucket(t))
	ctx, data := t.Context(), noise(20<<20)
	id := s.run("put", writeFile(t, "a", data))
	goroutines, files := s.gauge("go_goroutines"), s.gauge("process_open_fds")
	stored := countFiles(t, s3.Dir)

	c := s.connect().Client
	const abandoned = 12
	for range abandoned {
		body, err := c.Get(ctx, id, "a")
		must(t, err)
		_, err = io.CopyN(io.Discard, body, 1000)
		must(t, err)
		body.Close()
		if c.Put(ctx, id, "a", io.MultiReader(bytes.NewReader(data[:9<<20]), iotest.ErrReader(errors.New("gave up")))) == nil {
			t.Fatal("an abandoned upload succeeded")
		}
	}
	c.Close()
	eventually(t, func() error {
		// A few idle connections to S3 may stay, but not one for each transfer.
		if now := s.gauge("go_goroutines"); now >= goroutines+abandoned {
			return fmt.Errorf("%v goroutines, after %v", now, goroutines)
		}
		if now := s.gauge("process_open_fds"); now >= files+abandoned/2 {
			return fmt.Errorf("%v open files, after %v", now, files)
		}
		if parts, spooled := countFiles(t, s3.Dir)-stored, countFiles(t, filepath.Join(s.data, "tmp")); parts+spooled != 0 {
			return fmt.Errorf("%d files are left in the bucket, and %d in the data folder", parts, spooled)
		}
		return nil
	})
	s.run("verify")
}

func countFiles(t *testing.T, dir string) (n int) {
	must(t, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			n++
		}
		return nil // files come and go during the walk
	}))
	return n
}
