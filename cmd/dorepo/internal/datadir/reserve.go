package datadir

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/sqlstore"
)

const (
	reserveFile  = DatabaseFile + "-reserve"
	reserveBytes = 8 << 20
	reserveStep  = 512 << 10
)

// reserve is the path of a file that holds room on SQLite's disk. Even a deletion
// needs some, so without it nothing could be freed once that disk is full.
type reserve string

func (r reserve) size() int64 {
	info, err := os.Stat(string(r))
	if err != nil {
		return 0
	}
	return info.Size()
}

func (r reserve) fill() error {
	lacking := reserveBytes - r.size()
	if lacking <= 0 {
		return nil
	}
	file, err := os.OpenFile(string(r), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	// Zeros would take no room where files are compressed.
	_, err = io.CopyN(file, rand.NewChaCha8([32]byte{}), lacking)
	return errors.Join(err, file.Close())
}

// spend repeats what has failed with err, giving up more of the room each time, while that is for lack of it.
func (r reserve) spend(err error, again func() error) error {
	for errors.Is(err, repo.ErrFull) {
		size := r.size()
		if size == 0 || os.Truncate(string(r), max(size-reserveStep, 0)) != nil {
			break
		}
		err = again()
	}
	return err
}

// reservingStore spends its reserve only on commits that add nothing, and takes others only while it is whole.
type reservingStore struct {
	*sqlstore.Store
	reserve reserve
}

func (s reservingStore) Write(ctx context.Context, build func(repo.Reader, repo.Head) (*repo.Batch, error)) error {
	var needed *repo.Batch
	var before repo.Head
	err := s.Store.Write(ctx, func(rows repo.Reader, head repo.Head) (*repo.Batch, error) {
		batch, err := build(rows, head)
		if err != nil || batch == nil {
			return nil, err
		}
		if !adds(batch, head) {
			needed, before = batch, head
		} else if err := s.reserve.fill(); err != nil {
			return nil, fmt.Errorf("keeping room for deletions: %w", err)
		}
		return batch, nil
	})
	if needed == nil {
		return err
	}
	return s.reserve.spend(err, func() error {
		return s.Store.Write(ctx, func(_ repo.Reader, head repo.Head) (*repo.Batch, error) {
			if head != before {
				return nil, errors.New("the disk is full, and another process has written meanwhile")
			}
			return needed, nil
		})
	})
}

func adds(batch *repo.Batch, before repo.Head) bool {
	// What history keeps, under a negative Object, was stored already.
	isNew := func(element *repo.Element) bool { return element.Live() && element.Object >= 0 }
	return batch.Head.Objects > before.Objects || batch.Head.Handles > before.Handles ||
		len(batch.Audit) > 0 || slices.ContainsFunc(batch.Elements, isNew)
}
