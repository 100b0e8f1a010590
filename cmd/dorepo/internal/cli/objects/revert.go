package objects

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/dop/client"
)

func newRevertCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revert ID --to VERSION",
		Short: "Make an object, or one element, what it was at a version",
		Long: `Make an object's attributes and content what they were at a version. Elements that
were added since are removed. Its rights stay as they are now. This is a new
version, so it can be reverted in turn.`,
		Example: `  dorepo revert local/report --to 2
  dorepo revert local/scans-1923 --to 2 --element page-1.tif -m "Wrong scan"`,
		Args: cobra.ExactArgs(1),
	}
	to := cmd.Flags().String("to", "", "the `version` to bring back: a number or a hash that \"dorepo versions\" prints")
	element := cmd.Flags().String("element", "", "bring back only the element of this `name`")
	var flags changeFlags
	flags.bind(cmd)
	return historyCommand(cmd, func(cmd *cobra.Command, c *client.Client, id string, _ []string) error {
		if err := cmp.Or(checkMessage(flags.message), command.RefuseEmptyFlags(cmd, "to", "element", "if-revision")); err != nil {
			return err
		} else if *to == "" {
			return errors.New(`name the version with --to; "dorepo versions" lists them`)
		}
		_, err := c.Revert(cmd.Context(), id, client.Reversion{Version: *to, Element: *element, Message: flags.message, Revision: flags.revision})
		return err
	})
}

func newUndeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "undelete ID",
		Short: "Bring back a deleted object",
		Long: `Bring back a deleted object as it last was, with its rights. Its owners may,
unless an administrator deleted it. "dorepo revert" brings back a removed element.`,
		Example: `  dorepo undelete local/report
  dorepo ls --deleted    # what can be brought back`,
		Args: cobra.ExactArgs(1),
	}
	var message string
	messageFlag(cmd, &message)
	return historyCommand(cmd, func(cmd *cobra.Command, c *client.Client, id string, _ []string) error {
		if err := checkMessage(message); err != nil {
			return err
		}
		_, err := c.Undelete(cmd.Context(), id, message)
		return err
	})
}
