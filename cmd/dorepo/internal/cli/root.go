// Package cli gathers the commands of its subpackages into the program.
package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/access"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/admin"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/handles"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/objects"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
)

// Main runs the command line, and exits if it fails. An empty release means the version that Go recorded.
func Main(release string) {
	cobra.EnableCommandSorting = false
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := NewRootCommand(versionOf(release)).ExecuteContext(ctx); err != nil {
		// Cobra indents its suggestions with tabs, which would be escaped.
		message := strings.ReplaceAll(strings.TrimRight(err.Error(), "\n"), "\n\t", "\n  ")
		fmt.Fprintln(os.Stderr, "dorepo:", terminal.PrintableLines(message))
		os.Exit(1)
	}
}

// NewRootCommand returns "dorepo", with all its commands.
func NewRootCommand(version string) *cobra.Command {
	root := &cobra.Command{
		Use:   "dorepo",
		Short: "A Digital Object repository with a built-in Handle server",
		Long: `dorepo keeps digital objects, serves them over DOP and HTTP, and resolves their
identifiers. Start with "dorepo serve", then "dorepo put FILE" in the same folder.

Every setting can also be a variable (--max-connections is DOREPO_MAX_CONNECTIONS)
or a key in a TOML file.`,
		Version:           version,
		SilenceUsage:      true,
		SilenceErrors:     true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return settings.Load(cmd) },
	}
	settings.BindConfig(root.PersistentFlags())
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %q", err, cmd.CommandPath()+" --help")
	})
	addGroup(root, "Server", admin.Commands(version)...)
	addGroup(root, "Objects", objects.Commands()...)
	addGroup(root, "History", objects.HistoryCommands()...)
	addGroup(root, "Handles", handles.Commands()...)
	addGroup(root, "Access", access.Commands()...)
	addGroup(root, "Other", objects.NewInvokeCommand(), admin.NewBenchCommand(), newVersionCommand(version))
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
