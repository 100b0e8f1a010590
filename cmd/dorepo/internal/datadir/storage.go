package datadir

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/files"
	"github.com/dorepo/dorepo/storage/s3"
	"github.com/dorepo/dorepo/storage/sqlstore"
)

// inlineBytes is the size up to which the embedded default keeps an element in
// the database, where it shares the commit's one sync instead of needing two of its own.
const inlineBytes = 32 << 10

// namingState holds a Naming, for servers that join a database or restore one.
const namingState = "naming"

// Naming is what is fixed when a repository is created.
type Naming struct {
	Prefix string      `json:"prefix"`
	Case   handle.Case `json:"caseSensitive"`
}

// Storage is the open database and blob store of a folder's repository.
type Storage struct {
	Store *sqlstore.Store
	Blobs repo.BlobStore
	// Info is the folder's record; for a new folder, it is filled in by Repository.
	Info *Info

	folder             Folder
	database, elements string
	reserve            reserve // only with SQLite
}

// OpenStorage opens the given database and elements; empty means the default, in the folder.
func (f Folder) OpenStorage(ctx context.Context, database, elements string) (*Storage, error) {
	return f.openStorage(ctx, database, elements, f.Path(DatabaseFile))
}

func (f Folder) openStorage(ctx context.Context, database, elements, sqlitePath string) (*Storage, error) {
	info, err := f.ReadInfo()
	if errors.Is(err, ErrUnused) {
		info = &Info{}
	} else if err != nil {
		return nil, err
	}
	s := &Storage{Info: info, folder: f, database: database, elements: elements}
	if s.Blobs, err = s.openBlobs(); err != nil {
		return nil, err
	}
	if s.Store, err = s.openStore(ctx, sqlitePath); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Storage) openStore(ctx context.Context, sqlitePath string) (store *sqlstore.Store, err error) {
	switch scheme, _, _ := strings.Cut(s.database, "://"); scheme {
	case "":
		if err := s.requireIfUsed(sqlitePath); err != nil {
			return nil, err
		}
		open := func() (err error) {
			store, err = sqlstore.OpenSQLite(ctx, sqlitePath)
			return err
		}
		s.reserve = reserve(filepath.Join(filepath.Dir(sqlitePath), reserveFile))
		err = s.reserve.spend(open(), open)
	case "postgres", "postgresql":
		store, err = sqlstore.ReopenPostgres(ctx, s.database, s.Info.Instance)
	default:
		return nil, errors.New("--database must be a postgres:// URL, or left out for SQLite in the data folder")
	}
	if err != nil {
		return nil, s.explain(fmt.Errorf("opening the database: %w", err))
	}
	return store, nil
}

func (s *Storage) openBlobs() (blobs repo.BlobStore, err error) {
	path := cmp.Or(strings.TrimPrefix(s.elements, "file://"), s.folder.Path(ElementsFolder))
	switch {
	case strings.HasPrefix(path, "s3://"):
		return s3.Open(path, s3.Options{TempDir: s.folder.Path(TempFolder)})
	case strings.Contains(path, "://"):
		return nil, errors.New("--elements must be an s3:// URL or a folder")
	}
	if s.elements != "" {
		if s.elements, err = filepath.Abs(path); err != nil {
			return nil, err
		}
	}
	if err := s.requireIfUsed(path); err != nil {
		return nil, err
	}
	return files.Open(path)
}

// requireIfUsed keeps a used folder from creating empty storage in the place of its own.
func (s *Storage) requireIfUsed(path string) error {
	if _, err := os.Stat(path); s.Info.Instance != "" && errors.Is(err, fs.ErrNotExist) {
		return s.explain(fmt.Errorf("%w: %s does not exist", repo.ErrWrongStore, path))
	}
	return nil
}

