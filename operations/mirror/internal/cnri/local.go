// Package cnri copies from CNRI's servers: handles from Handle.Net, and from a
// DO Repository what its log leaves out. It also checks the copy against them.
package cnri

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

// Local is the repository that is copied into.
type Local struct {
	Repo *repo.Repository
	ID   string
	// Own names the handles and objects that it cannot do without.
	Own      []string
	ReadOnly bool
	// Followed is the old repository, if its objects are copied, and Admin is who may read everything there.
	Followed, Admin string
	Log             zerolog.Logger
}

func (l *Local) isOwn(name string) bool {
	return slices.ContainsFunc(l.Own, func(own string) bool { return l.Repo.Case().Equal(own, name) })
}

// isOwnPrefix is true of those whose homing is this server's own affair: its own, and the root's.
func (l *Local) isOwnPrefix(prefix string) bool {
	prefix = handle.Fold(prefix)
	return prefix == handle.Fold(handle.RootPrefix) || prefix == handle.Fold(handle.Prefix(l.ID))
}

// lookup returns a handle, or nil if it is not here.
func (l *Local) lookup(ctx context.Context, name string) (*handle.Record, error) {
	record, err := l.Repo.Handles().Get(ctx, name)
	if errors.Is(err, handle.ErrNotFound) {
		return nil, nil
	}
	return record, err
}

// records lists the handles here, but for this server's own.
func (l *Local) records(ctx context.Context) iter.Seq2[*handle.Record, error] {
	return func(yield func(*handle.Record, error) bool) {
		for after := int64(0); ; {
			page, err := l.Repo.Handles().Changes(ctx, after, pageRecords)
			if err != nil {
				yield(nil, err)
			}
			if err != nil || len(page) == 0 {
				return
			}
			for _, r := range page {
				if after = r.Seq; !r.Deleted && !r.Home && !l.isOwn(r.Name) && !yield(r, nil) {
					return
				}
			}
		}
	}
}
