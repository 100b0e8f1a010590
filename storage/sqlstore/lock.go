package sqlstore

import (
	"context"
	"fmt"
	"time"

	"github.com/dorepo/dorepo/repo"
)

// lockPatience is how long a write waits for the commits of other processes.
const lockPatience = 2 * time.Minute

// lockForWrite begins a write, and waits for the head. It waits in short
// tries, so that a database that has gone silent is noticed as soon as ever.
func (s *Store) lockForWrite(ctx context.Context) (*session, repo.Head, error) {
	for started := time.Now(); ; {
		var head repo.Head
		writer, err := s.beginWrite(ctx)
		held := isBusy(err)
		if err == nil {
			if head, err = (reader{writer.statements}).head(ctx, s.dialect.lockHead); err == nil {
				return writer, head, nil
			}
			writer.discard()
			held = isTimeout(err)
		}
		if !held || ctx.Err() != nil {
			return nil, head, err
		}
		if time.Since(started) > lockPatience {
			return nil, head, fmt.Errorf("another process has held the database's write lock for %v: %w", lockPatience, err)
		}
	}
}
