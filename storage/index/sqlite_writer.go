package index

import (
	"database/sql"
	"slices"

	"github.com/dorepo/dorepo/repo/search"
)

// sqliteWriter writes terms in long runs, and removes them only at the end: FTS5
// starts a new segment at every deletion of rows, and at every falling row ID.
type sqliteWriter struct {
	addEntry, addTerms, removeEntry, removeEntries, removeTerms *sql.Stmt

	lastID  int64
	removed []int64
	terms   []string // of the entries up to lastID
	bytes   int
}

func newSQLiteWriter(tx *sql.Tx) (*sqliteWriter, error) {
	if _, err := tx.Exec(sqliteSchema); err != nil {
		return nil, err
	}
	w := &sqliteWriter{}
	err := tx.QueryRow("SELECT coalesce(max(id), 0) FROM search_entries").Scan(&w.lastID)
	for statement, query := range map[**sql.Stmt]string{
		&w.addEntry:      "INSERT INTO search_entries VALUES (?, ?, ?, ?, ?)",
		&w.addTerms:      "INSERT INTO search_terms (rowid, terms) VALUES (?, ?)",
		&w.removeEntry:   "DELETE FROM search_entries WHERE object = ? AND element = ? RETURNING id",
		&w.removeEntries: "DELETE FROM search_entries WHERE object = ? RETURNING id",
		&w.removeTerms:   "DELETE FROM search_terms WHERE rowid = ?",
	} {
		if err == nil {
			*statement, err = tx.Prepare(query)
		}
	}
	return w, err
}

func (w *sqliteWriter) Add(entry search.Entry, terms string) error {
	w.lastID++
	_, err := w.addEntry.Exec(w.lastID, entry.Object, entry.Element, entry.Owner, entry.Fields)
	if w.terms, w.bytes = append(w.terms, terms), w.bytes+len(terms); err == nil && w.bytes > pendingBytes {
		err = w.writeTerms()
	}
	return sqliteError(err)
}

func (w *sqliteWriter) writeTerms() error {
	firstID := w.lastID - int64(len(w.terms)) + 1
	for i, terms := range w.terms {
		if _, err := w.addTerms.Exec(firstID+int64(i), terms); err != nil {
			return err
		}
	}
	w.terms, w.bytes = nil, 0
	return nil
}

func (w *sqliteWriter) Remove(object int64, element string) error {
	return sqliteError(w.noteRemoved(w.removeEntry.Query(object, element)))
}

func (w *sqliteWriter) RemoveAll(object int64) error {
	return sqliteError(w.noteRemoved(w.removeEntries.Query(object)))
}

func (w *sqliteWriter) noteRemoved(rows *sql.Rows, err error) error {
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var id int64
		if err := rows.Scan(&id); err != nil {
			return err
		}
		w.removed = append(w.removed, id)
	}
	return rows.Err()
}

func (w *sqliteWriter) flush() error {
	slices.Sort(w.removed)
	for _, id := range w.removed {
		if _, err := w.removeTerms.Exec(id); err != nil {
			return err
		}
	}
	return w.writeTerms()
}