func (s *Storage) explain(err error) error {
	switch {
	case !errors.Is(err, repo.ErrWrongStore):
		return err
	case s.Info.Instance == "":
		return fmt.Errorf("%w\nGive the --database and --elements that belong together, or a new place for both. If a folder is on a volume, is that mounted?", err)
	}
	return fmt.Errorf("%w\nThe data folder %s has been using\n  database: %s\n  elements: %s\n"+
		`If one is on a volume, is that mounted? Otherwise give those again with --database and --elements.`+"\n"+
		`To move to different storage, use "dorepo backup" and "dorepo restore"`,
		err, s.folder, cmp.Or(s.Info.Database, s.folder.Path(DatabaseFile)), cmp.Or(s.Info.Elements, s.folder.Path(ElementsFolder)))
}

// Naming returns what the database was created with, or nil if it is new.
func (s *Storage) Naming(ctx context.Context) (*Naming, error) {
	entries, err := s.Store.State(ctx, namingState)
	if err != nil || entries[namingState] == nil {
		return nil, err
	}
	var naming Naming
	return &naming, json.Unmarshal(entries[namingState], &naming)
}

// Repository opens the repository, creating it with the Prefix and Case of
// options if it is new, and brings Info up to date. It refuses storage that is
// not what the folder has used, and a Prefix or Case that is not the repository's.
func (s *Storage) Repository(ctx context.Context, options repo.Options) (*repo.Repository, error) {
	if err := s.checkWhole(ctx); err != nil {
		return nil, err
	}
	return s.repository(ctx, options)
}

func (s *Storage) repository(ctx context.Context, options repo.Options) (*repo.Repository, error) {
	options.Instance = s.Info.Instance
	if _, inFolder := s.Blobs.(*files.Store); inFolder && !s.Store.Shared() {
		options.InlineBytes = inlineBytes
	}
	var store repo.Store = s.Store
	if s.reserve != "" {
		store = reservingStore{s.Store, s.reserve}
	}
	r, err := repo.Open(ctx, store, s.Blobs, options)
	if err != nil {
		return nil, s.explain(err)
	}
	wanted := Naming{Prefix: options.Prefix, Case: options.Case}
	err = r.UpdateState(ctx, namingState, func(stored []byte) ([]byte, error) {
		if stored == nil {
			return json.Marshal(wanted)
		}
		var naming Naming
		if err := json.Unmarshal(stored, &naming); err != nil || naming == wanted {
			return stored, err
		}
		return nil, fmt.Errorf("the repository was created with --prefix %s --case-sensitive=%t, and that cannot change", naming.Prefix, naming.Case)
	})
	if err != nil {
		return nil, err
	}
	s.Info.Prefix, s.Info.Case, s.Info.Instance = options.Prefix, options.Case, r.Instance()
	s.Info.Database, s.Info.Elements = withoutPassword(s.database), s.elements
	return r, nil
}

// withoutPassword removes the passwords from a postgres:// URL, and nothing else. It
// follows libpq's grammar: unlike net/url's, that has lists of hosts, and no meaning for # or ;.
func withoutPassword(location string) string {
	scheme, rest, isURL := strings.Cut(location, "://")
	if !isURL {
		return ""
	}
	kept := scheme + "://"
	if at := strings.IndexAny(rest, "@/"); at >= 0 && rest[at] == '@' {
		user, _, _ := strings.Cut(rest[:at], ":")
		kept, rest = kept+user+"@", rest[at+1:]
	}
	place, query, _ := strings.Cut(rest, "?")
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		name, _, _ := strings.Cut(param, "=")
		name, _ = url.PathUnescape(strings.Trim(name, " ")) // the driver has accepted it
		return name == "password" || name == "sslpassword"
	})
	return strings.TrimSuffix(kept+place+"?"+strings.Join(params, "&"), "?")
}

// Close closes the storage.
func (s *Storage) Close() error {
	if closer, ok := s.Blobs.(io.Closer); ok {
		defer closer.Close()
	}
	return s.Store.Close()
}
