package sqlstore

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pressly/goose/v3"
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
	rowsPerInsert    int
	sendsWholeResult bool

	lockMigrations string // holds a lock until its connection closes
	beginWrite     string
	lockHead       string // ends the query that reads the head for a write
	beginSnapshot  string
	byteOrder      string // follows a column, so that lower changes only ASCII
}

var sqliteDialect = dialect{
	name: "sqlite", goose: goose.DialectSQLite3,
	connections: 6, rowsPerInsert: 1,
	beginWrite:    "BEGIN IMMEDIATE",
	beginSnapshot: "BEGIN",
}

var postgresDialect = dialect{
	name: "postgres", goose: goose.DialectPostgres, shared: true, numbered: true,
	timeout: 10 * time.Second, connections: 16, rowsPerInsert: 32, sendsWholeResult: true,
	lockMigrations: "SELECT pg_advisory_lock(hashtext('dorepo migrations'))",
	// A server that vanishes while it holds the head must not stop the others for
	// long, and no setting of the database may make a commit less than durable.
	beginWrite: `BEGIN ISOLATION LEVEL READ COMMITTED;
		SET LOCAL idle_in_transaction_session_timeout = '8s';
		SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`,
	lockHead:      " FOR UPDATE",
	byteOrder:     ` COLLATE "C"`,
	beginSnapshot: "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
}

var (
	// listing matches a query for a page of plain columns.
	listing = regexp.MustCompile(`(?s)^SELECT ([\w, ]+) FROM .* (ORDER BY [\w, ]+) LIMIT \?$`)
	// bulkyColumn matches the names of the columns that may be large.
	bulkyColumn = regexp.MustCompile(`\b(attributes|details|entry|record|info|\w*data)\b`)
)

// boundBytes rewrites a listing to end with the row that passes pageBytes, where
// the whole result would be sent however little of it is read. Postgres knows a value's length without fetching it.
func (d *dialect) boundBytes(query string) string {
	match := listing.FindStringSubmatch(query)
	if !d.sendsWholeResult || match == nil || !bulkyColumn.MatchString(match[1]) {
		return query
	}
	columns, order, size := match[1], match[2], "0"
	for _, column := range bulkyColumn.FindAllString(columns, -1) {
		size += " + coalesce(octet_length(" + column + "), 0)"
	}
	return fmt.Sprintf(`SELECT %s FROM (SELECT *, sum(%s) OVER (%s ROWS UNBOUNDED PRECEDING) - (%[2]s) AS earlier FROM (%[4]s) listed) weighed
		WHERE earlier < %[5]d %[3]s`, columns, size, order, query, pageBytes)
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
