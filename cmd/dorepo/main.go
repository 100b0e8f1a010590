// Command dorepo is a Digital Object repository server, and its client.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
)

// commands holds a constructor for each subcommand.
var commands []func() *cobra.Command

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := newRootCommand().ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "dorepo:", printableLines(err.Error()))
		os.Exit(1)
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "dorepo",
		Short: "A Digital Object repository with a built-in Handle server",
		Long: `dorepo keeps digital objects, serves them over DOP and HTTP, and resolves their
identifiers. Start with "dorepo serve", then "dorepo put FILE" in the same folder.

Every flag can also be a variable (--max-connections is DOREPO_MAX_CONNECTIONS)
or a key in a TOML file.`,
		Version:           version(),
		SilenceUsage:      true,
		SilenceErrors:     true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return settings.Load(cmd) },
	}
	settings.BindConfig(root.PersistentFlags())
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %q", err, cmd.CommandPath()+" --help")
	})
	for _, command := range commands {
		root.AddCommand(command())
	}
	return root
}
