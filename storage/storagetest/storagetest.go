// Package storagetest gives tests real stores: SQLite and a folder, or a
// Postgres and an S3 server that it starts on loopback. A test that needs a
// server that is not installed is skipped, unless the variable CI is set.
package storagetest

import (
	"cmp"
	"path/filepath"
	"testing"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/files"
	"github.com/dorepo/dorepo/storage/sqlstore"
)

// Prefix is the prefix of test repositories, unless their options give another.
const Prefix = "20.500.123"

// Embedded returns a new SQLite database and a new folder, which last as long as the test.
func Embedded(t testing.TB) (*sqlstore.Store, *files.Store) {
	t.Helper()
	dir := t.TempDir()
	store, err := sqlstore.OpenSQLite(t.Context(), filepath.Join(dir, "repository.db"))
	must(t, err)
	t.Cleanup(func() { store.Close() })
	blobs, err := files.Open(filepath.Join(dir, "elements"))
	must(t, err)
	return store, blobs
}

// Repository returns a new repository on Embedded stores, with its prefix homed.
func Repository(t testing.TB, options repo.Options) *repo.Repository {
	t.Helper()
	store, blobs := Embedded(t)
	options.InlineBytes = cmp.Or(options.InlineBytes, 32<<10)
	return Open(t, store, blobs, options)
}

// Open returns the repository on the given stores, with its prefix homed.
func Open(t testing.TB, store repo.Store, blobs repo.BlobStore, options repo.Options) *repo.Repository {
	t.Helper()
	options.Prefix = cmp.Or(options.Prefix, Prefix)
	r, err := repo.Open(t.Context(), store, blobs, options)
	must(t, err)
	must(t, r.Handles().SetHomed(t.Context(), options.Prefix, true))
	return r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
