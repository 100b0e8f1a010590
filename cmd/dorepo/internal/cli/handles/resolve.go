package handles

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/batch"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

// handleRecord is a handle as the JSON API writes it.
type handleRecord struct {
	Handle string         `json:"handle"`
	Values []handle.Value `json:"values"`
}

func newResolveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resolve HANDLE",
		Short: "Show the values of a handle",
		Long: `Show the public values of a handle, checking the server's signature.
Aliases are followed. A prefix alone stands for 0.NA/PREFIX.`,
		Example: `  dorepo resolve local/report
  dorepo resolve hdl:local/report --type URL --json`,
		Args: cobra.ExactArgs(1),
	}
	flags := cmd.Flags()
	selection := bindSelection(cmd, "show only")
	private := flags.Bool("private", false, "also show the values that only administrators may read")
	ignoreAliases := flags.Bool("ignore-aliases", false, "show an alias itself, not the handle that it names")
	authoritative := flags.Bool("authoritative", false, "ask a primary site, not a mirror or a cache")
	settings.CommandLineOnly(cmd.Flags(), "private", "ignore-aliases", "authoritative")
	asJSON := command.JSONFlag(cmd)
	return handleCommand(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		asked, err := handleName(args[0])
		if err != nil {
			return err
		}
		request := resolver.Request{Name: asked, Types: selection.types, FollowAliases: !*ignoreAliases, Authoritative: *authoritative}
		if request.Indexes, err = selection.parseIndexes(); err != nil {
			return err
		}
		name, values, err := c.Resolver.Lookup(cmd.Context(), request)
		if err == nil && *private {
			values, err = resolvePrivately(cmd.Context(), c, wire.Query{Name: name, Indexes: request.Indexes, Types: request.Types})
		}
		if err != nil {
			return err
		}
		values = slices.SortedFunc(slices.Values(values), func(a, b handle.Value) int { return cmp.Compare(a.Index, b.Index) })
		if *asJSON {
			return terminal.PrintJSON(cmd.OutOrStdout(), handleRecord{name, append([]handle.Value{}, values...)})
		}
		if name != asked {
			cmd.PrintErrf("%s is an alias of %s\n", terminal.Printable(asked), terminal.Printable(name))
		}
		if len(values) == 0 {
			cmd.PrintErrf("%s has no such values to show\n", terminal.Printable(name))
		}
		return printValues(cmd.OutOrStdout(), values)
	})
}

func resolvePrivately(ctx context.Context, c *command.Connection, query wire.Query) ([]handle.Value, error) {
	admin, err := c.HandleAdmin()
	if err != nil {
		return nil, err
	}
	defer admin.Close()
	return admin.Resolve(ctx, query)
}

func printValues(out io.Writer, values []handle.Value) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, v := range values {
		typ := terminal.Printable(v.Type)
		if v.Permissions&handle.PublicRead == 0 {
			typ += " (private)"
		}
		fmt.Fprintf(table, "%d\t%s\t%s\n", v.Index, typ, terminal.Printable(batch.Describe(v)))
	}
	return table.Flush()
}

// valueSelection picks values by index or by type.
type valueSelection struct {
	indexes []uint
	types   []string
}

func bindSelection(cmd *cobra.Command, verb string) *valueSelection {
	var s valueSelection
	cmd.Flags().UintSliceVar(&s.indexes, "index", nil, verb+" the value with this `index`; repeatable")
	cmd.Flags().StringArrayVar(&s.types, "type", nil, verb+" the values of this `type`; repeatable, and URL. also matches URL.x")
	cmd.Flag("index").DefValue = ""
	settings.CommandLineOnly(cmd.Flags(), "index", "type")
	return &s
}

func (s *valueSelection) parseIndexes() (indexes []uint32, err error) {
	for _, index := range s.indexes {
		if index == 0 || index > math.MaxUint32 {
			return nil, fmt.Errorf("--index %d is not from 1 to %d", index, uint32(math.MaxUint32))
		}
		indexes = append(indexes, uint32(index))
	}
	return indexes, nil
}
