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

// Erase removes every row but the state whose keys start with "local/". It is for starting an unfinished restore again.
func (s *Store) Erase(ctx context.Context) error {
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for _, statement := range []string{
		"UPDATE head SET commits = commits + 1, log_id = 0, handle_seq = 0, objects = 0, elements = 0, bytes = 0, handles = 0, history = 0, stored = 0",
		"DELETE FROM versions", "DELETE FROM deltas", "DELETE FROM usage",
		"DELETE FROM objects", "DELETE FROM elements", "DELETE FROM log", "DELETE FROM handles", "DELETE FROM garbage", "DELETE FROM audit",
		"DELETE FROM state WHERE substr(key, 1, 6) <> 'local/'",
	} {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return errors.Join(err, tx.Rollback())
		}
	}
	return tx.Commit()
}
