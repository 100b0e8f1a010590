package handles

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

func newHandleCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create HANDLE [[INDEX:]TYPE=TEXT]...",
		Short: "Create a handle, and print its name",
		Long: `Create a handle, and print its name. Unless an HS_ADMIN value is given, one is
added that gives the caller every right on it.

` + valueHelp,
		Example: `  dorepo handle create local/report URL=https://example.org/report
  dorepo handle create local/ --mint URL=https://example.org/data
  dorepo handle create local/ada --file HS_PUBKEY=ada.pub.pem`,
		Args: cobra.MinimumNArgs(1),
	}
	given := bindValueFlags(cmd)
	mint := cmd.Flags().Bool("mint", false, "have the server complete the name with a UUID")
	overwrite := cmd.Flags().Bool("overwrite", false, "replace all values if the handle exists")
	settings.CommandLineOnly(cmd.Flags(), "mint", "overwrite")
	asJSON := command.JSONFlag(cmd)
	return adminCommand(cmd, func(cmd *cobra.Command, c *command.Connection, admin *resolver.Admin, args []string) (err error) {
		var flags wire.Flags
		if *overwrite {
			flags |= wire.Overwrite
		}
		name := strings.TrimSpace(args[0])
		if *mint {
			if flags |= wire.Mint; !strings.Contains(name, "/") {
				name += "/"
			}
		}
		if !*mint || !strings.HasSuffix(name, "/") {
			if name, err = handle.ParseName(name); err != nil {
				return err
			}
		}
		drafts, err := given.read(args[1:])
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(drafts, func(d draftValue) bool { return d.Is(handle.TypeAdmin) }) {
			caller := handle.Admin{Ref: c.Credentials.ID, Rights: handle.AllRights}
			drafts = append(drafts, draftValue{Value: handle.NewValue(0, handle.TypeAdmin, caller.Marshal()), complete: true})
		}
		fresh, named, err := given.place(drafts, nil)
		if err != nil {
			return err
		}
		if name, err = admin.Create(cmd.Context(), name, append(fresh, named...), flags); err != nil {
			return err
		}
		return terminal.PrintRow(cmd.OutOrStdout(), *asJSON, map[string]string{"handle": name}, name)
	})
}

func newHandleSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set HANDLE [[INDEX:]TYPE=TEXT]...",
		Short: "Add or replace values of a handle",
		Long: `Add or replace values of a handle. Without an index, a value replaces the only
one of its type, or is added if there is none; an HS_ADMIN is always added.
A replaced value keeps its TTL and permissions, unless they are given.

` + valueHelp,
		Example: `  dorepo handle set local/report URL=https://example.org/moved
  dorepo handle set local/report 7:NOTE='for staff' --permissions 1100
  dorepo handle set local/ada --file HS_SECKEY=secret.txt`,
		Args: cobra.MinimumNArgs(1),
	}
	given := bindValueFlags(cmd)
	return adminCommand(cmd, func(cmd *cobra.Command, c *command.Connection, admin *resolver.Admin, args []string) error {
		name, err := handle.ParseName(args[0])
		if err != nil {
			return err
		}
		drafts, err := given.read(args[1:])
		if err != nil {
			return err
		}
		if len(drafts) == 0 {
			return fmt.Errorf("give the values to set, such as: dorepo handle set %s URL=https://example.org/", terminal.ShellWord(name))
		}
		existing, err := currentValues(cmd.Context(), c, admin, name)
		if err != nil {
			return err
		}
		fresh, named, err := given.place(drafts, existing)
		// An index that only looks free may hold a value that the caller cannot read, so these never overwrite.
		if err == nil && len(fresh) > 0 {
			if err = admin.Add(cmd.Context(), name, fresh, 0); wire.CodeOf(err) == wire.CodeValueExists {
				return fmt.Errorf("%w\nA value that you cannot read has that index. Choose one with INDEX:TYPE=TEXT", err)
			}
		}
		if err != nil || len(named) == 0 {
			return err
		}
		// Handle.Net 8.1 fails on an addition that only replaces values.
		if !slices.ContainsFunc(named, func(v handle.Value) bool { return handle.Select(existing, []uint32{v.Index}, nil) == nil }) {
			return admin.Modify(cmd.Context(), name, named)
		}
		return admin.Add(cmd.Context(), name, named, wire.Overwrite)
	})
}
