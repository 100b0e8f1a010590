package objects

import (
	"bufio"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
)

type lsCommand struct {
	long, all bool
	asJSON    *bool
}

func newLsCommand() *cobra.Command {
	var l lsCommand
	cmd := &cobra.Command{
		Use:   "ls [ID]",
		Short: "List the repository's objects, or an object's elements",
		Example: `  dorepo ls
  dorepo ls -l local/scans-1923`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().BoolVarP(&l.long, "long", "l", false, "add each element's size in bytes and the time of its last change")
	cmd.Flags().BoolVarP(&l.all, "all", "a", false, "include internal.* and the other elements that the server uses")
	command.OwnFlagsOnCommandLine(cmd)
	l.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		return terminal.Buffered(cmd.OutOrStdout(), func(out *bufio.Writer) error {
			if len(args) == 0 {
				return l.objects(cmd.Context(), c, out)
			}
			return l.elements(cmd.Context(), c, args[0], out)
		})
	})
}

func (l *lsCommand) objects(ctx context.Context, c *command.Connection, out *bufio.Writer) error {
	if l.long {
		return errors.New("-l is for the elements of an object: give its ID")
	}
	if _, err := c.Repository(); err != nil {
		return err
	}
	for id, err := range c.Client.Objects(ctx) {
		if err == nil {
			err = terminal.PrintRow(out, *l.asJSON, map[string]string{"id": id}, id)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *lsCommand) elements(ctx context.Context, c *command.Connection, arg string, out *bufio.Writer) error {
	id, err := command.ObjectID(arg)
	if err != nil {
		return err
	}
	object, err := listObject(ctx, c.Client, id)
	if err != nil {
		return err
	}
	elements := object.Elements
	if !l.all {
		elements = contentElements(elements)
	}
	for _, element := range elements {
		switch {
		case err != nil:
		case l.long && !*l.asJSON:
			_, err = fmt.Fprintf(out, "%13d  %s  %s\n", element.Size, timeText(element.Modified), terminal.Printable(displayName(element.Name, element.Size)))
		default:
			err = terminal.PrintRow(out, *l.asJSON, element, displayName(element.Name, element.Size))
		}
	}
	return err
}
