package access

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo/rights"
)

const (
	// GrantOperation gives a caller a role.
	GrantOperation  = "dorepo/grant"
	revokeOperation = "dorepo/revoke"
	allRoles        = "all"
)

var repositoryRoles = []string{"list", "deposit", "audit", "push"}

const rolesHelp = `WHO is a user's name, any handle, "everyone", or @LIST for a named list.

Roles on objects; give IDs, or --default for all objects without rules of their own:
  read     read elements and attributes
  write    read, and change elements and attributes
  delete   delete the object
  history  read, and see all its versions, not only the published ones
  own      anything, including changing its rights
Roles on the repository; give no ID:
  list     list, search and follow the log, as far as they may read
  deposit  list, and create objects, which are then their own
  audit    read the audit, and verify stored bytes
  push     send transactions as a mirror does, which can change any object or rule`

func newRightsCommand() *cobra.Command {
	grant := newRightsChangeCommand(GrantOperation, &cobra.Command{
		Use: "grant WHO ROLE [ID...]", Short: "Give someone a role", Long: "Give someone a role.\n\n" + rolesHelp,
		Example: `  dorepo rights grant alice deposit
  dorepo rights grant bob write local/report
  dorepo rights grant everyone read --default`,
	})
	revoke := newRightsChangeCommand(revokeOperation, &cobra.Command{
		Use: "revoke WHO ROLE|all [ID...]", Short: "Take a role, or all rights, from someone",
		Long: "Take a role, or all rights, from someone. Whoever would keep them as the creator,\nin a list or as one of everyone is denied by name, and no certificate gives them back.\n\n" + rolesHelp,
		Example: `  dorepo rights revoke everyone all local/report
  dorepo rights revoke alice deposit`,
	})
	return command.WithSubcommands(&cobra.Command{Use: "rights", Short: "Show and change who may do what"},
		newRightsShowCommand(), grant, revoke, newRightsResetCommand(), newRightsCheckCommand())
}

func defaultRulesFlag(cmd *cobra.Command) *bool {
	isDefault := cmd.Flags().Bool("default", false, "the rules of all objects that have none of their own")
	settings.CommandLineOnly(cmd.Flags(), "default")
	return isDefault
}

func newRightsChangeCommand(operation string, cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.MinimumNArgs(2)
	isDefault := defaultRulesFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		role, ids := strings.ToLower(args[1]), args[2:]
		everything := role == allRoles && operation == revokeOperation
		if len(ids) == 0 && !*isDefault && !everything && !slices.Contains(repositoryRoles, role) {
			return fmt.Errorf("%q is not a role on the repository (%s); for one on objects, give their IDs or --default", role, strings.Join(repositoryRoles, ", "))
		}
		warn := warner(cmd)
		who, err := ruleCaller(cmd.Context(), c, args[0], operation == GrantOperation, warn)
		if err != nil {
			return err
		}
		params := dop.NewPairs("caller", who)
		params.AddBool("default", *isDefault)
		if !everything {
			params.Add("role", role)
		}
		if ids, err = rightsTargets(c, ids, *isDefault); err != nil {
			return err
		}
		for _, id := range ids {
			if err := changeRights(cmd.Context(), c, operation, id, params, warn); err != nil {
				return err
			}
		}
		if *isDefault {
			cmd.PrintErrln("Objects with rules of their own, such as those made public or private, are not affected.")
		}
		return nil
	})
}

func newRightsResetCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "reset ID...", Short: "Drop objects' own rules, so that they follow the default ones again", Args: cobra.MinimumNArgs(1)}
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		ids, err := command.ObjectIDs(args)
		if err != nil {
			return err
		}
		for _, id := range ids {
			if err := c.Client.DeleteElement(cmd.Context(), id, rights.ObjectElement); err != nil && !errors.Is(err, dop.ErrNoSuchElement) {
				return err
			}
		}
		return nil
	})
}

// warner returns what prints each warning once.
func warner(cmd *cobra.Command) func(string) {
	printed := map[string]bool{}
	return func(text string) {
		if !printed[text] {
			printed[text] = true
			cmd.PrintErrf("Warning: %s.\n", terminal.Printable(text))
		}
	}
}

// isUnknown reports whether it is certain that an identity has no handle.
func isUnknown(ctx context.Context, c *command.Connection, id string) bool {
	_, err := c.Resolver.Resolve(ctx, id, handle.TypePublicKey)
	return errors.Is(err, handle.ErrNotFound)
}

// ruleCaller reads WHO. A mistyped name fails a grant, which whoever later took that name would get.
func ruleCaller(ctx context.Context, c *command.Connection, who string, mustExist bool, warn func(string)) (string, error) {
	if list, found := strings.CutPrefix(who, "@"); found {
		return list, nil
	}
	if slices.Contains([]string{rights.Everyone, "everyone", "anyone"}, strings.ToLower(who)) {
		return rights.Everyone, nil
	}
	id, err := identityID(c, who)
	if err != nil || handle.Fold(id) == dop.AnonymousID {
		return id, err
	}
	if isUnknown(ctx, c, id) {
		if mustExist {
			return "", fmt.Errorf(`there is no identity %s; see "dorepo user ls"`, id)
		}
		warn(fmt.Sprintf("there is no identity %q", id))
	}
	return id, nil
}

// rightsTargets returns the objects named, or else the repository.
func rightsTargets(c *command.Connection, args []string, isDefault bool) (ids []string, err error) {
	if len(args) == 0 {
		repository, err := c.Repository()
		return []string{repository}, err
	}
	if isDefault {
		return nil, errors.New("give either IDs or --default")
	}
	return command.ObjectIDs(args)
}

func changeRights(ctx context.Context, c *command.Connection, operation, id string, params dop.Pairs, warn func(string)) error {
	return c.EachLine(ctx, dop.Request{Object: id, Operation: operation, Params: params}, func(line dop.Message) error {
		if line.Is("warning") {
			warn(line.Get("text"))
		}
		return nil
	})
}
