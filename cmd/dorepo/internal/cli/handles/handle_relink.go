package handles

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/web"
)

func newHandleRelinkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "relink",
		Short: "Point objects' handles at their pages under the server's --public-url",
		Long: `Give each object's handle its landing page as a URL value, under the server's
--public-url, so that any Handle proxy can redirect to it. Run it after setting
or changing that setting. A handle that was made to lead elsewhere is left alone.`,
		Args: cobra.NoArgs,
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "only count the handles that would change")
	settings.CommandLineOnly(cmd.Flags(), "dry-run")
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, _ []string) error {
		request, outcome := dop.Request{Operation: web.OpRelink}, "Changed"
		if *dryRun {
			request.Params.Add("dryrun", "true")
			outcome = "Would change"
		}
		stream, err := c.Client.Invoke(cmd.Context(), request)
		if err != nil {
			return err
		}
		defer stream.Close()
		answer, err := stream.ReadMessage()
		if err != nil {
			return fmt.Errorf("relinking did not finish; run it again: %w", err)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), terminal.Printable(fmt.Sprintf("%s %s of the handles to lead to %s.", outcome, answer.Get("changed"), answer.Get("url"))))
		return err
	})
}
