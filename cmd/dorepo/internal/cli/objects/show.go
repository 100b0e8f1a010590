package objects

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
)

func newShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show ID",
		Short: "Describe an object: its attributes, and its elements with their checksums",
		Example: `  dorepo show local/report
  dorepo show local/report --at 1
  dorepo show --json https://hdl.handle.net/20.500.123/report`,
		Args: cobra.ExactArgs(1),
	}
	atFlag(cmd)
	command.OwnFlagsOnCommandLine(cmd)
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		id, err := command.ObjectID(args[0])
		if err != nil {
			return err
		}
		source, err := clientAt(cmd, c)
		if err != nil {
			return err
		}
		object, err := describeObject(cmd.Context(), source, id)
		if err != nil {
			return err
		}
		if *asJSON {
			return terminal.PrintJSON(cmd.OutOrStdout(), object)
		}
		return printObject(cmd.OutOrStdout(), object)
	})
}

func printObject(out io.Writer, object *objectView) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	printAttributes := func(attributes map[string]string) {
		for _, key := range slices.Sorted(maps.Keys(attributes)) {
			fmt.Fprintf(table, "  attribute\t%s=%s\n", terminal.Printable(key), terminal.Printable(attributes[key]))
		}
	}
	fmt.Fprintf(table, "%s\n  created\t%s\n  modified\t%s\n", terminal.Printable(object.ID), timeText(object.Created), timeText(object.Modified))
	if object.Revision != "" {
		fmt.Fprintf(table, "  revision\t%s\n", terminal.Printable(object.Revision))
	}
	printAttributes(object.Attributes)
	for _, element := range object.Elements {
		fmt.Fprintf(table, "\n%s\n", terminal.Printable(displayName(element.Name, element.Size)))
		if element.Size >= 1024 {
			fmt.Fprintf(table, "  size\t%s (%d bytes)\n", humanize.IBytes(uint64(element.Size)), element.Size)
		} else if element.Size >= 0 {
			fmt.Fprintf(table, "  size\t%d bytes\n", element.Size)
		}
		if element.SHA256 != "" {
			fmt.Fprintf(table, "  sha256\t%s\n", terminal.Printable(element.SHA256))
		}
		fmt.Fprintf(table, "  modified\t%s\n", timeText(element.Modified))
		if !element.FileTime.IsZero() {
			fmt.Fprintf(table, "  file time\t%s\n", timeText(element.FileTime))
		}
		printAttributes(element.Attributes)
	}
	return table.Flush()
}
