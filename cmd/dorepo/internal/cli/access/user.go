package access

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

// userElementPrefix starts the name of an empty element of the repository's
// object for each user. Only administrators can write it, and mirrors carry it.
const userElementPrefix = "internal.user."

func newUserCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "user", Short: "Make, list and remove identities"}
	return command.WithSubcommands(cmd, newUserAddCommand(), newUserListCommand(), newUserRemoveCommand())
}

// identityID reads a handle, or a bare name under the repository's prefix.
func identityID(c *command.Connection, name string) (string, error) {
	if strings.Contains(name, "/") {
		return handle.ParseName(name)
	}
	repository, err := c.Repository()
	if err != nil {
		return "", err
	}
	return handle.ParseName(handle.Prefix(repository) + "/" + name)
}

// keyValues returns a handle's public and secret keys; none if there is no such handle.
func keyValues(ctx context.Context, admin *resolver.Admin, id string) ([]handle.Value, error) {
	values, err := admin.Resolve(ctx, wire.Query{Name: id})
	if errors.Is(err, handle.ErrNotFound) {
		return nil, nil
	}
	return handle.Select(values, nil, []string{handle.TypePublicKey, handle.TypeSecretKey}), err
}

func removeKeyValues(ctx context.Context, admin *resolver.Admin, id string, keys []handle.Value) error {
	if len(keys) == 0 {
		return nil
	}
	var indexes []uint32
	for _, key := range keys {
		indexes = append(indexes, key.Index)
	}
	return admin.Remove(ctx, id, indexes)
}

// isUser reports whether "user add" made the identity, even if it has since been removed.
func isUser(ctx context.Context, c *command.Connection, repository, id string) (bool, error) {
	_, err := c.Client.Attributes(ctx, repository, userElement(c, id))
	if errors.Is(err, dop.ErrNoSuchElement) {
		return false, nil
	}
	return err == nil, err
}

func userElement(c *command.Connection, id string) string {
	if c.Info != nil {
		return userElementPrefix + c.Info.Case.Key(id)
	}
	return userElementPrefix + handle.Fold(id)
}

func newUserListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls",
		Short: "List the users that can connect, and how much they have stored",
		Long: `List the users that can connect, and whether each has a key or a secret. On a
terminal, or with -l or --json, the list adds what each one's objects take, history
included, and the quota. "-" means that the server does not tell.`,
		Example: "  dorepo user ls -l",
		Args:    cobra.NoArgs,
	}
	long := cmd.Flags().BoolP("long", "l", false, "add usage and quota, even if the output is not a terminal")
	command.OwnFlagsOnCommandLine(cmd)
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, _ []string) error {
		repository, err := c.Repository()
		if err != nil {
			return err
		}
		admin, err := c.HandleAdmin()
		if err != nil {
			return err
		}
		defer admin.Close()
		described, err := c.Client.Describe(cmd.Context(), repository)
		if err != nil {
			return err
		}
		for _, element := range described.Elements {
			id := element.Attributes[userIDAttribute]
			if !strings.HasPrefix(element.Name, userElementPrefix) || id == "" {
				continue
			}
			keys, err := keyValues(cmd.Context(), admin, id)
			if err == nil && len(keys) > 0 {
				err = printUser(cmd, c, id, keys[0], *long || *asJSON || terminal.Is(cmd.OutOrStdout()), *asJSON)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// userView is a line of JSON output. A Quota of 0 is none.
type userView struct {
	ID    string `json:"id"`
	Proof string `json:"proof"`
	Bytes *int64 `json:"bytes,omitempty"`
	Quota *int64 `json:"quota,omitempty"`
}

func printUser(cmd *cobra.Command, c *command.Connection, id string, key handle.Value, withUsage, asJSON bool) error {
	user := userView{ID: id, Proof: "key"}
	if key.Is(handle.TypeSecretKey) {
		user.Proof = "secret"
	}
	if !withUsage {
		return terminal.PrintRow(cmd.OutOrStdout(), asJSON, user, id, user.Proof)
	}
	used, quota := "-", "-"
	if usage, err := c.Client.Usage(cmd.Context(), id); err == nil {
		user.Bytes, user.Quota = &usage.Bytes, &usage.Quota
		if used, quota = humanize.IBytes(uint64(max(usage.Bytes, 0))), "no quota"; usage.Quota > 0 {
			quota = humanize.IBytes(uint64(usage.Quota))
		}
	} else if !errors.Is(err, dop.ErrNoSuchOperation) && !errors.Is(err, dop.ErrDenied) {
		return err
	}
	return terminal.PrintRow(cmd.OutOrStdout(), asJSON, user, id, user.Proof, used, quota)
}

func newUserRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rm NAME",
		Short: "Remove a user's key or secret",
		Long: `Remove a user's key or secret. It stops working within a second, on open
connections too, and so do the certificates that the user has issued.

The user's objects stay. So does the handle, so that nobody else is given the
name, and with it the rights, by accident. "user add --replace" restores access.`,
		Args: cobra.ExactArgs(1),
	}
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		ctx := cmd.Context()
		id, err := identityID(c, args[0])
		if err != nil {
			return err
		}
		repository, err := c.Repository()
		if err != nil {
			return err
		}
		if known, err := isUser(ctx, c, repository, id); err != nil {
			return err
		} else if !known {
			return fmt.Errorf(`%s is not a user made by "dorepo user add"; see "dorepo user ls"`, id)
		}
		admin, err := c.HandleAdmin()
		if err != nil {
			return err
		}
		defer admin.Close()
		keys, err := keyValues(ctx, admin, id)
		if err != nil {
			return err
		}
		return removeKeyValues(ctx, admin, id, keys)
	})
}
