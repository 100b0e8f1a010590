package command

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/roster"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// secretVariable has no flag, since other users can read a command line.
const secretVariable = "DOREPO_SECRET"

// identityFlags say who the caller is.
type identityFlags struct {
	identity, key, passphraseFile, secretFile string
	certificates                              []string
	anonymous                                 bool
}

func (f *identityFlags) bind(flags *pflag.FlagSet) {
	flags.StringVar(&f.identity, "identity", "", "call as this `[INDEX:]HANDLE`, proven with --key or a secret")
	flags.StringVar(&f.key, "key", "", "the identity's private key `file`, in Handle.Net's format or PEM")
	flags.StringVar(&f.passphraseFile, "key-passphrase-file", "", "`file` with the passphrase of an encrypted key (default: ask)")
	flags.StringVar(&f.secretFile, "secret-file", "", "`file` with the identity's secret key (default: $"+secretVariable+")")
	flags.StringArrayVar(&f.certificates, "cert", nil, "present this delegation certificate `file`; repeatable")
	flags.BoolVar(&f.anonymous, "anonymous", false, "call without an identity, even with --data")
}

// identify fills in the connection's credentials for both protocols.
func (f *identityFlags) identify(c *Connection) (err error) {
	switch {
	case f.anonymous:
		return nil
	case f.identity != "":
		c.Credentials, err = f.namedCredentials()
	case f.key != "" || f.secretFile != "":
		return errors.New("say whose key this is with --identity HANDLE")
	case c.Info != nil:
		c.Credentials, err = f.folderCredentials(c.Folder, c.Info)
	case len(f.certificates) > 0:
		return errors.New("--cert needs the --identity that the certificate was issued to")
	default:
		return nil
	}
	if err != nil {
		return err
	}
	var certificates [][]byte
	for _, path := range f.certificates {
		certificate, err := userfile.Parse("--cert", path, dop.ParseCertificate)
		if err != nil {
			return err
		}
		certificates = append(certificates, certificate.Raw)
	}
	if who := c.Credentials; who.Key != nil {
		c.Options.Auth = dop.KeyAuth(who.ID.Handle, who.Key, certificates...)
	} else {
		c.Options.Auth = dop.SecretAuth(who.ID.Handle, who.Secret, certificates...)
	}
	return nil
}

func (f *identityFlags) namedCredentials() (who resolver.Credentials, err error) {
	if who.ID, err = handle.ParseRef(f.identity); err == nil {
		who.ID.Handle, err = handle.ParseName(who.ID.Handle)
	}
	switch {
	case err != nil:
		err = fmt.Errorf("--identity: %w", err)
	case f.key != "" && f.secretFile != "":
		err = errors.New("give either --key or --secret-file")
	case f.key != "":
		who.Key, err = readPrivateKey(f.key, f.passphraseFile)
	case f.secretFile != "":
		who.Secret, err = userfile.Parse("--secret-file", f.secretFile, userfile.Secret)
	case os.Getenv(secretVariable) != "":
		who.Secret = []byte(os.Getenv(secretVariable))
	default:
		err = errors.New("--identity needs its proof: --key, --secret-file or $" + secretVariable)
	}
	return who, err
}

// folderCredentials are the administrator's or, in a folder without that key, such as a mirror's, the repository's.
func (f *identityFlags) folderCredentials(folder datadir.Folder, info *datadir.Info) (who resolver.Credentials, err error) {
	path := folder.Path(string(datadir.AdminKey))
	who.ID = info.Admin()
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		path = folder.Path(string(datadir.RepositoryKey))
		who.ID = handle.Ref{Handle: info.RepositoryID(), Index: roster.KeyIndex(info.Number)}
	}
	who.Key, err = readPrivateKey(path, f.passphraseFile)
	return who, err
}

// readPrivateKey reads a key file. For an encrypted one, it reads passphraseFile or else asks.
func readPrivateKey(path, passphraseFile string) (*handle.PrivateKey, error) {
	return userfile.Parse("the private key", path, func(file []byte) (*handle.PrivateKey, error) {
		key, err := handle.ParsePrivateKey(file, nil)
		if !errors.Is(err, handle.ErrPassphrase) {
			return key, err
		}
		var passphrase []byte
		if passphraseFile != "" {
			passphrase, err = userfile.Parse("--key-passphrase-file", passphraseFile, userfile.Secret)
		} else if passphrase, err = terminal.AskPassphrase("Passphrase of " + path); errors.Is(err, terminal.ErrNoTerminal) {
			err = errors.New("the key is encrypted: give its passphrase with --key-passphrase-file")
		}
		if err != nil {
			return nil, err
		}
		return userfile.PrivateKey(file, passphrase)
	})
}
