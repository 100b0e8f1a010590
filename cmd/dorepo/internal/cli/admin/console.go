package admin

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/web"
)

func newConsoleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "console",
		Short: "Print a link that signs you in to the browser console",
		Long: `Print a link that signs you in to the browser console.

The link works once, and for a few minutes. Whoever opens it has the rights of
your identity, without those that certificates delegate to it.`,
		Example: `  dorepo console
  dorepo console --site siteinfo.json --identity 20.500.123/curator --key curator.bin`,
		Args: cobra.NoArgs,
	}
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, _ []string) error {
		stream, err := c.Client.Invoke(cmd.Context(), dop.Request{Operation: web.OpSignIn})
		if err != nil {
			return err
		}
		defer stream.Close()
		answer, err := stream.ReadMessage()
		if err != nil {
			return fmt.Errorf("reading the link: %w", err)
		}
		seconds, err := answer.Int("seconds", 0)
		if err != nil {
			return err
		}
		link, expires := answer.Get("url"), time.Now().Add(time.Duration(seconds)*time.Second)
		if *asJSON {
			return terminal.PrintJSON(cmd.OutOrStdout(), map[string]string{"url": link, "expires": expires.UTC().Format(time.RFC3339)})
		}
		cmd.PrintErrf("This link works once, until %s:\n", expires.Format("15:04 MST"))
		_, err = fmt.Fprintln(cmd.OutOrStdout(), terminal.Printable(link))
		return err
	})
}
