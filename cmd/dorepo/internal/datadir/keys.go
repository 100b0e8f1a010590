package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/handle"
)

const keyBits = 2048

// Key is the name of a private key's file, in Handle.Net's format or PEM.
type Key string

// The keys of a data folder. docs/design.md says why the server has three.
const (
	SiteKey       Key = "keys/site.bin"
	ChallengeKey  Key = "keys/challenge.bin"
	RepositoryKey Key = "keys/repository.bin"
	AdminKey      Key = "admin/admpriv.bin"
)

// AdminPublicKeyFile lets a server start without reading, or even having, the administrator's private key.
const AdminPublicKeyFile = "admin/admpub.bin"

// Keys maps the names that users know the keys by to their files.
var Keys = map[string]Key{"site": SiteKey, "challenge": ChallengeKey, "repository": RepositoryKey, "admin": AdminKey}

// ReadKey returns a key. If its file is absent, the error matches fs.ErrNotExist.
func (f Folder) ReadKey(name Key, passphrase []byte) (*handle.PrivateKey, error) {
	path := f.Path(string(name))
	file, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	key, err := userfile.PrivateKey(file, passphrase)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// NewKey makes a key and writes it, encrypted if there is a passphrase. A key
// that it replaces is kept, with ".old" added to its name.
func (f Folder) NewKey(name Key, passphrase []byte) (*handle.PrivateKey, error) {
	key, err := handle.GenerateKey(keyBits)
	if err != nil {
		return nil, err
	}
	file := key.Marshal()
	if len(passphrase) > 0 {
		if file, err = key.MarshalEncrypted(passphrase); err != nil {
			return nil, err
		}
	}
	old, err := os.ReadFile(f.Path(string(name)))
	if err == nil {
		err = f.WriteFile(string(name)+".old", old)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return key, f.WriteFile(string(name), file)
}
