package index

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
)

// The file holds nothing that cannot be made again, so it is replaced, never migrated.
const sqliteSchema = `
	CREATE TABLE IF NOT EXISTS search_position (source TEXT NOT NULL, objects INTEGER NOT NULL, log INTEGER NOT NULL);
	INSERT INTO search_position SELECT '', 0, 0 WHERE NOT EXISTS (SELECT 1 FROM search_position);
	CREATE TABLE IF NOT EXISTS search_entries (
		id INTEGER PRIMARY KEY, object INTEGER NOT NULL, element TEXT NOT NULL, owner BLOB, fields BLOB NOT NULL,
		UNIQUE (object, element));
	CREATE VIRTUAL TABLE IF NOT EXISTS search_terms USING fts5(terms, content='', contentless_delete=1, detail=none, tokenize=ascii)`

// SQLite is an index in a file of its own, for one server.
type SQLite struct {
	path string
	mu   sync.RWMutex // Reset replaces db
	db   *sql.DB
}

var _ search.Index = (*SQLite)(nil)

// OpenSQLite opens the index at path, creating it if need be.
func OpenSQLite(path string) (*SQLite, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	s := &SQLite{path: path}
	return s, s.open()
}

// open touches no file: a fault of the index shows when it is used, and never keeps a server from starting.
func (s *SQLite) open() (err error) {
	// NORMAL syncs only at checkpoints: a power cut loses updates, but leaves the file whole.
	pragmas := url.Values{"_txlock": {"immediate"}, "_pragma": {
		"busy_timeout(10000)", "journal_mode(WAL)", "synchronous(NORMAL)", "cache_size(-1024)",
		"wal_autocheckpoint(8000)", "journal_size_limit(67108864)",
	}}
	location := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(s.path), "/"), RawQuery: pragmas.Encode()}
	if s.db, err = sql.Open("sqlite", location.String()); err == nil {
		s.db.SetMaxIdleConns(2)
	}
	return err
}

// Close closes the index.
func (s *SQLite) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.db.Close()
}

// Reset implements [search.Index].
func (s *SQLite) Reset(context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.db.Close()
	var errs []error
	for _, suffix := range []string{"", "-wal", "-shm"} {
		if err := os.Remove(s.path + suffix); !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(append(errs, s.open())...)
}

// Update implements [search.Index].
func (s *SQLite) Update(ctx context.Context, change func(search.Position, search.Writer) (search.Position, error)) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	// Watching a context costs more than most of these statements.
	ctx = context.WithoutCancel(ctx)
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return sqliteError(err)
	}
	w, err := newSQLiteWriter(tx)
	if err != nil {
		return errors.Join(sqliteError(err), tx.Rollback())
	}
	var failure error // of change itself, which may be the repository's database and not this one
	err = update(ctx, tx, selectPosition, w, func(from search.Position, w search.Writer) (to search.Position, _ error) {
		to, failure = change(from, w)
		return to, failure
	})
	if failure != nil {
		return failure
	}
	return sqliteError(err)
}

// Count implements [search.Index].
func (s *SQLite) Count(ctx context.Context, lookup search.Lookup, limit int) (count int, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	const query = "SELECT count(*) FROM (SELECT 1 FROM search_terms WHERE search_terms MATCH $1 LIMIT $2)"
	err = s.db.QueryRowContext(ctx, query, matchExpression(lookup), limit).Scan(&count)
	return count, sqliteError(err)
}

// Find implements [search.Index].
func (s *SQLite) Find(ctx context.Context, lookup search.Lookup, visit func(*search.Entry) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	const query = selectEntries + "search_terms CROSS JOIN search_entries e ON e.id = search_terms.rowid WHERE search_terms MATCH $1"
	return visitEntries(ctx, s.db, sqliteError, visit, query, matchExpression(lookup))
}

// Read implements [search.Index].
func (s *SQLite) Read(ctx context.Context, objects []int64, elements bool, visit func(*search.Entry) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	query := selectEntries + "search_entries e WHERE e.object IN (SELECT value FROM json_each($1))" + ownEntries(elements)
	return visitEntries(ctx, s.db, sqliteError, visit, query, jsonList(objects))
}

func matchExpression(lookup search.Lookup) string {
	return expression(lookup, func(term string) string { return `"` + strings.ReplaceAll(term, `"`, `""`) + `"` }, "*", " AND ")
}

func sqliteError(err error) error {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		code := failure.Code() & 0xff
		if code == codes.SQLITE_CORRUPT || code == codes.SQLITE_NOTADB || code == codes.SQLITE_CONSTRAINT ||
			code == codes.SQLITE_ERROR && strings.Contains(failure.Error(), "no such ") {
			err = fmt.Errorf("%w: %w", search.ErrDamaged, err)
		} else if code == codes.SQLITE_FULL || failure.Code() == codes.SQLITE_IOERR_SHMSIZE {
			err = fmt.Errorf("%w: %w", repo.ErrFull, err)
		}
	}
	return storageError(err)
}
