package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"math"
	"unicode/utf8"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

const (
	headColumns    = "log_id, handle_seq, objects, elements, bytes, handles, history, stored"
	objectColumns  = "num, key, id, creator, created, modified, added, deleted, revision, settling, version, version_time, bytes, attributes"
	elementColumns = "object, name, size, sha256, blob, created, modified, stamp, deleted, attributes"
	logColumns     = "id, kind, object, element, stamp, details"
	handleColumns  = "seq, name, home, deleted, stamp, record"
	auditColumns   = "id, time, caller, object, operation, info, " +
		"input_size, input_sha256, input_blob, input_data, output_size, output_sha256, output_blob, output_data"
)

// reader is a [repo.Reader] on the pool, or inside a transaction.
type reader struct{ *statements }

func (r reader) Head(ctx context.Context) (repo.Head, error) { return r.head(ctx, "") }

func (r reader) head(ctx context.Context, lock string) (repo.Head, error) {
	head, err := first(ctx, r.statements, func(rows *sql.Rows) (*repo.Head, int, error) {
		var h repo.Head
		return &h, 0, rows.Scan(&h.Log, &h.HandleLog, &h.Objects, &h.Elements, &h.Bytes, &h.Handles, &h.History, &h.Stored)
	}, "SELECT "+headColumns+" FROM head"+lock)
	if head == nil {
		return repo.Head{}, cmp.Or(err, errors.New("the table head is empty"))
	}
	return *head, err
}

func (r reader) Object(ctx context.Context, key string) (*repo.Object, error) {
	return first(ctx, r.statements, scanObject, "SELECT "+objectColumns+" FROM objects WHERE key = ?", key)
}

func (r reader) Objects(ctx context.Context, after int64, limit int) ([]*repo.Object, error) {
	return list(ctx, r.statements, scanObject, "SELECT "+objectColumns+" FROM objects WHERE num > ? ORDER BY num LIMIT ?", after, limit)
}

func (r reader) ObjectsBefore(ctx context.Context, before int64, limit int) ([]*repo.Object, error) {
	return list(ctx, r.statements, scanObject, "SELECT "+objectColumns+" FROM objects WHERE num < ? ORDER BY num DESC LIMIT ?", before, limit)
}

func scanObject(rows *sql.Rows) (*repo.Object, int, error) {
	var o repo.Object
	var attributes []byte
	err := rows.Scan(&o.Num, &o.Key, &o.ID, &o.Creator, &o.Created, &o.Modified, &o.Added, &o.Deleted, &o.Revision, &o.Settling, &o.Version, &o.VersionTime, &o.Bytes, &attributes)
	return &o, len(attributes), errors.Join(err, decode(attributes, &o.Attributes))
}

func (r reader) Element(ctx context.Context, object int64, name string) (*repo.Element, error) {
	return first(ctx, r.statements, scanElement, "SELECT "+elementColumns+", data FROM elements WHERE object = ? AND name = ?", object, name)
}

func (r reader) Elements(ctx context.Context, object int64, after string, limit int) ([]*repo.Element, error) {
	return list(ctx, r.statements, scanElement,
		"SELECT "+elementColumns+", NULL FROM elements WHERE object = ? AND name > ? ORDER BY name LIMIT ?", object, after, limit)
}

func scanElement(rows *sql.Rows) (*repo.Element, int, error) {
	var e repo.Element
	var attributes []byte
	err := rows.Scan(&e.Object, &e.Name, &e.Size, &e.SHA256, &e.Blob, &e.Created, &e.Modified, &e.Stamp, &e.Deleted, &attributes, &e.Data)
	return &e, len(attributes), errors.Join(err, decode(attributes, &e.Attributes))
}

func (r reader) Log(ctx context.Context, after int64, limit int) ([]*repo.Transaction, error) {
	return list(ctx, r.statements, scanTransaction, "SELECT "+logColumns+" FROM log WHERE id > ? ORDER BY id LIMIT ?", after, limit)
}

func (r reader) LogBefore(ctx context.Context, before int64, limit int) ([]*repo.Transaction, error) {
	return list(ctx, r.statements, scanTransaction, "SELECT "+logColumns+" FROM log WHERE id < ? ORDER BY id DESC LIMIT ?", before, limit)
}

// ObjectLog is Log for the records whose ObjectID equals id without ASCII case.
func (r reader) ObjectLog(ctx context.Context, id string, after int64, limit int) ([]*repo.Transaction, error) {
	return list(ctx, r.statements, scanTransaction,
		"SELECT "+logColumns+" FROM log WHERE lower(object"+r.dialect.byteOrder+") = ? AND id > ? ORDER BY id LIMIT ?", handle.Fold(id), after, limit)
}

func scanTransaction(rows *sql.Rows) (*repo.Transaction, int, error) {
	var t repo.Transaction
	var details []byte
	err := rows.Scan(&t.ID, (*string)(&t.Kind), &t.ObjectID, &t.Element, &t.Stamp, &details)
	return &t, len(details), errors.Join(err, decode(details, &t.Details))
}

