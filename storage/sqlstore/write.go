package sqlstore

import (
	"context"
	"encoding/json"
	"math/bits"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

var (
	objectsTable  = newTable("objects", objectColumns, "num", "key")
	elementsTable = newTable("elements", elementColumns+", data", "object, name")
	logTable      = newTable("log", logColumns, "")
	handlesTable  = newTable("handles", "key, "+handleColumns, "key")
	stateTable    = newTable("state", "key, value", "key")
	garbageTable  = newTable("garbage", "blob, since", "blob")
	auditTable    = newTable("audit", auditColumns, "id")
)

// table holds the statements that insert 1, 2, 4, … rows.
type table struct {
	columns int
	inserts [8]string
}

// newTable describes a table. With a key, a row replaces the one that has its
// key; columns that never change are left alone, and so are their indexes.
func newTable(name, columns, key string, constant ...string) *table {
	names := strings.Split(columns, ", ")
	var onConflict string
	if key != "" {
		constant = append(constant, strings.Split(key, ", ")...)
		var assignments []string
		for _, column := range names {
			if !slices.Contains(constant, column) {
				assignments = append(assignments, column+" = excluded."+column)
			}
		}
		onConflict = " ON CONFLICT (" + key + ") DO UPDATE SET " + strings.Join(assignments, ", ")
	}
	t := &table{columns: len(names)}
	row := "(?" + strings.Repeat(", ?", len(names)-1) + ")"
	for i := range t.inserts {
		t.inserts[i] = "INSERT INTO " + name + " (" + columns + ") VALUES " + row + strings.Repeat(", "+row, 1<<i-1) + onConflict
	}
	return t
}

// writer runs a batch's statements, gathering rows of one table into few. After an error it does nothing.
type writer struct {
	ctx        context.Context
	statements *statements
	table      *table
	pending    []any
	err        error
}

func (w *writer) insert(t *table, row ...any) {
	if t != w.table || len(w.pending) == t.columns*w.statements.dialect.rowsPerInsert {
		w.flush()
	}
	w.table, w.pending = t, append(w.pending, row...)
}

func (w *writer) flush() {
	for args := w.pending; len(args) > 0 && w.err == nil; {
		power := bits.Len(uint(len(args)/w.table.columns)) - 1
		n := w.table.columns << power
		w.err = w.statements.exec(w.ctx, w.table.inserts[power], args[:n]...)
		args = args[n:]
	}
	w.pending = w.pending[:0]
}

func (w *writer) exec(query string, args ...any) {
	if w.flush(); w.err == nil {
		w.err = w.statements.exec(w.ctx, query, args...)
	}
}

func writeBatch(ctx context.Context, s *statements, batch *repo.Batch) error {
	w := writer{ctx: ctx, statements: s}
	for _, o := range batch.Objects {
		w.insert(objectsTable, o.Num, o.Key, o.ID, o.Creator, o.Created, o.Modified, o.Added, o.Deleted, o.Revision, o.Settling, o.Version, o.VersionTime, o.Bytes, encode(o.Attributes))
	}
	for _, e := range batch.Elements {
		w.insert(elementsTable, e.Object, e.Name, e.Size, e.SHA256, e.Blob, e.Created, e.Modified, e.Stamp, e.Deleted, encode(e.Attributes), e.Data)
	}
	for _, e := range batch.Purged {
		w.exec("DELETE FROM elements WHERE object = ? AND name = ?", e.Object, e.Name)
	}
	w.history(&batch.History)
	for _, t := range batch.Log {
		w.insert(logTable, t.ID, string(t.Kind), t.ObjectID, t.Element, t.Stamp, encode(t.Details))
	}
	for key, h := range batch.Handles {
		w.insert(handlesTable, key, h.Seq, h.Name, h.Home, h.Deleted, h.Stamp, handle.MarshalValues(h.Values))
	}
	for key, value := range batch.State {
		if len(value) == 0 {
			w.exec("DELETE FROM state WHERE key = ?", key)
		} else {
			w.insert(stateTable, key, value)
		}
	}
	for blob, since := range batch.Garbage {
		if since == 0 {
			w.exec("DELETE FROM garbage WHERE blob = ?", blob)
		} else {
			w.insert(garbageTable, blob, since)
		}
	}
	for _, a := range batch.Audit {
		in, out := &a.Input, &a.Output
		w.insert(auditTable, a.ID, a.Time, a.Caller, a.Object, a.Operation, a.Info,
			in.Size, in.SHA256, in.Blob, in.Data, out.Size, out.SHA256, out.Blob, out.Data)
	}
	if batch.ExpireAudit != 0 {
		w.exec("DELETE FROM audit WHERE id IN (SELECT id FROM audit WHERE time < ? LIMIT 50000)", batch.ExpireAudit)
	}
	h := &batch.Head
	w.exec("UPDATE head SET commits = commits + 1, log_id = ?, handle_seq = ?, objects = ?, elements = ?, bytes = ?, handles = ?, history = ?, stored = ?",
		h.Log, h.HandleLog, h.Objects, h.Elements, h.Bytes, h.Handles, h.History, h.Stored)
	return w.err
}

func encode[T repo.Attributes | repo.Details | *repo.Version | *repo.Delta](value T) string {
	encoded, _ := json.Marshal(value) // strings and integers always encode
	if string(encoded) == "null" {
		return emptyJSON
	}
	return string(encoded)
}
