package index_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/index"
)

func TestDamagedFileIsRebuilt(t *testing.T) {
	f, path := newEmbedded(t), filepath.Join(t.TempDir(), "search.db")
	f.create("one", "title", "needle")
	overwriteFrom := func(start int) func() error {
		return func() error {
			file, err := os.ReadFile(path)
			return errors.Join(err, os.WriteFile(path, append(file[:start], bytes.Repeat([]byte{0xab}, len(file)-start)...), 0o600))
		}
	}
	for _, damage := range []func() error{
		func() error { return nil }, func() error { return os.Remove(path) }, func() error { return os.Truncate(path, 5000) },
		overwriteFrom(0), overwriteFrom(4096), overwriteFrom(2 * 4096), overwriteFrom(4 * 4096),
	} {
		f.stop()
		must(t, damage())
		opened, err := index.OpenSQLite(path)
		must(t, err)
		f.index = opened
		f.start(search.Options{})
		f.finds("needle", "one")
		f.stop()
		must(t, opened.Close())
	}
}

func TestIndexOfAnotherHistoryIsRebuilt(t *testing.T) {
	first, second := newEmbedded(t), newEmbedded(t)
	first.create("one")
	first.finds("*", "one")
	first.stop()
	second.stop()
	second.create("two")
	second.index = first.index
	second.start(search.Options{})
	second.finds("*", "two")

	// The same repository, put back to an older copy: its log does not have the index's last transaction.
	for _, shift := range []int64{-1, 1 << 30} {
		second.stop()
		must(t, second.index.Update(t.Context(), func(at search.Position, w search.Writer) (search.Position, error) {
			return search.Position{Source: at.Source, Objects: at.Objects + 1<<30, Log: at.Log + 1000*shift}, w.RemoveAll(at.Log)
		}))
		second.start(search.Options{})
		second.finds("*", "two")
	}
}

func TestIndexOfTheFirstFormatIsRebuilt(t *testing.T) {
	f := newEmbedded(t)
	object := f.create("one", "title", "Hawaiʻi")
	f.finds("*", "one")
	f.stop()
	must(t, f.index.Update(t.Context(), func(at search.Position, w search.Writer) (search.Position, error) {
		at.Source = f.repo.Instance() + " 1"
		return at, w.RemoveAll(object.Num)
	}))
	f.start(search.Options{})
	f.finds("hawaii", "one")
}

// countingRows counts the elements that are listed.
type countingRows struct {
	search.Rows
	listed atomic.Int64
}

func (c *countingRows) ElementRange(ctx context.Context, after *repo.Element, last int64, withData bool, limit int) ([]*repo.Element, error) {
	page, err := c.Rows.ElementRange(ctx, after, last, withData, limit)
	c.listed.Add(int64(len(page)))
	return page, err
}

func TestLargeObjectIsReadOnce(t *testing.T) {
	f := newEmbedded(t)
	f.stop()
	rows := &countingRows{Rows: f.rows}
	f.rows = rows
	upload := f.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(t.Context(), "page", strings.NewReader("x"))
	must(t, err)
	large := repo.NewObject{ID: "p/large"}
	for i := range 1200 {
		large.Elements = append(large.Elements, repo.NewElement{Name: fmt.Sprint("page ", i), Content: content})
	}
	_, err = f.repo.Create(t.Context(), large)
	must(t, err)
	f.start(search.Options{})
	f.finds(`"page 1199"`, "large")
	object, err := f.repo.Object(t.Context(), large.ID)
	must(t, err)
	f.put(object, "cover", nil)
	f.finds(`cover AND page AND "page 0"`, "large")
	if listed := rows.listed.Load(); listed != 1200 {
		t.Errorf("%d elements were listed", listed)
	}
}
