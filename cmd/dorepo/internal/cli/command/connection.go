// Package command is what the commands share: their arguments, their help and the connection to a server.
package command

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// Connection is what a client command calls with. It connects on first use.
type Connection struct {
	// Client makes DOP calls; Options is what it was made from.
	Client  *client.Client
	Options client.Options

	Resolver *resolver.Resolver
	// Site is the Handle site that is asked first; nil with only a root.
	Site *handle.Site
	// Credentials have an empty ID for an anonymous caller.
	Credentials resolver.Credentials

	// Folder and Info are set only when the server is that of a data folder.
	Folder datadir.Folder
	Info   *datadir.Info
}

// ConnectionFlags say which server to call, and as whom.
type ConnectionFlags struct {
	Data, Encryption       string
	site, root, repository string
	identityFlags

	// typed holds the flags of the command line, which outrank variables and the settings file.
	typed struct{ data, site, root bool }
}

// ConnectionFlagNames lists the flags that every client command has.
var ConnectionFlagNames = []string{
	"data", "site", "root", "repository", "identity", "key", "key-passphrase-file", "secret-file", "cert", "anonymous", "encryption", "config",
}

// Client gives cmd the connection flags, and has it call run. Errors
// of the protocols get advice added. Set cmd.Args first.
func Client(cmd *cobra.Command, run func(cmd *cobra.Command, c *Connection, args []string) error) *cobra.Command {
	var f ConnectionFlags
	flags := cmd.Flags()
	flags.StringVar(&f.Data, "data", settings.DefaultData, "call the server of this data `folder`, as its administrator")
	flags.StringVar(&f.site, "site", "", "call from elsewhere: the Handle server's siteinfo.json or siteinfo.bin `file`")
	flags.StringVar(&f.root, "root", "", "call from elsewhere: a root's bootstrap_handles `file`")
	flags.StringVar(&f.repository, "repository", "", "`handle` of the repository to call (default: the object's own, or PREFIX/repository of the identity)")
	flags.StringVar(&f.Encryption, "encryption", "tls", "`kind` of DOP encryption: tls, legacy (for servers without TLS) or none")
	f.bind(flags)
	GroupFlags(cmd, settings.Group{Title: "Connection flags", Flags: strings.Join(ConnectionFlagNames, " ")})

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
		c, err := f.Connect()
		if err != nil {
			return err
		}
		defer c.Client.Close()
		return c.advise(run(cmd, c, args))
	}
	return cmd
}

// Connect returns a connection, whose Client must be closed.
func (f *ConnectionFlags) Connect() (c *Connection, err error) {
	c = &Connection{}
	if c.Info, err = f.chooseFolder(); err != nil {
		return nil, err
	}
	if c.Info != nil {
		c.Folder = datadir.Folder(f.Data)
	}
	if c.Options.Security, err = parseEncryption(f.Encryption); err != nil {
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
	if c.Client, err = client.New(c.Options); err != nil {
		return nil, err
	}
	if f.repository != "" {
		c.Client = c.Client.At(c.Options.Repository)
	}
	return c, nil
}

// chooseFolder returns the record of the data folder, or nil to call from elsewhere.
func (f *ConnectionFlags) chooseFolder() (*datadir.Info, error) {
	if f.typed.data && f.typed.site {
		return nil, errors.New("--data and --site both name a server: give one of them")
	}
	if !f.typed.data && (f.site != "" || f.typed.root) {
		return nil, nil
	}
	info, err := datadir.Folder(f.Data).ReadInfo()
	if err == nil && info.Number == 0 {
		err = fmt.Errorf("%s: %w", f.Data, datadir.ErrUnused)
	}
	switch {
	case err == nil && info.SiteKey == nil:
		return nil, fmt.Errorf("no server has used the data folder %s since it was restored\nStart one with: dorepo serve --data %s", f.Data, terminal.ShellWord(f.Data))
	case !errors.Is(err, datadir.ErrUnused):
		return info, err
	case !f.typed.data && f.root != "":
		return nil, nil
	}
	return nil, fmt.Errorf("%w\nStart one with \"dorepo serve\", name its folder with --data, or call another with --site", err)
}

func (f *ConnectionFlags) findHandles(c *Connection) (err error) {
	var options resolver.Options
	if c.Info != nil {
		options.Site, err = c.Info.LocalSite()
	} else if f.site != "" {
		options.Site, err = userfile.Parse("--site", f.site, handle.ParseSite)
	}
	if err == nil && f.root != "" {
		options.Root, err = userfile.Parse("--root", f.root, resolver.ParseRoot)
	}
	if c.Info != nil && f.root == "" {
		// TCP reports at once that a server is down; UDP waits.
		options.Protocols = []handle.Protocol{handle.TCP}
	}
	c.Site, c.Resolver = options.Site, resolver.New(options)
	c.Options.Resolver = c.Resolver
	return err
}

func (f *ConnectionFlags) findRepository(c *Connection) (err error) {
	switch {
	case f.repository != "":
		if c.Options.Repository, err = handle.ParseName(f.repository); err != nil {
			return fmt.Errorf("--repository: %w", err)
		}
	case c.Info != nil:
		c.Options.Repository = c.Info.RepositoryID()
	case !c.Anonymous():
		c.Options.Repository = handle.Prefix(c.Credentials.ID.Handle) + "/repository"
	}
	if c.Info == nil || !c.Info.Case.Equal(c.Options.Repository, c.Info.RepositoryID()) {
		return nil
	}
	key, err := handle.UnmarshalPublicKey(c.Info.RepositoryKey)
	if err != nil {
		return fmt.Errorf("the repository key in %s: %w", c.Folder.Path(datadir.InfoFile), err)
	}
	port := int(c.Info.DOP.Port())
	c.Options.ServerKeys = []*handle.PublicKey{key}
	c.Options.Server = &dop.ServerInfo{
		ID:   strconv.FormatUint(uint64(c.Info.Number), 10),
		Host: c.Info.DOP.Addr().String(), Port: port, TLSPort: port, PublicKey: c.Info.ChallengeKey,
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

// Anonymous reports whether the caller has no identity.
func (c *Connection) Anonymous() bool { return c.Credentials.ID.Handle == "" }

// Repository returns the repository that takes the calls that name no object.
func (c *Connection) Repository() (string, error) {
	if c.Options.Repository == "" {
		return "", errors.New("name the repository with --repository PREFIX/repository")
	}
	return c.Options.Repository, nil
}

// HandleAdmin returns a client for Handle administration, which must be closed.
func (c *Connection) HandleAdmin() (*resolver.Admin, error) {
	if c.Anonymous() {
		return nil, errors.New("this needs an identity: give --identity, with --key or --secret-file")
	}
	return c.Resolver.Admin(c.Credentials), nil
}
