package handles

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

func newHandleFindCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "find TYPE=TEXT...",
		Short: "List the handles that have all the given values",
		Long: `List the handles that have all the given values, among those that you may read.
TEXT must match a whole value, in the same letter case; * stands for any text.`,
		Example: `  dorepo handle find URL=https://example.org/report
  dorepo handle find 'URL=https://old.example.org/*' 'EMAIL=*' --prefix local`,
		Args: cobra.MinimumNArgs(1),
	}
	prefix := cmd.Flags().String("prefix", "", "look only under this `prefix` (default: all that the server answers for)")
	settings.CommandLineOnly(cmd.Flags(), "prefix")
	asJSON := command.JSONFlag(cmd)
	return adminCommand(cmd, func(cmd *cobra.Command, c *command.Connection, admin *resolver.Admin, args []string) error {
		if c.Site == nil {
			return errNoSite
		}
		var wanted []handle.Value
		for _, arg := range args {
			typ, text, found := strings.Cut(arg, "=")
			if !found || typ == "" || strings.Contains(typ, "://") {
				return fmt.Errorf("%q is not of the form TYPE=TEXT, such as URL=https://example.org/", arg)
			}
			wanted = append(wanted, handle.Value{Type: typ, Data: []byte(text)})
		}
		return printNames(cmd, *asJSON, func(each func(string) error) error {
			return admin.Find(cmd.Context(), c.Site, prefixName(*prefix), wanted, each)
		})
	})
}
