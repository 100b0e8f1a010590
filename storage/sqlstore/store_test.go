package sqlstore_test

import (
	"database/sql"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/storage/sqlstore"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func TestMigrations(t *testing.T) {
	t.Run("sqlite", func(t *testing.T) {
		// A name that a URI would misread, were it not escaped.
		path := filepath.Join(t.TempDir(), "a %41#b.db")
		open := func() (*sqlstore.Store, error) { return sqlstore.OpenSQLite(t.Context(), path) }
		openAtOnce(t, open, 1)
		wantNewerRefused(t, open, "sqlite", path)
	})
	t.Run("postgres", func(t *testing.T) {
		url := storagetest.StartPostgres(t).NewDatabase(t)
		open := func() (*sqlstore.Store, error) { return sqlstore.OpenPostgres(t.Context(), url) }
		openAtOnce(t, open, 6)
		wantNewerRefused(t, open, "pgx", url)
	})
}

func openAtOnce(t *testing.T, open func() (*sqlstore.Store, error), servers int) {
	var starts errgroup.Group
	for range servers {
		starts.Go(func() error {
			store, err := open()
			if err != nil {
				return err
			}
			defer store.Close()
			_, err = store.Head(t.Context())
			return err
		})
	}
	if err := starts.Wait(); err != nil {
		t.Fatal(err)
	}
}

func wantNewerRefused(t *testing.T, open func() (*sqlstore.Store, error), driver, source string) {
	db, err := sql.Open(driver, source)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	if _, err := db.Exec("INSERT INTO schema_versions (version_id, is_applied) VALUES (9999, true)"); err != nil {
		t.Fatal(err)
	}
	if _, err := open(); err == nil || !strings.Contains(err.Error(), "9999, from a newer dorepo") {
		t.Fatalf("a newer database gave: %v", err)
	}
}
