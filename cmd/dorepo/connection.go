package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// connection is what a client command calls with. It connects on first use.
type connection struct {
	// client makes DOP calls; options is what it was made from.
	client  *client.Client
	options client.Options

	resolver *resolver.Resolver
	// site is the Handle site that is asked first; nil with only a root.
	site *handle.Site
	// credentials have an empty ID for an anonymous caller.
	credentials resolver.Credentials

	// folder and info are set only when the server is that of a data folder.
	folder datadir.Folder
	info   *datadir.Info
}

// connectionFlags say which server to call, and as whom.
type connectionFlags struct {
	data, site, root, repository, encryption string
	identityFlags

	// typed holds the flags of the command line, which outrank variables and the settings file.
	typed struct{ data, site, root bool }
}

var connectionFlagNames = []string{
	"data", "site", "root", "repository", "identity", "key", "key-passphrase-file", "secret-file", "cert", "anonymous", "encryption", "config",
}

// clientCommand gives cmd the connection flags, and has it call run. Errors
// of the protocols get advice added. Set cmd.Args first.
func clientCommand(cmd *cobra.Command, run func(cmd *cobra.Command, c *connection, args []string) error) *cobra.Command {
	var f connectionFlags
	flags := cmd.Flags()
	flags.StringVar(&f.data, "data", settings.DefaultData, "call the server of this data `folder`, as its administrator")
	flags.StringVar(&f.site, "site", "", "call from elsewhere: the Handle server's siteinfo.json or siteinfo.bin `file`")
	flags.StringVar(&f.root, "root", "", "call from elsewhere: a root's bootstrap_handles `file`")
	flags.StringVar(&f.repository, "repository", "", "`handle` of the repository to call (default: the object's own, or PREFIX/repository of the identity)")
	flags.StringVar(&f.encryption, "encryption", "tls", "`kind` of DOP encryption: tls, legacy (for servers without TLS) or none")
	f.bind(flags)
	groupFlags(cmd, settings.Group{Title: "Connection flags", Flags: strings.Join(connectionFlagNames, " ")})

	// Arguments are checked before settings.Load fills in the other flags.
	checkArgs := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		f.typed.data, f.typed.site, f.typed.root = flags.Changed("data"), flags.Changed("site"), flags.Changed("root")
		if checkArgs == nil {
			return nil
		}
		if err := checkArgs(cmd, args); err != nil {
			return fmt.Errorf("%w\nUsage: %s", err, cmd.UseLine())
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := f.connect()
		if err != nil {
			return err
		}
		defer c.client.Close()
		return c.advise(run(cmd, c, args))
	}
	return cmd
}

func (f *connectionFlags) connect() (c *connection, err error) {
	c = &connection{}
	if c.info, err = f.chooseFolder(); err != nil {
		return nil, err
	}
	if c.info != nil {
		c.folder = datadir.Folder(f.data)
	}
	if c.options.Security, err = parseEncryption(f.encryption); err != nil {
		return nil, err
	}
	if err := f.findHandles(c); err != nil {
		return nil, err
	}
	if err := f.identify(c); err != nil {
		return nil, err
	}
	if err := f.findRepository(c); err != nil {
		return nil, err
	}
	if c.client, err = client.New(c.options); err != nil {
		return nil, err
	}
	if f.repository != "" {
		c.client = c.client.At(c.options.Repository)
	}
	return c, nil
}

// chooseFolder returns the record of the data folder, or nil to call from elsewhere.
func (f *connectionFlags) chooseFolder() (*datadir.Info, error) {
	if f.typed.data && f.typed.site {
		return nil, errors.New("--data and --site both name a server: give one of them")
	}
	if !f.typed.data && (f.site != "" || f.typed.root) {
		return nil, nil
	}
	info, err := datadir.Folder(f.data).ReadInfo()
	if err == nil && info.Number == 0 {
		err = fmt.Errorf("%s: %w", f.data, datadir.ErrUnused)
	}
	switch {
	case !errors.Is(err, datadir.ErrUnused):
		return info, err
	case !f.typed.data && f.root != "":
		return nil, nil
	}
	return nil, fmt.Errorf("%w\nStart one with \"dorepo serve\", name its folder with --data, or call another with --site", err)
}

func (f *connectionFlags) findHandles(c *connection) (err error) {
	var options resolver.Options
	if c.info != nil {
		options.Site, err = c.info.LocalSite()
	} else if f.site != "" {
		options.Site, err = userfile.Parse("--site", f.site, handle.ParseSite)
	}
	if err == nil && f.root != "" {
		options.Root, err = userfile.Parse("--root", f.root, resolver.ParseRoot)
	}
	if c.info != nil && f.root == "" {
		// TCP reports at once that a server is down; UDP waits.
		options.Protocols = []handle.Protocol{handle.TCP}
	}
	c.site, c.resolver = options.Site, resolver.New(options)
	c.options.Resolver = c.resolver
	return err
}

func (f *connectionFlags) findRepository(c *connection) (err error) {
	switch {
	case f.repository != "":
		if c.options.Repository, err = handle.ParseName(f.repository); err != nil {
			return fmt.Errorf("--repository: %w", err)
		}
	case c.info != nil:
		c.options.Repository = c.info.RepositoryID()
	case !c.anonymous():
		c.options.Repository = handle.Prefix(c.credentials.ID.Handle) + "/repository"
	}
	if c.info == nil || !c.info.Case.Equal(c.options.Repository, c.info.RepositoryID()) {
		return nil
	}
	key, err := handle.UnmarshalPublicKey(c.info.RepositoryKey)
	if err != nil {
		return fmt.Errorf("the repository key in %s: %w", c.folder.Path(datadir.InfoFile), err)
	}
	port := int(c.info.DOP.Port())
	c.options.ServerKeys = []*handle.PublicKey{key}
	c.options.Server = &dop.ServerInfo{
		ID:   strconv.FormatUint(uint64(c.info.Number), 10),
		Host: c.info.DOP.Addr().String(), Port: port, TLSPort: port, PublicKey: c.info.ChallengeKey,
	}
	return nil
}

func parseEncryption(name string) (dop.Security, error) {
	security, known := map[string]dop.Security{"tls": dop.TLS, "legacy": dop.Legacy, "none": dop.Clear}[handle.Fold(name)]
	if !known {
		return 0, fmt.Errorf("--encryption %q is not one of tls, legacy and none", name)
	}
	return security, nil
}

func (c *connection) anonymous() bool { return c.credentials.ID.Handle == "" }

// repository returns the repository that takes the calls that name no object.
func (c *connection) repository() (string, error) {
	if c.options.Repository == "" {
		return "", errors.New("name the repository with --repository PREFIX/repository")
	}
	return c.options.Repository, nil
}

// handleAdmin returns a client for Handle administration, which must be closed.
func (c *connection) handleAdmin() (*resolver.Admin, error) {
	if c.anonymous() {
		return nil, errors.New("this needs an identity: give --identity, with --key or --secret-file")
	}
	return c.resolver.Admin(c.credentials), nil
}
