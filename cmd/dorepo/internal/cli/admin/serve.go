package admin

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/logging"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/server"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
)

func newServeCommand(version string) *cobra.Command {
	var s settings.Server
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the repository and its Handle server",
		Long: `Run the repository and its Handle server until interrupted.

The first start creates keys, an administrator and a database in the data
folder. By default the server listens on loopback only, and contacts no one.`,
		Example: `  dorepo serve
  dorepo serve --data /srv/dorepo --prefix 20.500.123
  dorepo serve --database postgres://dorepo@db/dorepo --elements s3://archive/dorepo`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, flush, err := logging.New(os.Stderr, s.LogFormat, s.LogLevel)
			if err != nil {
				return err
			}
			defer flush()
			running, err := server.Start(cmd.Context(), &s, version, log)
			if err != nil {
				return err
			}
			greet(cmd.OutOrStdout(), running, s.Data)
			return running.Wait(cmd.Context())
		},
	}
	s.Bind(cmd.Flags())
	command.GroupFlags(cmd, settings.ServerGroups...)
	return cmd
}

func greet(out io.Writer, running *server.Server, data string) {
	info := running.Info()
	fmt.Fprintf(out, "ready repository=%s dop=%s handle=%s http=%s\n", info.RepositoryID(), info.DOP, info.Handle, info.HTTP)
	flag := ""
	if data != settings.DefaultData {
		flag = " --data " + terminal.ShellWord(data)
	}
	try := "Try, in another terminal:\n  dorepo put" + flag + " FILE"
	if writeAt := running.WriteAt(); writeAt != "" {
		try = "This server is read-only; write to " + terminal.PrintableLines(writeAt) + ".\nTry, in another terminal:\n  dorepo ls" + flag
	}
	fmt.Fprintf(out, "\n%s\n  dorepo get%s ID\n", try, flag)
	for _, hint := range running.Hints() {
		fmt.Fprintf(out, "\n%s\n", hint)
	}
}
