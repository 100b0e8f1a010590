package objects

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop/client"
)

type attrCommand struct {
	changeFlags
	element string
	remove  []string
	asJSON  *bool
}

func newAttrCommand() *cobra.Command {
	var a attrCommand
	cmd := &cobra.Command{
		Use:   "attr ID [KEY | KEY=VALUE...]",
		Short: "List, read, set or remove attributes",
		Long: `List the attributes of an object, print the value of one KEY, or set those given
as KEY=VALUE. Attributes that are not named stay as they are. All that is set
and removed is one change.`,
		Example: `  dorepo attr local/report
  dorepo attr local/report title
  dorepo attr local/report title="Annual report" year=1923
  dorepo attr local/report --element report.pdf mimetype=application/pdf
  dorepo attr local/report --rm year`,
		Args: cobra.MinimumNArgs(1),
	}
	cmd.Flags().StringVarP(&a.element, "element", "e", "", "work on the attributes of the element of this `name`")
	cmd.Flags().StringArrayVar(&a.remove, "rm", nil, "remove the attribute `KEY`; repeatable")
	a.bind(cmd)
	command.OwnFlagsOnCommandLine(cmd)
	a.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, a.run)
}

func (a *attrCommand) run(cmd *cobra.Command, c *command.Connection, args []string) error {
	id, err := command.ObjectID(args[0])
	if err := errors.Join(err, command.RefuseEmptyFlags(cmd, "element")); err != nil {
		return err
	}
	args = args[1:]
	if len(a.remove) > 0 || len(args) > 1 || len(args) == 1 && strings.Contains(args[0], "=") {
		return a.change(cmd, c.Client, id, args)
	}
	if cmd.Flags().Changed("message") || cmd.Flags().Changed("if-revision") {
		return errors.New("--message and --if-revision go with a change: give KEY=VALUE or --rm")
	}
	attributes, err := c.Client.Attributes(cmd.Context(), id, a.element)
	if err != nil {
		return err
	}
	if len(args) == 1 {
		return a.printValue(cmd.OutOrStdout(), attributes, args[0])
	}
	if a.element == "" {
		attributes = newMetadata(attributes).Attributes
	} else {
		attributes = newElementView(client.Element{Attributes: attributes}).Attributes
	}
	if *a.asJSON {
		return terminal.PrintJSON(cmd.OutOrStdout(), attributes)
	}
	return terminal.Buffered(cmd.OutOrStdout(), func(out *bufio.Writer) error {
		for _, key := range slices.Sorted(maps.Keys(attributes)) {
			fmt.Fprintf(out, "%s=%s\n", terminal.Printable(key), terminal.Printable(attributes[key]))
		}
		return nil
	})
}

// printValue gives a script the value exactly.
func (a *attrCommand) printValue(out io.Writer, attributes map[string]string, key string) error {
	value, exists := attributes[key]
	switch {
	case !exists:
		return fmt.Errorf("there is no attribute %q", key)
	case *a.asJSON:
		return terminal.PrintJSON(out, value)
	case terminal.Is(out):
		value = terminal.PrintableLines(value)
	}
	_, err := fmt.Fprintln(out, value)
	return err
}

func (a *attrCommand) change(cmd *cobra.Command, c *client.Client, id string, args []string) error {
	attributes, err := parseAttributes(args)
	if err != nil {
		return err
	}
	for _, key := range a.remove {
		if _, set := attributes[key]; set {
			return fmt.Errorf("the attribute %q is both set and removed", key)
		} else if err := checkAttributeKey(key); err != nil {
			return err
		}
	}
	change, err := a.begin(cmd, id)
	if err != nil {
		return err
	}
	if a.element == "" {
		change.Attributes, change.Unset = attributes, a.remove
	} else {
		change.Parts = []client.Part{{Element: a.element, Attributes: attributes, Unset: a.remove}}
	}
	var steps []func(context.Context) error
	if len(attributes) > 0 {
		steps = append(steps, func(ctx context.Context) error { return c.SetAttributes(ctx, id, a.element, attributes) })
	}
	if len(a.remove) > 0 {
		steps = append(steps, func(ctx context.Context) error { return c.DeleteAttributes(ctx, id, a.element, a.remove...) })
	}
	return commit(cmd, c, change, steps...)
}

// parseAttributes reads KEY=VALUE arguments.
func parseAttributes(args []string) (map[string]string, error) {
	attributes := map[string]string{}
	for _, arg := range args {
		key, value, found := strings.Cut(arg, "=")
		if old, twice := attributes[key]; twice && old != value {
			return nil, fmt.Errorf("the attribute %q is given twice, and can have only one value", key)
		}
		if !found {
			return nil, fmt.Errorf("%q is not of the form KEY=VALUE", arg)
		}
		if !utf8.ValidString(value) {
			return nil, fmt.Errorf("the value of %q is not UTF-8 text", key)
		}
		if err := checkAttributeKey(key); err != nil {
			return nil, err
		}
		attributes[key] = value
	}
	return attributes, nil
}

func checkAttributeKey(key string) error {
	switch {
	case key == "":
		return errors.New("an attribute's name is empty")
	case !utf8.ValidString(key):
		return fmt.Errorf("the attribute name %q is not UTF-8 text", key)
	case slices.Contains(intrinsicAttributes, key):
		return fmt.Errorf("%s is kept by the repository, and cannot be changed", key)
	}
	return nil
}
