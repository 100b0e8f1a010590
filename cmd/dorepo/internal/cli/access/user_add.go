package access

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

const (
	userKeyIndex = 300
	userKeyBits  = 2048
	// userIDAttribute keeps the ID's spelling on the user's element, whose name is folded.
	userIDAttribute = "id"

	userKeyFile    = "key.bin"
	userSecretFile = "secret.txt"
)

// newUser is an identity being made.
type newUser struct {
	out, publicKeyFile, role string
	secret, replace          bool

	id, repository string
	proof          handle.Value
	proofFlags     string // how the user's commands name their key
	site           *handle.Site
}

func newUserAddCommand() *cobra.Command {
	var u newUser
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Make an identity, and a folder with all that its owner needs to connect",
		Long: `Make an identity, and a folder with all that its owner needs to connect.
A NAME without a slash goes under the repository's prefix. A new user has no
rights until --role or "dorepo rights grant" gives some.`,
		Example: `  dorepo user add alice --role deposit
  dorepo user add bob --secret                  # can sign in to the console too
  dorepo user add carol --public-key carol.pem  # she keeps her private key to herself
  dorepo user add alice --replace -o alice-new  # after losing a key`,
		Args: cobra.ExactArgs(1),
	}
	flags := cmd.Flags()
	flags.StringVarP(&u.out, "output", "o", "", "the new `folder` to write (default: NAME)")
	flags.BoolVar(&u.secret, "secret", false, "make a secret in place of a key")
	flags.StringVar(&u.publicKeyFile, "public-key", "", "use this public key `file`, in Handle.Net's format or PEM")
	flags.StringVar(&u.role, "role", "", "also grant this `role` on the repository: "+strings.Join(repositoryRoles, ", "))
	flags.BoolVar(&u.replace, "replace", false, "give a present or removed user a new key or secret, in place of the old")
	command.OwnFlagsOnCommandLine(cmd)
	cmd.MarkFlagsMutuallyExclusive("secret", "public-key")
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		if err := u.add(cmd.Context(), c, args[0]); err != nil {
			return err
		}
		if *asJSON {
			return terminal.PrintJSON(cmd.OutOrStdout(), map[string]string{"id": u.id, "index": fmt.Sprint(userKeyIndex), "repository": u.repository, "folder": u.out})
		}
		return u.explain(cmd.OutOrStdout())
	})
}

var notInFileName = regexp.MustCompile(`^[.-]|[^\pL\pN._@-]`)

func (u *newUser) add(ctx context.Context, c *command.Connection, name string) (err error) {
	if u.role = strings.ToLower(u.role); u.role != "" && !slices.Contains(repositoryRoles, u.role) {
		return fmt.Errorf(`--role is one of %s; "dorepo rights grant" gives rights on objects`, strings.Join(repositoryRoles, ", "))
	}
	if u.id, err = identityID(c, name); err != nil {
		return err
	}
	if u.repository, err = c.Repository(); err != nil {
		return err
	}
	admin, err := c.HandleAdmin()
	if err != nil {
		return err
	}
	defer admin.Close()
	known, err := isUser(ctx, c, u.repository, u.id)
	switch {
	case err != nil:
		return err
	case known && !u.replace:
		return fmt.Errorf("%s is or was a user; --replace gives it a new key, with all its old rights", u.id)
	case !known && u.replace:
		return fmt.Errorf("%s is not a user, so there is nothing to replace", u.id)
	}
	_, suffix, _ := strings.Cut(u.id, "/")
	u.out = cmp.Or(u.out, notInFileName.ReplaceAllString(suffix, "_"))
	if err := os.Mkdir(u.out, 0o700); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists; name a new folder with --output", u.out)
	} else if err != nil {
		return err
	}
	// The key is on disk before it is published, so that no failure leaves a user without it.
	if err := u.writeFolder(c); err != nil {
		return errors.Join(err, os.RemoveAll(u.out))
	}
	if err := u.publish(ctx, c, admin); errors.Is(err, errNameTaken) || errors.As(err, new(*wire.Error)) {
		return errors.Join(err, os.RemoveAll(u.out))
	} else if err != nil {
		return fmt.Errorf("%w\nThe key in %s may or may not have been published", err, u.out)
	}
	if err := u.register(ctx, c); err != nil {
		return fmt.Errorf("%s can connect with what is in %s, but is not fully set up: %w", u.id, u.out, err)
	}
	return nil
}

