package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

// maxMessageBytes is the server's limit, which it applies only once the content has been sent.
const maxMessageBytes = 4 << 10

// changeFlags are those of every command that changes an object.
type changeFlags struct{ message, revision string }

func messageFlag(cmd *cobra.Command, message *string) {
	cmd.Flags().StringVarP(message, "message", "m", "", "`text` for the log, that says why")
}

func checkMessage(message string) error {
	if len(message) > maxMessageBytes || !utf8.ValidString(message) {
		return fmt.Errorf("--message must be UTF-8 text of at most %d bytes", maxMessageBytes)
	}
	return nil
}

func (f *changeFlags) bind(cmd *cobra.Command) {
	messageFlag(cmd, &f.message)
	cmd.Flags().StringVar(&f.revision, "if-revision", "", "change nothing unless the object is still at this `revision`, which \"dorepo show\" prints")
}

// begin checks the flags, and returns a change of the object that has them.
func (f *changeFlags) begin(cmd *cobra.Command, id string) (client.Change, error) {
	err := cmp.Or(checkMessage(f.message), command.RefuseEmptyFlags(cmd, "if-revision"))
	return client.Change{ID: id, Message: f.message, Revision: f.revision}, err
}

// takesNoChanges reports whether Commit met an older server, or one that forwards only CNRI's operations.
func takesNoChanges(change *client.Change, err error) bool {
	failure, ok := errors.AsType[*dop.Error](err)
	return ok && failure.Unstarted && (failure.Code == dop.ErrNoSuchOperation || failure.Code == dop.ErrNoSuchObject && !change.Create)
}

// refuseCondition fails a change that would have to go in steps, which cannot check a revision.
func refuseCondition(change *client.Change, refusal error) error {
	switch {
	case change.Revision == "":
		return nil
	case errors.Is(refusal, dop.ErrNoSuchObject):
		return fmt.Errorf("%w\nNothing was changed. If this server forwards the object, it cannot check --if-revision", refusal)
	}
	return errors.New("nothing was changed: this server cannot check --if-revision")
}

// noteSteps says what a change loses by going in so many steps.
func noteSteps(notes io.Writer, change *client.Change, steps int) {
	if steps > 1 {
		fmt.Fprintln(notes, "dorepo: this server takes no whole changes, so this one goes in steps: others can see a part of it, and a failure leaves one")
	}
	if change.Message != "" {
		fmt.Fprintln(notes, "dorepo: this server keeps no --message")
	}
}

// commit makes a change that has no content, whole or else by the given steps.
func commit(cmd *cobra.Command, c *client.Client, change client.Change, steps ...func(context.Context) error) error {
	_, err := c.Commit(cmd.Context(), change)
	if !takesNoChanges(&change, err) {
		return err
	}
	if err := refuseCondition(&change, err); err != nil {
		return err
	}
	for i, step := range steps {
		if err := step(cmd.Context()); err != nil {
			return err
		} else if i == 0 { // until now, the object might simply be absent
			noteSteps(cmd.ErrOrStderr(), &change, len(steps))
		}
	}
	return nil
}
