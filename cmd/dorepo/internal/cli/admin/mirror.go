package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/operations/mirror"
)

func newMirrorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mirror",
		Short: "Invite, watch and remove mirrors",
		Example: `  dorepo mirror invite > invitation.json
  dorepo serve --join invitation.json     # on the new server
  dorepo mirror status`,
	}
	return command.WithSubcommands(cmd, newInviteCommand(), newMirrorStatusCommand(), newMirrorRemoveCommand())
}

func newInviteCommand() *cobra.Command {
	var terms mirror.Terms
	cmd := &cobra.Command{
		Use:   "invite",
		Short: "Write an invitation by which one new server becomes a mirror",
		Long: `Write an invitation by which one new server becomes a mirror.

Keep it secret: whoever uses it first can read and change everything.`,
		Args: cobra.NoArgs,
	}
	flags := cmd.Flags()
	flags.DurationVar(&terms.Validity, "valid-for", mirror.DefaultValidity, "how long the invitation can be used")
	flags.BoolVar(&terms.Writable, "writable", false, "let the mirror take writes, which this server then follows")
	flags.StringVar(&terms.PushTo, "push-to", "", "DOP `HOST:PORT` of a mirror that cannot reach this server, which then calls it and pushes")
	settings.CommandLineOnly(flags, "writable", "push-to")
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, _ []string) error {
		if terms.Validity <= 0 {
			return errors.New("--valid-for must be above 0")
		}
		invitation, err := mirror.Invite(cmd.Context(), c.Client, terms)
		if err != nil {
			return err
		}
		file := json.NewEncoder(cmd.OutOrStdout())
		file.SetIndent("", "  ")
		if err := file.Encode(invitation); err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Keep this invitation secret. Before %s, start the new server with\n  dorepo serve --join FILE\n",
			invitation.Expires.Format(time.RFC3339))
		return nil
	})
}

func newMirrorRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "remove NAME", Short: "Take a mirror off the list of servers, and end its rights", Args: cobra.ExactArgs(1)}
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		return mirror.Remove(cmd.Context(), c.Client, args[0])
	})
}

func newMirrorStatusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show each peer's cursor, lag and last error", Args: cobra.NoArgs}
	asJSON := command.JSONFlag(cmd)
	wait := cmd.Flags().Bool("wait", false, "return only once all that was written before this command has been copied")
	settings.CommandLineOnly(cmd.Flags(), "wait")
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, _ []string) error {
		status, err := mirror.ReadStatus(cmd.Context(), c.Client)
		if err == nil && *wait {
			status, err = awaitCopies(cmd.Context(), c.Client, status)
		}
		if err != nil && !errors.Is(err, errNotCopied) {
			return err
		}
		if *asJSON {
			return cmp.Or(terminal.PrintJSON(cmd.OutOrStdout(), status), err)
		}
		return cmp.Or(printMirrorStatus(cmd.OutOrStdout(), &status), err)
	})
}

var errNotCopied = errors.New("not everything has been copied")

// awaitCopies returns the first status in which every flow has carried all that there was at the time of status.
func awaitCopies(ctx context.Context, c *client.Client, status mirror.Status) (_ mirror.Status, err error) {
	const (
		pause = 250 * time.Millisecond
		// grace outlasts the server's pause between two attempts.
		grace = 7 * time.Second
	)
	start, sound := status.Time, time.Now()
	if start.IsZero() {
		return status, errors.New("the server is of an older release, which cannot tell when everything has been copied")
	}
	for ; err == nil; status, err = mirror.ReadStatus(ctx, c) {
		failing := slices.IndexFunc(status.Flows, func(f mirror.Flow) bool { return f.Failing })
		switch {
		case failing < 0 && len(status.Flows) > 0:
			if !slices.ContainsFunc(status.Flows, func(f mirror.Flow) bool { return f.Waiting > 0 || f.AsOf.Before(start) }) {
				return status, nil
			}
			sound = time.Now()
		case time.Since(sound) < grace:
		case failing < 0:
			return status, fmt.Errorf("%w: the server has no peers", errNotCopied)
		default:
			f := status.Flows[failing]
			return status, fmt.Errorf("%w: the %s of %s: %s", errNotCopied, f.Log, f.Peer, f.Error)
		}
		time.Sleep(pause)
	}
	return status, err
}

func printMirrorStatus(out io.Writer, status *mirror.Status) error {
	fmt.Fprintf(out, "This is %s", terminal.Printable(status.Name))
	if status.Source != "" {
		fmt.Fprintf(out, ", a mirror of %s", terminal.Printable(status.Source))
	}
	if status.WriteAt != "" {
		fmt.Fprintf(out, ". It is read-only: write to %s", terminal.Printable(status.WriteAt))
	}
	fmt.Fprintln(out, ".")
	if status.Unlisted != "" {
		fmt.Fprintf(out, "Its new address or keys are not listed yet: %s\n", terminal.Printable(status.Unlisted))
	}
	if len(status.Flows) == 0 {
		_, err := fmt.Fprintln(out, `It has no peers. Add a mirror with "dorepo mirror invite".`)
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nPEER\tADDRESS\tFLOW\tSTATE\tCURSOR\tLAG\tWAITING\tLAST ERROR")
	for _, f := range status.Flows {
		direction, lastError := "in", "-"
		if f.Outgoing {
			direction = "out"
		}
		if f.Error != "" {
			lastError = f.ErrorTime.UTC().Format(time.RFC3339) + " " + terminal.Printable(f.Error)
		}
		fmt.Fprintf(table, "%s\t%s\t%s %s (%s)\t%s\t%d\t%v\t%d\t%s\n", terminal.Printable(f.Peer), terminal.Printable(cmp.Or(f.Address, "-")),
			terminal.Printable(f.Log), direction, terminal.Printable(f.Method), flowState(&f), f.Cursor, f.Lag.Round(time.Millisecond), f.Waiting, lastError)
	}
	return table.Flush()
}

func flowState(f *mirror.Flow) string {
	switch {
	case f.Failing:
		return "failing"
	case f.Contact.IsZero():
		return "starting"
	case f.Stale:
		return "stale"
	case f.Lag > 0:
		return "copying"
	}
	return "current"
}
