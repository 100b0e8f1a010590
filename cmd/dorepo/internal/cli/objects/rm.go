package objects

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

type rmCommand struct {
	changeFlags
	object, recursive bool
}

func newRmCommand() *cobra.Command {
	var r rmCommand
	cmd := &cobra.Command{
		Use:   "rm ID ELEMENT... | --object ID",
		Short: "Remove elements, or a whole object",
		Long: `Remove the elements named, as one change, or none if a name is not there. A
folder of them is removed only with --recursive, and a whole object only with
--object, so a forgotten word cannot cost one. The object's handle stays.

Where the server keeps versions, as it does unless told otherwise, what is removed
stays in history, and still takes room. "dorepo revert" and "dorepo undelete" bring
it back, and "dorepo purge" erases it.`,
		Example: `  dorepo rm local/scans-1923 errata.txt
  dorepo rm local/scans-1923 --recursive drafts --message "Superseded"
  dorepo rm --object local/scans-1923`,
		Args: cobra.MinimumNArgs(1),
	}
	cmd.Flags().BoolVar(&r.object, "object", false, "remove the object, with all its elements")
	cmd.Flags().BoolVarP(&r.recursive, "recursive", "r", false, "let a name be a folder, and remove all that is in it")
	r.bind(cmd)
	command.OwnFlagsOnCommandLine(cmd)
	return command.Client(cmd, r.run)
}

func (r *rmCommand) run(cmd *cobra.Command, c *command.Connection, args []string) error {
	id, err := command.ObjectID(args[0])
	if err != nil {
		return err
	}
	change, err := r.begin(cmd, id)
	deleteObject := func(ctx context.Context) error { return c.Client.Delete(ctx, id) }
	switch {
	case err != nil:
		return err
	case r.object && (len(args) > 1 || r.recursive):
		return errors.New("nothing was removed: --object takes one ID, and no elements or folders")
	case r.object && r.changeFlags == changeFlags{}:
		return deleteObject(cmd.Context())
	case r.object:
		change.Delete = true
		return commit(cmd, c.Client, change, deleteObject)
	case len(args) == 1:
		return fmt.Errorf("nothing was removed: name the elements, or remove all of the object with: dorepo rm --object %s", terminal.ShellWord(id))
	}
	names, err := r.choose(cmd.Context(), c.Client, id, args[1:])
	if err != nil {
		return err
	}
	steps := make([]func(context.Context) error, len(names))
	change.Parts = make([]client.Part, len(names))
	for i, name := range names {
		change.Parts[i] = client.Part{Element: name, Remove: true}
		steps[i] = func(ctx context.Context) error {
			if err := c.Client.DeleteElement(ctx, id, name); err != nil {
				return fmt.Errorf("%w\nNot removed:%s", err, terminal.Bulleted(names[i:]))
			}
			return nil
		}
	}
	return commit(cmd, c.Client, change, steps...)
}

// choose returns the elements that args name, each once.
func (r *rmCommand) choose(ctx context.Context, c *client.Client, id string, args []string) (names []string, err error) {
	if slices.Contains(args, "") {
		return nil, errors.New("nothing was removed: an element's name is empty")
	}
	// Servers report success for an absent element, which would hide a misspelling.
	object, err := nameElements(ctx, c, id)
	if errors.Is(err, dop.ErrDenied) && !r.recursive {
		return slices.Compact(slices.Sorted(slices.Values(args))), nil
	} else if err != nil {
		return nil, err
	}
	var missing []string
	for _, arg := range args {
		folder := object.folder(arg)
		switch element, inside := object.element(arg), object.under(folder); {
		case element != nil:
			names = append(names, element.Name)
		case len(inside) == 0:
			missing = append(missing, arg)
		case r.recursive || len(inside) == 1 && displayName(inside[0].Name, 0) == path.Clean(folder)+"/":
			for _, element := range inside {
				names = append(names, element.Name)
			}
		default:
			return nil, fmt.Errorf("nothing was removed: %s is a folder, with %d of the elements; give --recursive to remove them", arg, len(inside))
		}
	}
	if len(missing) > 0 {
		return nil, fmt.Errorf("nothing was removed: %s has no such element:%s", id, terminal.Bulleted(missing))
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
