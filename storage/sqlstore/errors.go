package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/dorepo/dorepo/repo"
)

// Postgres's error codes.
const (
	insufficientPrivilege = "42501"
	undefinedColumn       = "42703"
	undefinedTable        = "42P01"
	diskFull              = "53100"
	lockNotAvailable      = "55P03"
	queryCanceled         = "57014"
)

func hasCode(err error, codes ...string) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.Contains(codes, failure.Code)
}

func hasSQLiteCode(err error, codes ...int) bool {
	failure, ok := errors.AsType[*sqlite.Error](err)
	return ok && slices.Contains(codes, failure.Code())
}

// nameFullDisk also takes SQLite's failure to grow the index of its write-ahead log for a lack of room.
func nameFullDisk(err error) error {
	if hasCode(err, diskFull) || hasSQLiteCode(err, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE) {
		return fmt.Errorf("%w: %w", repo.ErrFull, err)
	}
	return err
}

func isBusy(err error) bool { return hasSQLiteCode(err, sqlite3.SQLITE_BUSY) }

// isTimeout reports a statement that ran out of time, by the dialect's limit or by one that the database is set to.
func isTimeout(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || hasCode(err, lockNotAvailable, queryCanceled)
}
