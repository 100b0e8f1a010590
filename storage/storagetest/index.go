package storagetest

import (
	"path/filepath"
	"testing"

	"github.com/dorepo/dorepo/storage/index"
)

// Index returns a new search index on SQLite, which lasts as long as the test.
func Index(t testing.TB) *index.SQLite {
	t.Helper()
	opened, err := index.OpenSQLite(filepath.Join(t.TempDir(), "search.db"))
	must(t, err)
	t.Cleanup(func() { opened.Close() })
	return opened
}
