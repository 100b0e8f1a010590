package files

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/dorepo/dorepo/repo"
)

// markerKey is the blob in which a repository says that a folder is its own.
const markerKey = "dorepo-instance"

// checkMounted fails unless the folder still has the marker that it first had.
// When a volume drops, its path leads to the folder beneath, which would take
// bytes only to hide them later, and would call all the others missing.
func (s *Store) checkMounted() error {
	marker, err := os.ReadFile(s.path(markerKey))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	first := s.marker.Load()
	if first == nil && len(marker) > 0 {
		s.marker.Store(new(string(marker)))
	} else if first != nil && *first != string(marker) {
		return fmt.Errorf("%w: the folder %s has lost its file %s; is its volume still mounted?", repo.ErrWrongStore, s.root, markerKey)
	}
	return nil
}

// checkLanded fails unless a new file is in the right folder, whatever was mounted while it was written.
func (s *Store) checkLanded(path string) error {
	if err := s.checkMounted(); err != nil {
		return err
	}
	_, err := os.Stat(path)
	return err
}
