package objects

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

func newRmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rm ID ELEMENT... | --object ID",
		Short: "Remove elements, or a whole object",
		Long: `Remove the elements named. A whole object is removed only with --object, so a
forgotten element name cannot cost one. The object's handle stays.`,
		Example: `  dorepo rm local/scans-1923 errata.txt
  dorepo rm --object local/scans-1923`,
		Args: cobra.MinimumNArgs(1),
	}
	whole := cmd.Flags().Bool("object", false, "remove the object, with all its elements")
	command.OwnFlagsOnCommandLine(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		id, err := command.ObjectID(args[0])
		switch {
		case err != nil:
			return err
		case *whole && len(args) > 1:
			return errors.New("nothing was removed: --object takes one ID, and no elements")
		case *whole:
			return c.Client.Delete(cmd.Context(), id)
		case len(args) == 1:
			return fmt.Errorf("nothing was removed: name the elements, or remove all of the object with: dorepo rm --object %s", terminal.ShellWord(id))
		}
		return removeElements(cmd.Context(), c.Client, id, args[1:])
	})
}

func removeElements(ctx context.Context, c *client.Client, id string, names []string) error {
	if slices.Contains(names, "") {
		return errors.New("nothing was removed: an element's name is empty")
	}
	// Servers report success for an absent element, which would hide a misspelling.
	absent := map[string]bool{}
	for _, name := range names {
		absent[name] = true
	}
	for name, err := range c.Elements(ctx, id) {
		if errors.Is(err, dop.ErrDenied) {
			clear(absent)
		} else if err != nil {
			return err
		}
		delete(absent, name)
	}
	if len(absent) > 0 {
		missing := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !absent[name] })
		return fmt.Errorf("nothing was removed: %s has no such element:%s", id, terminal.Bulleted(missing))
	}
	for i, name := range names {
		if err := c.DeleteElement(ctx, id, name); err != nil {
			return fmt.Errorf("%w\nNot removed:%s", err, terminal.Bulleted(names[i:]))
		}
	}
	return nil
}
