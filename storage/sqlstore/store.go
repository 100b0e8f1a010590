// Package sqlstore keeps a repository's rows in Postgres or SQLite.
package sqlstore

import (
	"context"
	"database/sql"
	"sync"

	"github.com/dorepo/dorepo/repo"
)

// Store is a [repo.Store] in an SQL database.
type Store struct {
	reader
	db *sql.DB

	writeMu sync.Mutex
	writer  *session // kept between writes, with its prepared statements; nil after a failure
}

var _ repo.Store = (*Store)(nil)

// Shared implements [repo.Store].
func (s *Store) Shared() bool { return s.dialect.shared }

// Write implements [repo.Store].
func (s *Store) Write(ctx context.Context, build func(repo.Reader, repo.Head) (*repo.Batch, error)) error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return nameFullDisk(s.write(ctx, build))
}

func (s *Store) write(ctx context.Context, build func(repo.Reader, repo.Head) (*repo.Batch, error)) error {
	writer, head, err := s.lockForWrite(ctx)
	if err != nil {
		return err
	}
	// Closing the connection rolls back, whatever state a failure or a panic left it in.
	defer func() {
		if s.writer == nil {
			writer.discard()
		}
	}()
	batch, err := build(reader{writer.statements}, head)
	if err != nil {
		return err
	}
	if batch != nil {
		if err := writeBatch(ctx, writer.statements, batch); err != nil {
			return err
		}
	}
	if err := writer.control(ctx, "COMMIT"); err != nil {
		return err
	}
	s.writer = writer
	return nil
}

// beginWrite takes the kept connection, or a new one if the database has dropped it.
func (s *Store) beginWrite(ctx context.Context) (*session, error) {
	if kept := s.writer; kept != nil {
		s.writer = nil
		if kept.control(ctx, s.dialect.beginWrite) == nil {
			return kept, nil
		}
		kept.discard()
	}
	return s.begin(ctx, s.dialect.beginWrite)
}

func (s *Store) begin(ctx context.Context, statement string) (*session, error) {
	session, err := connect(ctx, s.db, s.dialect)
	if err != nil {
		return nil, err
	}
	if err := session.control(ctx, statement); err != nil {
		session.discard()
		return nil, err
	}
	return session, nil
}

// Snapshot implements [repo.Store]. The database cannot reclaim space while it lasts.
func (s *Store) Snapshot(ctx context.Context, read func(repo.Reader) error) error {
	session, err := s.begin(ctx, s.dialect.beginSnapshot)
	if err != nil {
		return err
	}
	defer session.discard()
	rows := reader{session.statements}
	// Both databases take the snapshot at the first read.
	if _, err := rows.Head(ctx); err != nil {
		return err
	}
	return read(rows)
}

// Close closes the database.
func (s *Store) Close() error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.writer != nil {
		s.writer.discard()
		s.writer = nil
	}
	s.close()
	return s.db.Close()
}
