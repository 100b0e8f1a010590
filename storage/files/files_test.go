package files_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/files"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// event is an empty stream that does something when it is read.
type event func()

func (e event) Read([]byte) (int, error) {
	e()
	return 0, io.EOF
}

func TestDroppedVolumeTakesNoBytesAndLosesNone(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, volume := t.Context(), filepath.Join(t.TempDir(), "volume")
	drop := func() { must(errors.Join(os.Rename(volume, volume+".away"), os.Mkdir(volume, 0o700))) }
	mount := func() { must(errors.Join(os.Remove(volume), os.Rename(volume+".away", volume))) }
	wantUnmounted := func(what string, err error) {
		t.Helper()
		if err == nil || errors.Is(err, repo.ErrMissing) || !strings.Contains(err.Error(), "mounted?") {
			t.Errorf("%s: got %v", what, err)
		}
	}
	rows, _ := storagetest.Embedded(t)
	for _, start := range []string{"first start", "restart"} {
		blobs, err := files.Open(volume)
		must(err)
		upload := storagetest.Open(t, rows, blobs, repo.Options{}).NewUpload()
		defer upload.Close()

		drop()
		_, err = upload.Add(ctx, "a", strings.NewReader("bytes"))
		wantUnmounted(start+", writing", err)
		mount()
		stored, err := upload.Add(ctx, "a", strings.NewReader("bytes"))
		must(err)

		_, err = upload.Add(ctx, "a", io.MultiReader(strings.NewReader("bytes"), event(drop)))
		if err == nil {
			t.Errorf("%s: a write during which the volume dropped was acknowledged", start)
		}
		_, err = blobs.Get(ctx, stored.Blob, 0, 1)
		wantUnmounted(start+", reading", err)
		mount()
	}
}
