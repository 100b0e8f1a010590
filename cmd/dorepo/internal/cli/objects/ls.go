package objects

import (
	"bufio"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop/client"
)

type lsCommand struct {
	long, all, deleted bool
	asJSON             *bool
}

func newLsCommand() *cobra.Command {
	var l lsCommand
	cmd := &cobra.Command{
		Use:   "ls [ID]",
		Short: "List the repository's objects, or an object's elements",
		Example: `  dorepo ls
  dorepo ls -l local/scans-1923
  dorepo ls local/scans-1923 --at 1
  dorepo ls --deleted -l`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().BoolVarP(&l.long, "long", "l", false, "add each element's size in bytes and the time of its last change; with --deleted, the time of deletion")
	cmd.Flags().BoolVarP(&l.all, "all", "a", false, "include internal.* and the other elements that the server uses")
	cmd.Flags().BoolVar(&l.deleted, "deleted", false, "list the objects that \"dorepo undelete\" can bring back, the latest first")
	atFlag(cmd)
	command.OwnFlagsOnCommandLine(cmd)
	l.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		source, err := clientAt(cmd, c)
		if err != nil {
			return err
		}
		return terminal.Buffered(cmd.OutOrStdout(), func(out *bufio.Writer) error {
			switch {
			case len(args) > 0 && l.deleted:
				return errors.New(`--deleted lists objects, and takes no ID; "dorepo versions --changes" shows an object's removed elements`)
			case len(args) > 0:
				return l.elements(cmd.Context(), source, args[0], out)
			case cmd.Flags().Changed("at"):
				return errors.New("--at is for the elements of an object: give its ID")
			case l.deleted:
				return l.deletedObjects(cmd.Context(), c, out)
			}
			return l.objects(cmd.Context(), c, out)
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

func (l *lsCommand) deletedObjects(ctx context.Context, c *command.Connection, out *bufio.Writer) error {
	if _, err := c.Repository(); err != nil {
		return err
	}
	for object, err := range c.Client.Deleted(ctx) {
		if err != nil {
			return explainNoHistory(err)
		}
		cells := []string{timeText(object.Time), object.ID}
		if !l.long {
			cells = cells[1:]
		}
		if err := terminal.PrintRow(out, *l.asJSON, map[string]string{"id": object.ID, "deleted": timeText(object.Time)}, cells...); err != nil {
			return err
		}
	}
	return nil
}

func (l *lsCommand) elements(ctx context.Context, c *client.Client, arg string, out *bufio.Writer) error {
	id, err := command.ObjectID(arg)
	if err != nil {
		return err
	}
	object, err := listObject(ctx, c, id)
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
