package handles

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

func newHandleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "handle",
		Short: "Create, change, remove, list and find handles",
		Long:  `Manage handles on this or any other Handle server. "dorepo resolve" shows one.`,
	}
	return command.WithSubcommands(cmd, newHandleCreateCommand(), newHandleSetCommand(), newHandleRemoveCommand(), newHandleListCommand(),
		newHandleFindCommand(), newHandleRelinkCommand(), newHandleBatchCommand(),
		newHomingCommand("home", "Make the server answer for a prefix", (*resolver.Admin).Home),
		newHomingCommand("unhome", "Stop the server answering for a prefix; its handles stay stored", (*resolver.Admin).Unhome))
}

// handleCommand is command.Client with advice on the Handle protocol's refusals.
func handleCommand(cmd *cobra.Command, run func(*cobra.Command, *command.Connection, []string) error) *cobra.Command {
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		err := run(cmd, c, args)
		advice := map[wire.Code]string{
			wire.CodeExists:     `Change it with "dorepo handle set", or replace it with --overwrite`,
			wire.CodeAuthFailed: "Check the identity's index, and that the key or secret is its own",
		}[wire.CodeOf(err)]
		if advice != "" {
			return fmt.Errorf("%w\n%s", err, advice)
		}
		return err
	})
}

// adminCommand is handleCommand for what needs an identity.
func adminCommand(cmd *cobra.Command, run func(*cobra.Command, *command.Connection, *resolver.Admin, []string) error) *cobra.Command {
	return handleCommand(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		admin, err := c.HandleAdmin()
		if err != nil {
			return err
		}
		defer admin.Close()
		return run(cmd, c, admin, args)
	})
}

// handleName reads a handle in any of its spellings, or a prefix alone.
func handleName(arg string) (string, error) {
	if bare := strings.TrimSpace(arg); bare != "" && !strings.ContainsAny(bare, "/:") {
		arg = handle.PrefixHandle(bare)
	}
	return handle.ParseName(arg)
}

// prefixName reads PREFIX, PREFIX/ or 0.NA/PREFIX.
func prefixName(arg string) string {
	prefix, _ := handle.CutPrefixHandle(strings.TrimSuffix(strings.TrimSpace(arg), "/"))
	return prefix
}

var errNoSite = errors.New("name the server with --site or --data")

func newHandleRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rm HANDLE...",
		Short: "Delete handles, or some of their values",
		Example: `  dorepo handle rm local/report
  dorepo handle rm local/report --index 2 --type EMAIL`,
		Args: cobra.MinimumNArgs(1),
	}
	selection := bindSelection(cmd, "remove only")
	return adminCommand(cmd, func(cmd *cobra.Command, c *command.Connection, admin *resolver.Admin, args []string) (err error) {
		indexes, err := selection.parseIndexes()
		if err != nil {
			return err
		}
		names := make([]string, len(args))
		for i, arg := range args {
			if names[i], err = handle.ParseName(arg); err != nil {
				return err
			}
		}
		for _, name := range names {
			if len(indexes)+len(selection.types) == 0 {
				err = admin.Delete(cmd.Context(), name)
			} else {
				err = removeValues(cmd.Context(), c, admin, wire.Query{Name: name, Indexes: indexes, Types: selection.types})
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func removeValues(ctx context.Context, c *command.Connection, admin *resolver.Admin, query wire.Query) error {
	indexes := query.Indexes
	if len(query.Types) > 0 {
		values, err := currentValues(ctx, c, admin, query.Name)
		if err != nil {
			return err
		}
		if values = handle.Select(values, nil, query.Types); len(values) == 0 {
			return fmt.Errorf("%s has no value of type %s", query.Name, strings.Join(query.Types, " or "))
		}
		for _, v := range values {
			if len(query.Indexes) == 0 || !v.Matches(query.Indexes, nil) {
				indexes = append(indexes[:len(indexes):len(indexes)], v.Index)
			}
		}
	}
	return admin.Remove(ctx, query.Name, indexes)
}

// currentValues returns all that the caller may read of a handle.
func currentValues(ctx context.Context, c *command.Connection, admin *resolver.Admin, name string) ([]handle.Value, error) {
	values, err := admin.Resolve(ctx, wire.Query{Name: name})
	if code := wire.CodeOf(err); code == wire.CodeNotAuthorized || code == wire.CodeAccessDenied {
		_, values, err = c.Resolver.Lookup(ctx, resolver.Request{Name: name, Authoritative: true})
	}
	return values, err
}

func newHandleListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [PREFIX]",
		Short: "List the handles of a prefix, or prefixes",
		Long:  "List the handles of a prefix: by default, that of the caller's identity.",
		Args:  cobra.MaximumNArgs(1),
	}
	homed := cmd.Flags().Bool("homed", false, "list the prefixes that the server answers for")
	derived := cmd.Flags().Bool("derived", false, "list the prefixes directly below PREFIX")
	cmd.MarkFlagsMutuallyExclusive("homed", "derived")
	settings.CommandLineOnly(cmd.Flags(), "homed", "derived")
	asJSON := command.JSONFlag(cmd)
	return adminCommand(cmd, func(cmd *cobra.Command, c *command.Connection, admin *resolver.Admin, args []string) (err error) {
		prefix := handle.Prefix(c.Credentials.ID.Handle)
		if len(args) > 0 {
			prefix = prefixName(args[0])
		} else if own, isPrefix := handle.CutPrefixHandle(c.Credentials.ID.Handle); isPrefix {
			prefix = own
		}
		return printNames(cmd, *asJSON, func(each func(string) error) error {
			switch {
			case *homed:
				return listHomed(cmd.Context(), c, admin, each)
			case *derived:
				return admin.ListDerived(cmd.Context(), prefix, each)
			}
			return admin.List(cmd.Context(), prefix, each)
		})
	})
}

// printNames prints each name that list gives, on a line.
func printNames(cmd *cobra.Command, asJSON bool, list func(each func(string) error) error) error {
	return terminal.Buffered(cmd.OutOrStdout(), func(out *bufio.Writer) error {
		return list(func(name string) error {
			return terminal.PrintRow(out, asJSON, map[string]string{"handle": name}, name)
		})
	})
}

func listHomed(ctx context.Context, c *command.Connection, admin *resolver.Admin, each func(string) error) error {
	if c.Site == nil {
		return errNoSite
	}
	prefixes, err := admin.Prefixes(ctx, c.Site)
	for _, prefix := range prefixes {
		if err := each(handle.PrefixHandle(prefix)); err != nil {
			return err
		}
	}
	return err
}

func newHomingCommand(name, short string, change func(*resolver.Admin, context.Context, *handle.Site, string) error) *cobra.Command {
	cmd := &cobra.Command{Use: name + " PREFIX", Short: short, Args: cobra.ExactArgs(1)}
	return adminCommand(cmd, func(cmd *cobra.Command, c *command.Connection, admin *resolver.Admin, args []string) error {
		if c.Site == nil {
			return errNoSite
		}
		return change(admin, cmd.Context(), c.Site, prefixName(args[0]))
	})
}
