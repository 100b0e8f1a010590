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

func main() {
	cobra.EnableCommandSorting = false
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

Every setting can also be a variable (--max-connections is DOREPO_MAX_CONNECTIONS)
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
	addGroup(root, "Server", newServeCommand(), newConsoleCommand(), newMirrorCommand(), newVerifyCommand(), newBackupCommand(), newRestoreCommand())
	addGroup(root, "Objects", newPutCommand(), newGetCommand(), newLsCommand(), newShowCommand(), newSearchCommand(), newAttrCommand(), newRmCommand(), newLogCommand())
	addGroup(root, "Handles", newResolveCommand(), newHandleCommand())
	addGroup(root, "Access", newUserCommand(), newRightsCommand(), newCertCommand())
	addGroup(root, "Other", newInvokeCommand(), newBenchCommand(), newVersionCommand())
	root.SetHelpCommandGroupID("Other")
	root.SetCompletionCommandGroupID("Other")
	return root
}

// addGroup adds commands that the help lists under one title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, command := range commands {
		command.GroupID = title
	}
	root.AddCommand(commands...)
}

// withSubcommands makes cmd a group, which fails on a word that is none of its own.
func withSubcommands(cmd *cobra.Command, subcommands ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(subcommands...)
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	return cmd
}
