package datadir

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// checkWritable fails if the folder is read-only, or its disk full.
func (f Folder) checkWritable() error {
	file, err := os.CreateTemp(string(f), ".new-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(make([]byte, reserveStep))
	return errors.Join(err, file.Close())
}

// errServing is a folder that a server is using.
var errServing = errors.New("a server is using the data folder")

// copyDatabase copies the SQLite database into a new folder in tempDir, and returns
// the copy's path. Until release no server starts, so none sweeps what the copy names.
func (f Folder) copyDatabase(tempDir string) (path string, release func(), err error) {
	lock := flock.New(f.Path(lockFile))
	// If the lock's file cannot be opened, no server has it either.
	if locked, err := lock.TryRLock(); err == nil && !locked {
		return "", nil, errServing
	}
	dir, err := os.MkdirTemp(tempDir, ".dorepo-database-")
	release = func() {
		_ = os.RemoveAll(dir)
		lock.Close()
	}
	path = filepath.Join(dir, DatabaseFile)
	if err == nil {
		err = copyFile(f.Path(DatabaseFile), path)
	}
	// After a crash, the log has commits that the database lacks.
	if _, absent := os.Stat(f.Path(DatabaseFile + "-wal")); err == nil && !errors.Is(absent, fs.ErrNotExist) {
		err = copyFile(f.Path(DatabaseFile+"-wal"), path+"-wal")
	}
	if err != nil {
		release()
		return "", nil, fmt.Errorf("copying the database: %w", err)
	}
	return path, release, nil
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}
