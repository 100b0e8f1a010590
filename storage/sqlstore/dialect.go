package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/pressly/goose/v3"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/dorepo/dorepo/storage/internal/postgres"
)

// dialect is all that differs between Postgres and SQLite, besides the migrations.
type dialect struct {
	name     string // of its folder of migrations
	goose    goose.Dialect
	shared   bool
	numbered bool // placeholders are $1, $2, … rather than ?

	// timeout bounds each statement. SQLite has none: it waits for no network,
	// and watching a context costs more than most of its queries.
	timeout     time.Duration
	connections int
	// rowsPerInsert, a power of two, saves round trips where there are any.
	rowsPerInsert int

	lockMigrations string // holds a lock until its connection closes
	beginWrite     string
	lockHead       string // ends the query that reads the head for a write
	beginSnapshot  string
}

var sqliteDialect = dialect{
	name: "sqlite", goose: goose.DialectSQLite3,
	connections: 6, rowsPerInsert: 1,
	beginWrite:    "BEGIN IMMEDIATE",
	beginSnapshot: "BEGIN",
}

var postgresDialect = dialect{
	name: "postgres", goose: goose.DialectPostgres, shared: true, numbered: true,
	timeout: 10 * time.Second, connections: 16, rowsPerInsert: 32,
	lockMigrations: "SELECT pg_advisory_lock(hashtext('dorepo migrations'))",
	// A server that vanishes while it holds the head must not stop the others for
	// long, and no setting of the database may make a commit less than durable.
	beginWrite: `BEGIN ISOLATION LEVEL READ COMMITTED;
		SET LOCAL idle_in_transaction_session_timeout = '8s';
		SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`,
	lockHead:      " FOR UPDATE",
	beginSnapshot: "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
}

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
	db, err := postgres.Open(location, "dorepo", "")
	if err != nil {
		return nil, err
	}
	return open(ctx, db, &postgresDialect)
}

func isDiskFull(err error) bool {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		return failure.Code() == sqlite3.SQLITE_FULL
	}
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && failure.Code == "53100"
}

// placeholders rewrites a query that is written with ? for the dialect.
func (d *dialect) placeholders(query string) string {
	if !d.numbered {
		return query
	}
	var rewritten strings.Builder
	for i, part := range strings.Split(query, "?") {
		if i > 0 {
			rewritten.WriteString("$" + strconv.Itoa(i))
		}
		rewritten.WriteString(part)
	}
	return rewritten.String()
}

func (d *dialect) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	if d.timeout == 0 {
		return context.Background(), func() {}
	}
	// A cancelled statement costs its connection, so only the timeout ends one.
	return context.WithTimeout(context.WithoutCancel(ctx), d.timeout)
}
