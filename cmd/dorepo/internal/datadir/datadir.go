// Package datadir reads and writes a server's data folder: its keys, its site
// information, and its record of where the repository is stored.
package datadir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"

	"github.com/gofrs/flock"

	"github.com/dorepo/dorepo/handle"
)

// format is the version of the folder's layout.
const format = 1

// The names of what a data folder holds.
const (
	InfoFile       = "server.json"
	SiteJSONFile   = "siteinfo.json"
	SiteBinaryFile = "siteinfo.bin"
	DatabaseFile   = "repository.db"
	ElementsFolder = "elements"
	// TempFolder is emptied at every start.
	TempFolder = "tmp"
	lockFile   = "lock"
)

// Folder is the path of a data folder.
type Folder string

// Path returns the path of something in the folder; name uses slashes.
func (f Folder) Path(name string) string { return filepath.Join(string(f), filepath.FromSlash(name)) }

// Lock creates the folder if need be, and keeps other servers out of it until unlock.
func (f Folder) Lock() (unlock func() error, err error) {
	if err := f.checkOwn(); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(string(f), 0o700); err != nil {
		return nil, fmt.Errorf("creating the data folder: %w", err)
	}
	lock := flock.New(f.Path(lockFile))
	if locked, err := lock.TryLock(); err != nil {
		return nil, fmt.Errorf("locking the data folder: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("another dorepo is already using the data folder %s: stop it, or choose another with --data", f)
	}
	if err := errors.Join(os.RemoveAll(f.Path(TempFolder)), os.Mkdir(f.Path(TempFolder), 0o700)); err != nil {
		return nil, errors.Join(err, lock.Unlock())
	}
	return lock.Unlock, nil
}

// checkOwn keeps a first start from removing or replacing the files of another program.
func (f Folder) checkOwn() error {
	has := func(name string) bool {
		_, err := os.Lstat(f.Path(name))
		return err == nil
	}
	for _, name := range []string{TempFolder, SiteJSONFile, SiteBinaryFile} {
		// In this order, since a server that is starting here makes the lock first.
		if has(name) && !has(lockFile) && !has(InfoFile) {
			return fmt.Errorf("%s is not dorepo's, and would be replaced: move it away, or give a new folder with --data", f.Path(name))
		}
	}
	return nil
}

// Info is what a folder records of its server, as of the last start.
type Info struct {
	Format int `json:"format"`

	Prefix string      `json:"prefix"`
	Case   handle.Case `json:"caseSensitive"`
	// Instance is that of the repository's storage, which must stay the same.
	Instance string `json:"instance"`
	// Database and Elements are where that storage was, without any password; empty is the default.
	Database string `json:"database,omitempty"`
	Elements string `json:"elements,omitempty"`

	// Number tells this server from the others of its repository; 0 until it has first started.
	Number  uint32 `json:"number"`
	OwnRoot bool   `json:"ownRoot"`

	// The addresses at which this machine reaches the server.
	DOP    netip.AddrPort `json:"dop"`
	Handle netip.AddrPort `json:"handle"`
	HTTP   netip.AddrPort `json:"http"`

	// The server's public keys, as HS_PUBKEY data.
	SiteKey       []byte `json:"siteKey,omitempty"`
	ChallengeKey  []byte `json:"challengeKey,omitempty"`
	RepositoryKey []byte `json:"repositoryKey,omitempty"`
}

// AdminIndex is the index of the administrator's key in its handle.
const AdminIndex = 300

// RepositoryID is the handle of the repository.
func (i *Info) RepositoryID() string { return i.Prefix + "/repository" }

// Admin is the identity of the administrator.
func (i *Info) Admin() handle.Ref { return handle.Ref{Handle: i.Prefix + "/admin", Index: AdminIndex} }

// LocalSite returns the Handle site as this machine reaches it, whatever address is advertised.
func (i *Info) LocalSite() (*handle.Site, error) {
	key, err := handle.UnmarshalPublicKey(i.SiteKey)
	if err != nil {
		return nil, fmt.Errorf("the site key in %s: %w", InfoFile, err)
	}
	return handle.NewSite(i.Handle.Addr(), i.Handle.Port(), i.HTTP.Port(), key), nil
}

// ErrUnused is a folder that no server has used.
var ErrUnused = errors.New("no server has used this data folder")

// ReadInfo returns the folder's record, or ErrUnused.
func (f Folder) ReadInfo() (*Info, error) {
	encoded, err := os.ReadFile(f.Path(InfoFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", f, ErrUnused)
	} else if err != nil {
		return nil, err
	}
	var info Info
	if err := json.Unmarshal(encoded, &info); err != nil {
		return nil, fmt.Errorf("%s: %w", f.Path(InfoFile), err)
	}
	if info.Format > format {
		return nil, fmt.Errorf("the data folder %s has format %d, from a newer dorepo: upgrade dorepo", f, info.Format)
	}
	return &info, nil
}

// WriteInfo replaces the folder's record.
func (f Folder) WriteInfo(info *Info) error {
	info.Format = format
	encoded, err := json.MarshalIndent(info, "", "  ")
	if err != nil {
		return err
	}
	return f.WriteFile(InfoFile, append(encoded, '\n'))
}

// WriteSite writes the site in both of Handle.Net's formats.
func (f Folder) WriteSite(site *handle.Site) error {
	encoded, err := json.MarshalIndent(site, "", "  ")
	if err != nil {
		return err
	}
	return errors.Join(f.WriteFile(SiteJSONFile, append(encoded, '\n')), f.WriteFile(SiteBinaryFile, site.Marshal()))
}

// WriteFile replaces a file, for its owner only. A crash leaves the old or the
// new one, whole. An unchanged file is left alone, so a full disk is no obstacle.
func (f Folder) WriteFile(name string, data []byte) error {
	path := f.Path(name)
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, data) {
		return nil
	}
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, ".new-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil || runtime.GOOS == "windows" {
		return err
	}
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
