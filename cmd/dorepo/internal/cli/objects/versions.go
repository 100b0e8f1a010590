package objects

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

// versionView is a line of the JSON output of versions.
type versionView struct {
	Number    int64            `json:"number"`
	Hash      string           `json:"hash"`
	Kind      string           `json:"kind"`
	Time      time.Time        `json:"time,omitzero"`
	Actor     string           `json:"actor,omitempty"`
	Message   string           `json:"message,omitempty"`
	Parent    string           `json:"parent,omitempty"`
	Element   string           `json:"element,omitempty"`
	Published bool             `json:"published"`
	Expired   bool             `json:"expired"`
	Changes   []differenceView `json:"changes,omitempty"`
}

type differenceView struct {
	Element string `json:"element"`
	Effect  string `json:"effect"`
	Size    int64  `json:"size"`
	SHA256  string `json:"sha256,omitempty"`
}

// atFlag declares --at, for a command that reads an object.
func atFlag(cmd *cobra.Command) {
	cmd.Flags().String("at", "", "read this `version`: a number or a hash that \"dorepo versions\" prints")
}

// clientAt returns the client that reads the version which --at names, or else the present.
func clientAt(cmd *cobra.Command, c *command.Connection) (*client.Client, error) {
	return c.Client.AsOf(cmd.Flag("at").Value.String()), command.RefuseEmptyFlags(cmd, "at")
}

// historyCommand is command.Client for a command on the history of the object that its first argument names.
func historyCommand(cmd *cobra.Command, run func(cmd *cobra.Command, c *client.Client, id string, args []string) error) *cobra.Command {
	command.OwnFlagsOnCommandLine(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		id, err := command.ObjectID(args[0])
		if err != nil {
			return err
		}
		return explainNoHistory(run(cmd, c.Client, id, args[1:]))
	})
}

func explainNoHistory(err error) error {
	if errors.Is(err, dop.ErrNoSuchOperation) {
		return fmt.Errorf("this server keeps no versions: %w", err)
	}
	return err
}

func newVersionsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "versions ID",
		Short: "List an object's versions: who changed it, when and why",
		Long: `List an object's versions, oldest first, even if it has been deleted. Each line has
the number, the start of the hash, the time, the kind of change, who made it and
its message. Other commands take the number or the hash; cite the hash.

Owners, administrators and those with the role history see all versions. Other
readers see only the published ones. An expired version has no content any more.`,
		Example: `  dorepo versions local/report
  dorepo versions local/report --changes
  dorepo get local/report --at 1 > first.pdf`,
		Args: cobra.ExactArgs(1),
	}
	changes := cmd.Flags().Bool("changes", false, "add what each version changed")
	asJSON := command.JSONFlag(cmd)
	return historyCommand(cmd, func(cmd *cobra.Command, c *client.Client, id string, _ []string) error {
		return terminal.Buffered(cmd.OutOrStdout(), func(out *bufio.Writer) error {
			none := true
			for v, err := range c.Versions(cmd.Context(), id) {
				if err != nil {
					return err
				}
				none = false
				view := versionView{v.Number, v.Hash, v.Kind, timeOfMillis(v.Time.UnixMilli()), v.Actor, v.Message, v.Parent, v.Element, v.Published, v.Expired, nil}
				if *changes && v.Changes > 0 && !v.Expired {
					err = view.addChanges(cmd.Context(), c, id)
				}
				if err == nil {
					err = view.print(out, *asJSON)
				}
				if err != nil {
					return err
				}
			}
			if none {
				fmt.Fprintf(cmd.ErrOrStderr(), "dorepo: %s has no versions that this caller may see\n", terminal.Printable(id))
			}
			return nil
		})
	})
}

func (v *versionView) addChanges(ctx context.Context, c *client.Client, id string) error {
	for difference, err := range c.Differences(ctx, id, v.Hash) {
		if err != nil {
			return err
		}
		v.Changes = append(v.Changes, differenceView(difference))
	}
	return nil
}

func (v *versionView) print(out io.Writer, asJSON bool) error {
	kind := []string{v.Kind}
	if v.Element != "" {
		kind[0] += " " + strconv.Quote(v.Element)
	}
	if v.Published {
		kind = append(kind, "published")
	}
	if v.Expired {
		kind = append(kind, "expired")
	}
	err := terminal.PrintRow(out, asJSON, v, fmt.Sprint(v.Number), fmt.Sprintf("%.12s", v.Hash), timeText(v.Time), strings.Join(kind, ", "), cmp.Or(v.Actor, "-"), v.Message)
	for _, change := range v.Changes {
		if err != nil || asJSON {
			break
		}
		cells := []string{"", change.Effect, cmp.Or(change.Element, "(the object's attributes)")}
		if change.SHA256 != "" {
			cells = append(cells, fmt.Sprint(change.Size, " bytes"))
		}
		err = terminal.PrintRow(out, false, change, cells...)
	}
	return err
}

func newPublishCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "publish ID VERSION",
		Short: "Let an object's readers see one of its versions",
		Long: `Let whoever may read an object read one of its versions too, so that it can be
cited. Who made it, and why, stays hidden. This does not make the object public.`,
		Example: `  dorepo publish local/report 2
  dorepo publish local/report 2 --undo`,
		Args: cobra.ExactArgs(2),
	}
	undo := cmd.Flags().Bool("undo", false, "hide the version from readers again")
	return historyCommand(cmd, func(cmd *cobra.Command, c *client.Client, id string, args []string) error {
		if args[0] == "" {
			return errors.New("the version is empty")
		}
		return c.Publish(cmd.Context(), id, args[0], !*undo)
	})
}
