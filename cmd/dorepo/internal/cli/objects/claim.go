package objects

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// claim names a piece of work, so that a later run finds what this one left.
// Runs of the same work at the same time get different names, by a lock file
// in the user's cache. Where there can be none, the name goes unguarded.
func claim(work ...string) (name string, release func()) {
	for slot := 0; ; {
		name = shortHash(fmt.Sprintf("%q %d", work, slot))
		lock := flock.New(filepath.Join(lockFolder(), name))
		locked, err := lock.TryLock()
		switch {
		case err != nil:
			return name, func() {}
		case !locked:
			slot++
		case !stillNamed(lock):
			lock.Close()
		default:
			return name, func() {
				os.Remove(lock.Path())
				lock.Close()
			}
		}
	}
}

func lockFolder() string {
	cache, err := os.UserCacheDir()
	if folder := filepath.Join(cache, "dorepo"); err == nil && os.MkdirAll(folder, 0o700) == nil {
		return folder
	}
	return os.TempDir()
}

// stillNamed is false if the lock's last holder removed the file while this run was opening it.
func stillNamed(lock *flock.Flock) bool {
	held, err := lock.Stat()
	if err != nil {
		return true
	}
	named, err := os.Stat(lock.Path())
	return err == nil && os.SameFile(held, named)
}

func shortHash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:12])
}
