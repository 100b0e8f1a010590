package command

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
)

// GroupFlags has the help of cmd, which has no subcommands, list its flags under headings. Those of no group come first.
func GroupFlags(cmd *cobra.Command, groups ...settings.Group) {
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		usage := "Usage:\n  " + cmd.UseLine() + "\n"
		if cmd.HasExample() {
			usage += "\nExamples:\n" + cmd.Example + "\n"
		}
		width, _, _ := term.GetSize(int(os.Stdout.Fd())) // 0, for no wrapping, in a pipe
		sets, rest := settings.Split(cmd.Flags(), groups)
		usage += "\nFlags:\n" + rest.FlagUsagesWrapped(width)
		for i, set := range sets {
			usage += "\n" + groups[i].Title + ":\n" + set.FlagUsagesWrapped(width)
		}
		_, err := fmt.Fprint(cmd.OutOrStderr(), usage)
		return err
	})
}

// WithSubcommands makes cmd a group, which fails on a word that is none of its own.
func WithSubcommands(cmd *cobra.Command, subcommands ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(subcommands...)
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	return cmd
}