func (r reader) Handle(ctx context.Context, key string) (*handle.Record, error) {
	return first(ctx, r.statements, scanHandle, "SELECT "+handleColumns+" FROM handles WHERE key = ?", key)
}

func (r reader) HandleLog(ctx context.Context, after int64, limit int) ([]*handle.Record, error) {
	return list(ctx, r.statements, scanHandle, "SELECT "+handleColumns+" FROM handles WHERE seq > ? ORDER BY seq LIMIT ?", after, limit)
}

func scanHandle(rows *sql.Rows) (*handle.Record, int, error) {
	var h handle.Record
	var values []byte
	err := rows.Scan(&h.Seq, &h.Name, &h.Home, &h.Deleted, &h.Stamp, &values)
	if err == nil && !h.Home && !h.Deleted {
		h.Values, err = handle.UnmarshalValues(values)
	}
	return &h, len(values), err
}

func (r reader) HandleNames(ctx context.Context, after, before string, limit int) ([]string, error) {
	return list(ctx, r.statements, scanColumn[string],
		"SELECT name FROM handles WHERE key > ? AND key < ? AND NOT deleted ORDER BY key LIMIT ?", after, before, limit)
}

func (r reader) CountHandles(ctx context.Context, after, before string) (int64, error) {
	return first(ctx, r.statements, scanColumn[int64], "SELECT count(*) FROM handles WHERE key > ? AND key < ? AND NOT deleted", after, before)
}

func (r reader) HomedPrefixes(ctx context.Context) ([]string, error) {
	return list(ctx, r.statements, scanColumn[string], "SELECT name FROM handles WHERE home AND NOT deleted ORDER BY key")
}

func scanColumn[T string | int64](rows *sql.Rows) (value T, size int, err error) {
	err = rows.Scan(&value)
	return value, 0, err
}

func (r reader) State(ctx context.Context, prefix string) (map[string][]byte, error) {
	entries := map[string][]byte{}
	_, err := list(ctx, r.statements, func(rows *sql.Rows) (key string, size int, err error) {
		var value []byte
		err = rows.Scan(&key, &value)
		entries[key] = value
		return key, 0, err
	}, "SELECT key, value FROM state WHERE key >= ? AND key < ?", prefix, prefix+string(utf8.MaxRune))
	return entries, err
}

func (r reader) Audit(ctx context.Context, filter repo.AuditFilter, limit int) ([]*repo.AuditRecord, error) {
	if filter.End == 0 {
		filter.End = math.MaxInt64
	}
	query := "SELECT " + auditColumns + " FROM audit WHERE id > ? AND time + 0 BETWEEN ? AND ?" // "+ 0" keeps the scan in ID order
	args := []any{filter.After, filter.Start, filter.End}
	for _, match := range [...]struct{ column, value string }{
		{"id", filter.ID}, {"lower(caller)", filter.Caller}, {"lower(object)", filter.Object}, {"lower(operation)", filter.Operation},
	} {
		if match.value != "" {
			query += " AND " + match.column + " = ?"
			args = append(args, handle.Fold(match.value))
		}
	}
	return list(ctx, r.statements, func(rows *sql.Rows) (*repo.AuditRecord, int, error) {
		var a repo.AuditRecord
		in, out := &a.Input, &a.Output
		err := rows.Scan(&a.ID, &a.Time, &a.Caller, &a.Object, &a.Operation, &a.Info,
			&in.Size, &in.SHA256, &in.Blob, &in.Data, &out.Size, &out.SHA256, &out.Blob, &out.Data)
		return &a, len(a.Info) + len(in.Data) + len(out.Data), err
	}, query+" ORDER BY id LIMIT ?", append(args, limit)...)
}

func (r reader) BlobUse(ctx context.Context, key string) (named bool, garbageSince int64, err error) {
	// Each "<> ''" lets the partial index serve.
	const query = `SELECT
		EXISTS (SELECT 1 FROM elements WHERE blob = ? AND blob <> '')
		OR EXISTS (SELECT 1 FROM audit WHERE input_blob = ? AND input_blob <> '')
		OR EXISTS (SELECT 1 FROM audit WHERE output_blob = ? AND output_blob <> ''),
		COALESCE((SELECT since FROM garbage WHERE blob = ?), 0)`
	_, err = first(ctx, r.statements, func(rows *sql.Rows) (struct{}, int, error) {
		return struct{}{}, 0, rows.Scan(&named, &garbageSince)
	}, query, key, key, key, key)
	return named, garbageSince, err
}

const emptyJSON = "{}"

func decode[T repo.Attributes | repo.Details](encoded []byte, into *T) error {
	if string(encoded) == emptyJSON {
		return nil
	}
	return json.Unmarshal(encoded, into)
}
