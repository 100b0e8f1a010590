package datadir

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"syscall"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/backup"
)

// savedFiles are the files of a folder that a backup keeps, and the only ones that a restore writes.
var savedFiles = []string{string(SiteKey), string(ChallengeKey), string(RepositoryKey), string(AdminKey), AdminPublicKeyFile}

// Backup writes the folder's repository and keys. An empty database or elements means what the folder last used,
// and an empty TempDir the folder itself, if that can be written.
func (f Folder) Backup(ctx context.Context, database, elements string, out io.Writer, options backup.Options) (backup.Summary, error) {
	info, err := f.ReadInfo()
	if err != nil {
		return backup.Summary{}, err
	}
	server := backup.Server{Prefix: info.Prefix, Case: info.Case, Number: info.Number, OwnRoot: info.OwnRoot}
	if server.Files, err = f.readSavedFiles(); err != nil {
		return backup.Summary{}, err
	}
	sqlitePath, unwritable := f.Path(DatabaseFile), f.checkWritable()
	if unwritable == nil {
		options.TempDir = cmp.Or(options.TempDir, string(f))
	} else if cmp.Or(database, info.Database) == "" {
		// SQLite writes beside a database even to read it.
		copied, release, err := f.copyDatabase(options.TempDir)
		switch {
		case err == nil:
			defer release()
			sqlitePath = copied
		case !errors.Is(err, errServing):
			return backup.Summary{}, err
		case !errors.Is(unwritable, syscall.ENOSPC): // for which there is the reserve
			return backup.Summary{}, fmt.Errorf("%w, which cannot be written (%w): stop the server for the backup", err, unwritable)
		}
	}
	storage, err := f.openStorage(ctx, cmp.Or(database, info.Database), cmp.Or(elements, info.Elements), sqlitePath)
	if err != nil {
		if database == "" && info.Database != "" {
			err = fmt.Errorf("%w\nThe data folder keeps no password: if one is needed, give --database or set PGPASSWORD", err)
		}
		return backup.Summary{}, err
	}
	defer storage.Close()
	repository, err := storage.Repository(ctx, repo.Options{Prefix: info.Prefix, Case: info.Case})
	if err != nil {
		return backup.Summary{}, err
	}
	return backup.Write(ctx, out, repository, storage.Store, server, options)
}

func (f Folder) readSavedFiles() (map[string][]byte, error) {
	files := map[string][]byte{}
	for _, name := range savedFiles {
		if data, err := os.ReadFile(f.Path(name)); err == nil {
			files[name] = data
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return files, nil
}

// Restore makes an unused folder, and empty storage, those of the server that the archive was taken of.
func (f Folder) Restore(ctx context.Context, database, elements string, archive *backup.Archive) error {
	server := &archive.Server
	if err := f.checkRestorable(server); err != nil {
		return err
	}
	unlock, err := f.Lock()
	if err != nil {
		return err
	}
	defer unlock() //nolint:errcheck // the lock ends with the process anyway
	storage, err := f.OpenStorage(ctx, database, elements)
	if err != nil {
		return err
	}
	defer storage.Close()
	err = archive.Restore(ctx, backup.Target{
		Store: storage.Store,
		Open: func() (*repo.Repository, error) {
			// What was once accepted is restored, whatever the limits now are.
			return storage.repository(ctx, repo.Options{Prefix: server.Prefix, Case: server.Case, MaxElementBytes: math.MaxInt64})
		},
		Finish: func() (err error) {
			for name, data := range server.Files {
				err = errors.Join(err, f.WriteFile(name, data))
			}
			return err
		},
	})
	if errors.Is(err, backup.ErrNotEmpty) {
		return fmt.Errorf("%w, and a restore replaces nothing: give an empty one with --database, or a new --data folder", err)
	} else if err != nil {
		if errors.Is(backup.CheckWhole(context.WithoutCancel(ctx), storage.Store), backup.ErrUnfinished) {
			err = fmt.Errorf("%w\nWhat was loaded will not be served. To start over, run \"dorepo restore\" again with the same flags", err)
		}
		return err
	}
	storage.Info.Number, storage.Info.OwnRoot = server.Number, server.OwnRoot
	return f.WriteInfo(storage.Info)
}

func (f Folder) checkRestorable(server *backup.Server) error {
	if _, err := f.ReadInfo(); err == nil {
		return fmt.Errorf("the data folder %s already holds a repository, and a restore replaces nothing: give a new folder with --data", f)
	} else if !errors.Is(err, ErrUnused) {
		return err
	}
	present, err := f.readSavedFiles()
	for name, data := range server.Files {
		if !slices.Contains(savedFiles, name) {
			return fmt.Errorf("%w: %q is not a file of a data folder", backup.ErrCorrupt, name)
		}
		if old, ok := present[name]; ok && !bytes.Equal(old, data) {
			return fmt.Errorf("%s is not the backup's key, and a restore replaces nothing: move it away, or give a new folder with --data", f.Path(name))
		}
	}
	return err
}

// checkWhole keeps part of a repository from being taken for all of it.
func (s *Storage) checkWhole(ctx context.Context) error {
	err := backup.CheckWhole(ctx, s.Store)
	if errors.Is(err, backup.ErrUnfinished) {
		return fmt.Errorf(`%w: wait for it, or run "dorepo restore" again with the same flags`, err)
	}
	return err
}
