// Package index implements [search.Index] on the full-text indexes of SQLite
// (FTS5) and Postgres (tsvector and GIN). Terms arrive ready-made, so neither
// database's idea of a word plays a part.
package index

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
)

// pendingBytes is about the most that a writer gathers in memory.
const pendingBytes = 1 << 20

// The SQL that both databases share.
const (
	selectEntries = `SELECT e.object, e.element, e.fields, CASE WHEN e.element = '' THEN e.owner
		ELSE (SELECT o.owner FROM search_entries o WHERE o.object = e.object AND o.element = '') END FROM `
	selectPosition = "SELECT source, objects, log FROM search_position"
	updatePosition = "UPDATE search_position SET source = $1, objects = $2, log = $3"
)

// writer is a search.Writer inside a transaction. It may keep changes until flush.
type writer interface {
	search.Writer
	flush() error
}

// update runs change in tx, which it ends. The query reads the position, and takes whatever lock is needed.
func update(ctx context.Context, tx *sql.Tx, query string, w writer, change func(search.Position, search.Writer) (search.Position, error)) error {
	defer tx.Rollback() //nolint:errcheck // it fails after a commit
	var from search.Position
	if err := tx.QueryRowContext(ctx, query).Scan(&from.Source, &from.Objects, &from.Log); errors.Is(err, sql.ErrNoRows) {
		return fmt.Errorf("%w: it has no position", search.ErrDamaged)
	} else if err != nil {
		return err
	}
	to, err := change(from, w)
	if err != nil || to == from {
		return err
	}
	if err := w.flush(); err != nil {
		return err
	}
	if _, err := tx.ExecContext(ctx, updatePosition, to.Source, to.Objects, to.Log); err != nil {
		return err
	}
	return tx.Commit()
}

// visitEntries runs a query that starts with selectEntries. It passes the database's errors through explain.
func visitEntries(ctx context.Context, db *sql.DB, explain func(error) error, visit func(*search.Entry) error, query string, argument string) error {
	rows, err := db.QueryContext(ctx, query, argument)
	if err != nil {
		return explain(err)
	}
	defer rows.Close()
	var entry search.Entry
	for rows.Next() {
		if err := rows.Scan(&entry.Object, &entry.Element, (*sql.RawBytes)(&entry.Fields), (*sql.RawBytes)(&entry.Owner)); err != nil {
			return explain(err)
		}
		if err := visit(&entry); err != nil {
			return err
		}
	}
	return explain(rows.Err())
}

// expression writes a lookup in a database's query language.
func expression(lookup search.Lookup, quote func(string) string, prefixMark, and string) string {
	var parts []string
	for _, term := range lookup.Terms {
		parts = append(parts, quote(term))
	}
	if lookup.Prefix != "" {
		parts = append(parts, quote(lookup.Prefix)+prefixMark)
	}
	return strings.Join(parts, and)
}

// ownEntries continues the WHERE of a query for objects, and orders it.
func ownEntries(elements bool) string {
	if elements {
		return " ORDER BY e.object"
	}
	return " AND e.element = '' ORDER BY e.object"
}

func jsonList(nums []int64) string {
	encoded, _ := json.Marshal(nums) // integers always encode
	return string(encoded)
}

func storageError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: search index: %w", repo.ErrStorage, err)
}
