package objects

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop/client"
)

const beyondPurge = `A purge cannot reach backups, Postgres's own files, a bucket that keeps versions,
or mirrors that run an older release. Other mirrors erase when they next catch up.`

type purgeCommand struct {
	message string
	yes     bool
	asJSON  *bool
}

func newPurgeCommand() *cobra.Command {
	var p purgeCommand
	cmd := &cobra.Command{
		Use:   "purge ID [ELEMENT]",
		Short: "Erase an object, or one element's past, for good",
		Long: `Erase an object with all its versions, whether or not it has been deleted. With
ELEMENT, erase only that element's past: what it holds now stays, so first remove
or replace it. This is for administrators, and cannot be undone. A record of who
purged, when and why remains, so keep what is to be erased out of the message.

` + beyondPurge,
		Example: `  dorepo purge local/report -m "Court order 41/2031"
  dorepo rm local/scans-1923 donors.csv
  dorepo purge local/scans-1923 donors.csv --yes`,
		Args: cobra.RangeArgs(1, 2),
	}
	messageFlag(cmd, &p.message)
	cmd.Flags().BoolVar(&p.yes, "yes", false, "do not ask first")
	p.asJSON = command.JSONFlag(cmd)
	return historyCommand(cmd, p.run)
}

func (p *purgeCommand) run(cmd *cobra.Command, c *client.Client, id string, elements []string) error {
	what, element := id+" and all its versions", ""
	if len(elements) > 0 {
		if element = elements[0]; element == "" {
			return errors.New("nothing was purged: the element's name is empty")
		}
		what = fmt.Sprintf("the past of %s in %s", element, id)
	}
	err := checkMessage(p.message)
	if err == nil && !p.yes {
		err = confirmPurge(cmd, what)
	}
	if err != nil {
		return err
	}
	var erased bool
	if element == "" {
		erased, err = c.Purge(cmd.Context(), id, p.message)
	} else {
		erased, err = c.PurgeElement(cmd.Context(), id, element, p.message)
	}
	if err != nil {
		return err
	}
	if element != "" {
		if _, err := c.Attributes(cmd.Context(), id, element); err == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "dorepo: what %s holds now stays; to erase that too, remove it and purge again\n", terminal.Printable(element))
		}
	}
	if *p.asJSON {
		return terminal.PrintJSON(cmd.OutOrStdout(), struct {
			ID      string `json:"id"`
			Element string `json:"element,omitempty"`
			Erased  bool   `json:"erased"`
		}{id, element, erased})
	}
	state := "The bytes are gone from this server."
	if !erased {
		state = "The bytes are not gone yet: the server erases them once the uploads and backups in\nprogress have ended, and logs any failure."
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "Purged %s.\n%s\n%s\n", terminal.Printable(what), state, beyondPurge)
	return err
}

func confirmPurge(cmd *cobra.Command, what string) error {
	if !terminal.Is(os.Stdin) || !terminal.Is(cmd.ErrOrStderr()) {
		return fmt.Errorf("nothing was purged: %w. Give --yes to erase %s for good", terminal.ErrNoTerminal, what)
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "Erase %s? This cannot be undone. Type yes: ", terminal.Printable(what))
	input := command.Interruptible(cmd.Context(), os.Stdin)
	defer input.Close()
	// An answer that is cut short is no yes.
	if answer, err := bufio.NewReader(io.LimitReader(input, 100)).ReadString('\n'); err != nil || !strings.EqualFold(strings.TrimSpace(answer), "yes") {
		return errors.New("nothing was purged")
	}
	return nil
}