func (u *newUser) writeFolder(c *command.Connection) (err error) {
	if u.site = c.Site; c.Info != nil {
		// The folder's file has the advertised address, not the one that this machine uses.
		if u.site, err = userfile.Parse("the site file", c.Folder.Path(datadir.SiteJSONFile), handle.ParseSite); err != nil {
			return err
		}
	}
	folder := datadir.Folder(u.out)
	if u.site != nil {
		site, err := json.MarshalIndent(u.site, "", "  ")
		if err == nil {
			err = folder.WriteFile(datadir.SiteJSONFile, append(site, '\n'))
		}
		if err != nil {
			return err
		}
	}
	switch {
	case u.secret:
		secret := rand.Text()
		u.proof, u.proofFlags = handle.NewValue(userKeyIndex, handle.TypeSecretKey, []byte(secret)), "--secret-file "+userSecretFile
		return folder.WriteFile(userSecretFile, []byte(secret+"\n"))
	case u.publicKeyFile != "":
		key, err := userfile.Parse("--public-key", u.publicKeyFile, handle.ParsePublicKey)
		if err == nil {
			u.proof, u.proofFlags = handle.NewValue(userKeyIndex, handle.TypePublicKey, key.Marshal()), "--key THEIR_PRIVATE_KEY"
		}
		return err
	}
	key, err := handle.GenerateKey(userKeyBits)
	if err != nil {
		return err
	}
	u.proof, u.proofFlags = handle.NewValue(userKeyIndex, handle.TypePublicKey, key.Public().Marshal()), "--key "+userKeyFile
	return folder.WriteFile(userKeyFile, key.Marshal())
}

var errNameTaken = errors.New("choose another name")

// publish puts the key in the user's handle, which has the same administrators as the repository's.
func (u *newUser) publish(ctx context.Context, c *command.Connection, admin *resolver.Admin) error {
	if u.replace {
		old, err := keyValues(ctx, admin, u.id)
		if err == nil {
			err = removeKeyValues(ctx, admin, u.id, slices.DeleteFunc(old, func(v handle.Value) bool { return v.Index == userKeyIndex }))
		}
		if err == nil {
			err = admin.Add(ctx, u.id, []handle.Value{u.proof}, wire.Overwrite)
		}
		if !errors.Is(err, handle.ErrNotFound) {
			return err
		}
	} else if exists, err := c.Client.At(u.repository).Exists(ctx, u.id); err != nil {
		return err
	} else if exists {
		// An identity may do anything to the object of its own name.
		return fmt.Errorf("there is an object %s; %w", u.id, errNameTaken)
	}
	admins, err := c.Resolver.Resolve(ctx, u.repository, handle.TypeAdmin)
	if err != nil {
		return err
	}
	values := []handle.Value{handle.NewValue(1, handle.TypeObjectServer, []byte(u.repository)), u.proof}
	for i, value := range admins {
		values = append(values, handle.NewValue(100+uint32(i), handle.TypeAdmin, value.Data))
	}
	if _, err = admin.Create(ctx, u.id, values, 0); wire.CodeOf(err) == wire.CodeExists {
		return fmt.Errorf("there is a handle %s; %w", u.id, errNameTaken)
	}
	return err
}

// register lists the user, and makes the object that holds its certificates.
func (u *newUser) register(ctx context.Context, c *command.Connection) error {
	if err := c.Client.SetAttributes(ctx, u.repository, userElement(c, u.id), map[string]string{userIDAttribute: u.id}); err != nil {
		return err
	}
	if _, err := c.Client.Create(ctx, client.CreateOptions{ID: u.id}); err != nil && !errors.Is(err, dop.ErrExists) {
		return err
	}
	if u.role == "" {
		return nil
	}
	return changeRights(ctx, c, GrantOperation, u.repository, dop.NewPairs("caller", u.id, "role", u.role), func(string) {})
}

func (u *newUser) explain(out io.Writer) error {
	flags := "--root THE_ROOT_FILE"
	if u.site != nil {
		flags = "--site " + datadir.SiteJSONFile
	}
	if handle.Prefix(u.id)+"/repository" != u.repository {
		flags += " --repository " + terminal.ShellWord(u.repository)
	}
	example := "get ID"
	if u.role == "deposit" {
		example = "put FILE"
	}
	id := terminal.Printable(terminal.ShellWord(u.id))
	text := fmt.Sprintf("Made %s. Send its owner the folder %s, privately. In it, they run:\n\n  dorepo %s %s --identity %s %s\n\n",
		id, terminal.Printable(filepath.Clean(u.out)), example, terminal.Printable(flags), id, u.proofFlags)
	text += fmt.Sprintf("Other Handle software, and the console, know them as %d:%s.\n", userKeyIndex, terminal.Printable(u.id))
	if u.role == "" && !u.replace {
		text += fmt.Sprintf("They have no rights yet. To let them deposit: dorepo rights grant %s deposit\n", id)
	}
	if u.site != nil && u.site.Servers[0].Address.IsLoopback() {
		text += "The server can be reached from this machine only. For others, give \"dorepo serve\" addresses and --advertise,\n" +
			"and send them the new " + datadir.SiteJSONFile + " of the data folder.\n"
	}
	_, err := io.WriteString(out, text)
	return err
}
