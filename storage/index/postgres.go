package index

import (
	"context"
	"database/sql"
	"strings"
	"time"

	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/internal/postgres"
)

// updateTimeout ends an update whose connection has gone silent.
const updateTimeout = 10 * time.Minute

// Postgres is an index in the repository's database. All its servers share it, and take turns to update it.
type Postgres struct{ db *sql.DB }

var _ search.Index = (*Postgres)(nil)

// OpenPostgres opens the index in the database at a postgres:// URL, whose tables package sqlstore has made.
func OpenPostgres(location string) (*Postgres, error) {
	// The planner takes any term to be in one row of 200, and would read the whole table for a rare one.
	// A server that vanishes during its turn must not stop the others for long.
	db, err := postgres.Open(location, "dorepo search", `SET enable_seqscan = off; SET jit = off; SET max_parallel_workers_per_gather = 0;
		SET synchronous_commit = off; SET idle_in_transaction_session_timeout = '30s'`)
	if err != nil {
		return nil, err
	}
	db.SetMaxIdleConns(search.DefaultMaxSearches + 1)
	return &Postgres{db}, nil
}

// Close closes the index.
func (p *Postgres) Close() error { return p.db.Close() }

// Reset implements [search.Index].
func (p *Postgres) Reset(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, updateTimeout)
	defer cancel()
	_, err := p.db.ExecContext(ctx, "TRUNCATE search_position, search_entries; INSERT INTO search_position VALUES ('', 0, 0)")
	return storageError(err)
}

// Update implements [search.Index].
func (p *Postgres) Update(ctx context.Context, change func(search.Position, search.Writer) (search.Position, error)) error {
	ctx, cancel := context.WithTimeout(ctx, updateTimeout)
	defer cancel()
	tx, err := p.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err != nil {
		return storageError(err)
	}
	return update(ctx, tx, selectPosition+" FOR UPDATE", &postgresWriter{ctx: ctx, tx: tx}, change)
}

// Count implements [search.Index].
func (p *Postgres) Count(ctx context.Context, lookup search.Lookup, limit int) (count int, err error) {
	const query = "SELECT count(*) FROM (SELECT 1 FROM search_entries WHERE terms @@ $1::text::tsquery LIMIT $2) found"
	err = p.db.QueryRowContext(ctx, query, tsquery(lookup), limit).Scan(&count)
	return count, storageError(err)
}

// Find implements [search.Index].
func (p *Postgres) Find(ctx context.Context, lookup search.Lookup, visit func(*search.Entry) error) error {
	return visitEntries(ctx, p.db, storageError, visit, selectEntries+"search_entries e WHERE e.terms @@ $1::text::tsquery", tsquery(lookup))
}

// Read implements [search.Index].
func (p *Postgres) Read(ctx context.Context, objects []int64, elements bool, visit func(*search.Entry) error) error {
	query := selectEntries + "search_entries e WHERE e.object = ANY ($1::text::bigint[])" + ownEntries(elements)
	return visitEntries(ctx, p.db, storageError, visit, query, "{"+strings.Trim(jsonList(objects), "[]")+"}")
}

var escapeLexeme = strings.NewReplacer(`'`, `''`, `\`, `\\`)

func tsquery(lookup search.Lookup) string {
	return expression(lookup, func(term string) string { return "'" + escapeLexeme.Replace(term) + "'" }, ":*", " & ")
}

// postgresWriter gathers changes into columns, to send many in one statement.
type postgresWriter struct {
	ctx context.Context
	tx  *sql.Tx
	pending
}

type pending struct {
	bytes int

	cleared         []int64
	removedObjects  []int64
	removedElements []string

	objects         []int64
	elements, terms []string
	owners, fields  [][]byte
}

func (w *postgresWriter) Add(entry search.Entry, terms string) error {
	w.objects, w.elements, w.terms = append(w.objects, entry.Object), append(w.elements, entry.Element), append(w.terms, terms)
	w.owners, w.fields = append(w.owners, entry.Owner), append(w.fields, entry.Fields)
	return w.grow(len(entry.Element) + len(terms) + len(entry.Owner) + len(entry.Fields))
}

func (w *postgresWriter) Remove(object int64, element string) error {
	w.removedObjects, w.removedElements = append(w.removedObjects, object), append(w.removedElements, element)
	return w.grow(len(element))
}

func (w *postgresWriter) RemoveAll(object int64) error {
	w.cleared = append(w.cleared, object)
	return w.grow(0)
}

func (w *postgresWriter) grow(bytes int) error {
	const rowBytes = 256
	if w.bytes += rowBytes + bytes; w.bytes > pendingBytes {
		return w.send()
	}
	return nil
}

func (w *postgresWriter) send() (err error) {
	exec := func(rows []int64, query string, more ...any) {
		if err == nil && len(rows) > 0 {
			_, err = w.tx.ExecContext(w.ctx, query, append([]any{rows}, more...)...)
		}
	}
	exec(w.cleared, "DELETE FROM search_entries WHERE object = ANY ($1::bigint[])")
	exec(w.removedObjects, `DELETE FROM search_entries WHERE ctid = ANY (ARRAY(
		SELECT (SELECT ctid FROM search_entries e WHERE e.object = r.object AND e.element = r.element)
		FROM unnest($1::bigint[], $2::text[]) r (object, element)))`, w.removedElements)
	exec(w.objects, `INSERT INTO search_entries SELECT object, element, owner, fields, array_to_tsvector(string_to_array(terms, ' '))
		FROM unnest($1::bigint[], $2::text[], $3::bytea[], $4::bytea[], $5::text[]) r (object, element, owner, fields, terms)`,
		w.elements, w.owners, w.fields, w.terms)
	w.pending = pending{}
	return storageError(err)
}

func (w *postgresWriter) flush() error {
	if err := w.send(); err != nil {
		return err
	}
	// Every search reads all of GIN's list of pending terms. Only the owner may empty it; vacuum does for others.
	_, err := w.tx.ExecContext(w.ctx, `SELECT gin_clean_pending_list(oid) FROM pg_class
		WHERE oid = 'search_entries_by_term'::regclass AND pg_has_role(relowner, 'USAGE')`)
	return storageError(err)
}
