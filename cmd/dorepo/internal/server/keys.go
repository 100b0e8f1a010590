package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/handle"
)

type serverKeys struct {
	site, challenge, repository *handle.PrivateKey
}

func (s *Server) loadKeys(context.Context) (err error) {
	for _, name := range s.settings.ReplaceKeys {
		if datadir.Keys[name] == "" {
			return fmt.Errorf("--replace-key %q is not one of site, challenge, repository and admin", name)
		}
	}
	if s.passphrase, err = userfile.ParseOptional("--key-passphrase-file", s.settings.PassphraseFile, userfile.Secret); err != nil {
		return err
	}
	var loading errgroup.Group
	for name, key := range map[string]**handle.PrivateKey{"site": &s.keys.site, "challenge": &s.keys.challenge, "repository": &s.keys.repository} {
		loading.Go(func() (err error) {
			*key, err = s.loadKey(name)
			return err
		})
	}
	if err := loading.Wait(); err != nil {
		return err
	}
	// The challenge key signs whatever a stranger sends, so it must prove nothing else.
	if public := s.keys.challenge.Public(); public.Equal(s.keys.site.Public()) || public.Equal(s.keys.repository.Public()) {
		return fmt.Errorf("%s must differ from the other keys: use --replace-key challenge", s.folder.Path(string(datadir.ChallengeKey)))
	}
	return nil
}

func (s *Server) loadKey(name string) (*handle.PrivateKey, error) {
	file := datadir.Keys[name]
	if !slices.Contains(s.settings.ReplaceKeys, name) {
		key, err := s.folder.ReadKey(file, s.passphrase)
		if !errors.Is(err, fs.ErrNotExist) {
			return key, err
		}
		// Clients trust the old one, so a new key is never made unasked.
		if s.info.Number != 0 {
			return nil, fmt.Errorf("the %s key is missing: restore %s, or make a new one with --replace-key %[1]s", name, s.folder.Path(string(file)))
		}
	}
	return s.folder.NewKey(file, s.passphrase)
}

// publishAdmin makes the administrator's handle at the first start, with the
// key that is in the folder or else a new one, or replaces its key when asked.
func (s *Server) publishAdmin(ctx context.Context) error {
	replace := slices.Contains(s.settings.ReplaceKeys, "admin")
	if _, err := s.roster.Store.Get(ctx, s.roster.Admin.Handle); !replace && !errors.Is(err, handle.ErrNotFound) {
		return err
	}
	public, err := s.readAdminKey()
	made := replace || errors.Is(err, fs.ErrNotExist)
	if made {
		var key *handle.PrivateKey
		if key, err = s.folder.NewKey(datadir.AdminKey, nil); err == nil {
			public = key.Public()
			err = s.folder.WriteFile(datadir.AdminPublicKeyFile, public.Marshal())
		}
	}
	if err != nil {
		return err
	}
	published, err := s.roster.PublishAdmin(ctx, public.Marshal(), replace)
	if err == nil && made && !published {
		// Another server started at the same moment, and its key is the administrator's.
		return errors.Join(os.Remove(s.folder.Path(string(datadir.AdminKey))), os.Remove(s.folder.Path(datadir.AdminPublicKeyFile)))
	}
	return err
}

func (s *Server) readAdminKey() (*handle.PublicKey, error) {
	if file, err := os.ReadFile(s.folder.Path(datadir.AdminPublicKeyFile)); err == nil {
		return handle.ParsePublicKey(file)
	}
	key, err := s.folder.ReadKey(datadir.AdminKey, s.passphrase)
	if err != nil {
		return nil, err
	}
	return key.Public(), nil
}
