package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/pressly/goose/v3"
	"modernc.org/sqlite"

	"github.com/dorepo/dorepo/migrations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/internal/postgres"
)

// OpenSQLite opens the database file at path, creating or migrating it as
// needed. Only one server may use it at a time, though a backup may read it.
func OpenSQLite(ctx context.Context, path string) (*Store, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// As durable as fsync, without a second write for the file's times. Where the system lacks it, fsync stays.
	_, _ = sqlite.Fdatasync(true)
	pragmas := url.Values{"_pragma": {
		"busy_timeout(10000)", "journal_mode(WAL)", "synchronous(FULL)", "fullfsync(ON)",
		"wal_autocheckpoint(4000)", "journal_size_limit(67108864)",
	}}
	location := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: pragmas.Encode()}
	db, err := sql.Open("sqlite", location.String())
	if err != nil {
		return nil, err
	}
	return open(ctx, db, &sqliteDialect)
}

// OpenPostgres opens the database that a postgres:// URL names, creating or
// migrating its tables as needed. Several servers may share it.
func OpenPostgres(ctx context.Context, location string) (*Store, error) {
	return ReopenPostgres(ctx, location, "")
}

// ReopenPostgres is OpenPostgres for a database that holds the repository with
// the given Instance, unless that is empty. Any other is left untouched, with repo.ErrWrongStore.
func ReopenPostgres(ctx context.Context, location, instance string) (*Store, error) {
	db, err := postgres.Open(location, "dorepo", "")
	if err != nil {
		return nil, err
	}
	if err := checkPostgres(ctx, db, instance); err != nil {
		db.Close()
		return nil, err
	}
	return open(ctx, db, &postgresDialect)
}

func checkPostgres(ctx context.Context, db *sql.DB, instance string) error {
	// Two connections, each of which may wait for every host in turn.
	ctx, cancel := context.WithTimeout(ctx, 3*postgresDialect.timeout)
	defer cancel()
	if err := postgres.CheckSessions(ctx, db); err != nil || instance == "" {
		return err
	}
	var stored string
	err := db.QueryRowContext(ctx, "SELECT value FROM state WHERE key = 'local/instance'").Scan(&stored)
	if err == nil && stored != instance || errors.Is(err, sql.ErrNoRows) || hasCode(err, undefinedTable, undefinedColumn) {
		return fmt.Errorf("%w: the database is empty, or holds another repository", repo.ErrWrongStore)
	}
	return err
}

func open(ctx context.Context, db *sql.DB, d *dialect) (*Store, error) {
	db.SetMaxOpenConns(d.connections)
	db.SetMaxIdleConns(d.connections)
	if err := migrate(ctx, db, d); err != nil {
		db.Close()
		return nil, nameFullDisk(err)
	}
	return &Store{reader: reader{newStatements(db, d)}, db: db}, nil
}

func migrate(ctx context.Context, db *sql.DB, d *dialect) error {
	lock, err := connect(ctx, db, d)
	if err != nil {
		return err
	}
	defer lock.discard()
	if d.lockMigrations != "" {
		// Not bounded: another server's migration takes as long as it takes.
		if _, err := lock.conn.ExecContext(ctx, d.lockMigrations); err != nil {
			return err
		}
	}
	files, err := fs.Sub(migrations.Files, d.name)
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(d.goose, db, files, goose.WithTableName("schema_versions"), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	stored, known, err := provider.GetVersions(ctx)
	switch {
	case hasCode(err, insufficientPrivilege):
		return fmt.Errorf("%w\nThe role must be allowed to create tables: make it the database's owner, or GRANT CREATE ON SCHEMA public to it", err)
	case err != nil:
		return fmt.Errorf("reading the schema version: %w", err)
	case stored > known:
		return fmt.Errorf("the database has schema version %d, from a newer dorepo; this one knows up to %d: upgrade dorepo", stored, known)
	case stored == known:
		return nil
	}
	if _, err := provider.Up(ctx); err != nil {
		return fmt.Errorf("migrating the schema: %w", err)
	}
	return nil
}
