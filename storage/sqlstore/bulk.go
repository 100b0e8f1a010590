package sqlstore

import (
	"context"
	"database/sql"
	"errors"

	"github.com/dorepo/dorepo/repo"
)

// ElementRange lists the elements that follow after's Object and Name, in that
// order, up to those of the object last. It spares a reader of many objects a query for each.
func (r reader) ElementRange(ctx context.Context, after *repo.Element, last int64, withData bool, limit int) ([]*repo.Element, error) {
	data := "NULL"
	if withData {
		data = "data"
	}
	return list(ctx, r.statements, func(rows *sql.Rows) (*repo.Element, int, error) {
		element, size, err := scanElement(rows)
		return element, size + len(element.Data), err
	}, "SELECT "+elementColumns+", "+data+" FROM elements WHERE (object, name) > (?, ?) AND object <= ? ORDER BY object, name LIMIT ?",
		after.Object, after.Name, last, limit)
}

// DeltaRange lists the deltas of all objects that follow after's Object, Name and Version, in that order.
func (r reader) DeltaRange(ctx context.Context, after *repo.Delta, limit int) ([]*repo.Delta, error) {
	return r.deltas(ctx, "(object, name, version) > (?, ?, ?) ORDER BY object, name, version LIMIT ?", after.Object, after.Name, after.Version, limit)
}

// Recount works out from the elements what each object and owner has stored. It is for a restore, which has no stages.
func (s *Store) Recount(ctx context.Context) error {
	return s.script(ctx,
		"UPDATE objects SET bytes = (SELECT COALESCE(sum(size), 0) FROM elements WHERE object IN (num, -num))",
		"DELETE FROM usage", "INSERT INTO usage SELECT lower(creator"+s.dialect.byteOrder+"), sum(bytes) FROM objects GROUP BY 1")
}

// Erase removes every row but the state whose keys start with "local/". It is for starting an unfinished restore again.
func (s *Store) Erase(ctx context.Context) error {
	return s.script(ctx,
		"UPDATE head SET commits = commits + 1, log_id = 0, handle_seq = 0, objects = 0, elements = 0, bytes = 0, handles = 0, history = 0, stored = 0",
		"DELETE FROM versions", "DELETE FROM deltas", "DELETE FROM usage",
		"DELETE FROM objects", "DELETE FROM elements", "DELETE FROM log", "DELETE FROM handles", "DELETE FROM garbage", "DELETE FROM audit",
		"DELETE FROM state WHERE substr(key, 1, 6) <> 'local/'",
	)
}

// script runs statements in one transaction, for as long as they take.
func (s *Store) script(ctx context.Context, statements ...string) error {
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for _, statement := range statements {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return errors.Join(err, tx.Rollback())
		}
	}
	return tx.Commit()
}
