// Package files keeps blobs as plain files in a folder.
package files

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/internal/layout"
)

// Store is a [repo.BlobStore] in a folder.
type Store struct {
	root string
	// durable holds the subfolders whose own entries are known to be on disk.
	durable sync.Map
	marker  atomic.Pointer[string] // nil until the folder has one
}

var _ repo.BlobStore = (*Store)(nil)

// Open returns the store in root, creating the folder if need be.
func Open(root string) (*Store, error) {
	root = filepath.Clean(root)
	_, absent := os.Stat(root)
	if err := os.MkdirAll(root, 0o700); err != nil {
		return nil, err
	}
	// A folder that was there may be on a volume that can be read but not synced.
	if err := syncFolder(filepath.Dir(root)); err != nil && absent != nil {
		return nil, err
	}
	return &Store{root: root}, nil
}

func (s *Store) path(key string) string {
	return filepath.Join(s.root, filepath.FromSlash(layout.Path(key)))
}

// Put implements [repo.BlobStore]. It needs no temporary name, since nothing
// refers to a key until Put has returned.
func (s *Store) Put(_ context.Context, key string, r io.Reader) error {
	if err := s.checkMounted(); err != nil {
		return err
	}
	path := s.path(key)
	folder := filepath.Dir(path)
	if err := s.makeFolder(folder); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		s.durable.Delete(folder)
		return err
	}
	if err := errors.Join(writeDurably(file, r), file.Close(), syncFolder(folder), s.checkLanded(path)); err != nil {
		os.Remove(path) // at once, since the cause may be a full disk
		return err
	}
	return nil
}

func (s *Store) makeFolder(folder string) error {
	if _, ok := s.durable.Load(folder); ok || folder == s.root {
		return nil
	}
	// Not MkdirAll: if the root has gone, say unmounted, it must not be made anew.
	if err := os.Mkdir(folder, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := syncFolder(s.root); err != nil {
		return err
	}
	s.durable.Store(folder, true)
	return nil
}

func syncFolder(path string) error {
	if runtime.GOOS == "windows" {
		return nil // a folder cannot be synced there; NTFS journals its entries
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Get implements [repo.BlobStore].
func (s *Store) Get(_ context.Context, key string, start, length int64) (io.ReadCloser, error) {
	file, err := os.Open(s.path(key))
	absent := errors.Is(err, fs.ErrNotExist)
	if absent || key == markerKey {
		if err := s.checkMounted(); err != nil {
			file.Close()
			return nil, err
		}
	}
	if absent {
		if _, err := os.Stat(s.root); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%w: file %s", repo.ErrMissing, layout.Path(key))
	} else if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{io.NewSectionReader(file, start, length), file}, nil
}

// Delete implements [repo.BlobStore].
func (s *Store) Delete(_ context.Context, key string) error {
	if err := os.Remove(s.path(key)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Keys implements [repo.BlobStore].
func (s *Store) Keys(ctx context.Context) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		err := fs.WalkDir(os.DirFS(s.root), ".", func(path string, entry fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			if entry.IsDir() && len(path) > 3 {
				return fs.SkipDir // not ours, and perhaps not readable: lost+found
			}
			if key, ok := layout.Key(path); ok && entry.Type().IsRegular() && !yield(key, nil) {
				return fs.SkipAll
			}
			return ctx.Err()
		})
		if err != nil {
			yield("", err)
		}
	}
}
