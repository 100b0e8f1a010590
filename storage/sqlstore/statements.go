package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"strings"
	"sync"
)

// pageBytes is about the most that one listing returns.
const pageBytes = 4 << 20

// statements prepares each query once, on a pool or on one connection.
type statements struct {
	on      preparer
	dialect *dialect

	mu       sync.RWMutex
	prepared map[string]*sql.Stmt
}

type preparer interface {
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
}

func newStatements(on preparer, d *dialect) *statements {
	return &statements{on: on, dialect: d, prepared: map[string]*sql.Stmt{}}
}

func (s *statements) prepare(ctx context.Context, query string) (*sql.Stmt, error) {
	s.mu.RLock()
	statement := s.prepared[query]
	s.mu.RUnlock()
	if statement != nil {
		return statement, nil
	}
	statement, err := s.on.PrepareContext(ctx, s.dialect.placeholders(s.dialect.boundBytes(query)))
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if first := s.prepared[query]; first != nil {
		return first, statement.Close()
	}
	s.prepared[query] = statement
	return statement, nil
}

func (s *statements) exec(ctx context.Context, query string, args ...any) error {
	ctx, cancel := s.dialect.bound(ctx)
	defer cancel()
	statement, err := s.prepare(ctx, query)
	if err == nil {
		_, err = statement.ExecContext(ctx, args...)
	}
	return err
}

func (s *statements) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, statement := range s.prepared {
		statement.Close()
	}
}

// scanner reads one row, and says roughly how many bytes of unbounded columns it held.
type scanner[Row any] func(*sql.Rows) (row Row, size int, err error)

// list runs a query, and stops early rather than return much more than pageBytes.
func list[Row any](ctx context.Context, s *statements, scan scanner[Row], query string, args ...any) ([]Row, error) {
	ctx, cancel := s.dialect.bound(ctx)
	defer cancel()
	statement, err := s.prepare(ctx, query)
	if err != nil {
		return nil, err
	}
	rows, err := statement.QueryContext(ctx, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var page []Row
	for total := 0; total < pageBytes && rows.Next(); {
		row, size, err := scan(rows)
		if err != nil {
			return nil, err
		}
		page, total = append(page, row), total+size
	}
	return page, rows.Err()
}

// first returns the first row of a query, or the zero Row if there is none.
func first[Row any](ctx context.Context, s *statements, scan scanner[Row], query string, args ...any) (row Row, err error) {
	rows, err := list(ctx, s, scan, query, args...)
	if len(rows) > 0 {
		row = rows[0]
	}
	return row, err
}

// session is one connection, taken out of the pool for transactions. Unlike
// sql.Tx it keeps its prepared statements from one to the next.
type session struct {
	*statements
	conn *sql.Conn
}

func connect(ctx context.Context, db *sql.DB, d *dialect) (*session, error) {
	ctx, cancel := d.bound(ctx)
	defer cancel()
	conn, err := db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	return &session{newStatements(conn, d), conn}, nil
}

// control begins or ends a transaction. A script of several statements cannot be prepared.
func (s *session) control(ctx context.Context, script string) error {
	if !strings.Contains(script, ";") {
		return s.exec(ctx, script)
	}
	ctx, cancel := s.dialect.bound(ctx)
	defer cancel()
	_, err := s.conn.ExecContext(ctx, script)
	return err
}

// discard closes the connection instead of returning it to the pool.
func (s *session) discard() {
	s.close()
	_ = s.conn.Raw(func(any) error { return driver.ErrBadConn })
}
