package objects

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

const (
	followWait = 30 * time.Second
	// followPause spaces the calls to a server that is down, or that does not wait.
	followPause = time.Second
)

// logRecord is a transaction. Its JSON form is log's output.
type logRecord struct {
	ID         int64             `json:"id"`
	Time       time.Time         `json:"time,omitzero"`
	Type       string            `json:"type"`
	Object     string            `json:"object"`
	Element    string            `json:"element,omitempty"`
	Size       *int64            `json:"size,omitempty"`
	SHA256     string            `json:"sha256,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
	// Change is the same on all records of one change, of which the first has the Message.
	Actor   string `json:"actor,omitempty"`
	Change  string `json:"change,omitempty"`
	Message string `json:"message,omitempty"`
}

type logCommand struct {
	follow bool
	after  string
	asJSON *bool

	client   *client.Client
	object   string // if set, other objects' records are left out
	names    handle.Case
	cursor   int64
	instance string // of the log that cursor belongs to
	previous logRecord
}

func newLogCommand() *cobra.Command {
	var l logCommand
	cmd := &cobra.Command{
		Use:   "log [ID]",
		Short: "Print the transaction log, of the repository or of one object",
		Long: `Print the transaction log, oldest first: each record's number, time, type, object
and details, who made the change, and on a change's first record its message.
--follow then prints changes as they happen, and carries on where it was after
the server has been away.`,
		Example: `  dorepo log
  dorepo log local/report
  dorepo log --follow --after 0s --json
  dorepo log --after 2026-01-31`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().BoolVarP(&l.follow, "follow", "f", false, "wait for new records until interrupted")
	cmd.Flags().StringVar(&l.after, "after", "0", "start after this `point`: a record's number, a date or time in RFC 3339, or an age such as 2h")
	command.OwnFlagsOnCommandLine(cmd)
	l.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, l.run)
}

func (l *logCommand) run(cmd *cobra.Command, c *command.Connection, args []string) (err error) {
	ctx := cmd.Context()
	if l.cursor, err = parseLogPoint(l.after, time.Now()); err != nil {
		return err
	}
	repository, err := c.Repository()
	if len(args) == 1 {
		if l.object, err = command.ObjectID(args[0]); err == nil {
			repository, err = c.Client.Locate(ctx, l.object)
		}
	}
	if err != nil {
		return err
	}
	if l.client = c.Client.At(repository); c.Info != nil {
		l.names = c.Info.Case
	}
	if err = l.printRecords(ctx, cmd.OutOrStdout(), 0); err == nil && l.follow {
		err = l.keepPrinting(ctx, cmd.OutOrStdout(), cmd.ErrOrStderr())
	}
	if l.follow && ctx.Err() != nil {
		return nil // an interrupt is the normal end
	}
	return err
}

// parseLogPoint returns a cursor. A record's number is its time in milliseconds.
func parseLogPoint(text string, now time.Time) (int64, error) {
	if number, err := strconv.ParseInt(text, 10, 64); err == nil && number >= 0 {
		return number, nil
	}
	if age, err := time.ParseDuration(text); err == nil && age >= 0 {
		return max(now.Add(-age).UnixMilli(), 0), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return max(t.UnixMilli()-1, 0), nil
		}
	}
	return 0, fmt.Errorf("--after %q is not a record's number, a date (2026-01-31), a time (2026-01-31T09:00:00Z) or an age (2h)", text)
}

func (l *logCommand) keepPrinting(ctx context.Context, out, notes io.Writer) error {
	passing := []dop.Code{dop.ErrNetwork, dop.ErrCannotLocate, dop.ErrStorage, dop.ErrInternal, dop.ErrServer}
	for away := false; ctx.Err() == nil; {
		before, next, wait := l.cursor, time.After(followPause), followWait
		if away {
			wait = 0
		}
		err := l.printRecords(ctx, out, wait)
		switch {
		case ctx.Err() != nil || err != nil && !slices.Contains(passing, dop.CodeOf(err)):
			return err
		case err != nil && !away:
			fmt.Fprintf(notes, "dorepo: %s; trying again until the server is back\n", terminal.Printable(err.Error()))
		case err == nil && away:
			fmt.Fprintln(notes, "dorepo: the server is back")
		}
		if away = err != nil; away || l.cursor == before {
			select {
			case <-next:
			case <-ctx.Done():
			}
		}
	}
	return nil
}

// printRecords prints what follows the cursor, and moves the cursor on.
func (l *logCommand) printRecords(ctx context.Context, out io.Writer, wait time.Duration) error {
	var params dop.Pairs
	if params.AddInt("txn_id", l.cursor); wait > 0 {
		params.AddInt("wait", wait.Milliseconds())
	}
	if l.object != "" {
		params.Add("object_id", l.object) // older servers ignore it
	}
	stream, err := l.client.Invoke(ctx, dop.Request{Operation: dop.OpGetTransactions, Params: params})
	if err != nil {
		return err
	}
	defer stream.Close()
	instance := stream.Status.Get("instance")
	if l.instance != "" && instance != l.instance {
		return errors.New("the server now has a different log, in which the place reached means nothing: run the command again")
	}
	l.instance = instance
	// A server answers at once, without waiting, to a cursor beyond its log's end.
	if head, err := stream.Status.Int("head", l.cursor); err == nil && head < l.cursor && l.cursor <= time.Now().UnixMilli() {
		l.cursor = head
	}
	return terminal.Buffered(out, func(out *bufio.Writer) error {
		return command.EachMessage(stream, func(m dop.Message) error {
			record, err := parseLogRecord(m)
			if err == nil && (l.object == "" || l.names.Equal(l.object, record.Object)) && !record.onlyDates(l.previous) {
				err = l.print(out, record)
			}
			l.cursor, l.previous = max(l.cursor, record.ID), record
			return err
		})
	})
}

func parseLogRecord(m dop.Message) (logRecord, error) {
	r := logRecord{
		Type: m.Get("txn_type"), Object: m.Get("object_id"), Element: m.Get("elementid"),
		SHA256: m.Get("sha256"), Attributes: m.Sub("att").Map(),
		Actor: m.Get("actor"), Change: m.Get("change"), Message: m.Get("message"),
	}
	id, idErr := m.Int("tstamp", 0)
	stamp, stampErr := m.Int("atstamp", 0)
	size, sizeErr := m.Int("size", -1)
	if r.ID, r.Time = id, timeOfMillis(cmp.Or(stamp, id)); size >= 0 {
		r.Size = &size
	}
	return r, errors.Join(idErr, stampErr, sizeErr)
}

// onlyDates reports whether the record only sets or clears the time of the file that was stored just before, in the same change.
func (r logRecord) onlyDates(stored logRecord) bool {
	_, dates := r.Attributes[repo.AttributeFileTime]
	return dates && len(r.Attributes) == 1 && r.Change != "" && r.Change == stored.Change &&
		r.Element == stored.Element && repo.Kind(stored.Type) == repo.UpdateElement
}

func (l *logCommand) print(out io.Writer, r logRecord) error {
	if *l.asJSON {
		return terminal.PrintJSON(out, r)
	}
	line := fmt.Sprintf("%d  %s  %-16s  %s", r.ID, timeText(r.Time), r.Type, r.Object)
	if r.Element != "" {
		line += "  " + displayName(r.Element, 0)
	}
	if r.Size != nil {
		line += fmt.Sprintf("  %d bytes", *r.Size)
	}
	for _, key := range slices.Sorted(maps.Keys(r.Attributes)) {
		if line += "  " + key; repo.Kind(r.Type) != repo.DeleteAttribute {
			line += "=" + strconv.Quote(r.Attributes[key])
		}
	}
	if r.Actor != "" {
		line += "  by " + r.Actor
	}
	if r.Message != "" {
		line += ": " + r.Message
	}
	_, err := fmt.Fprintln(out, terminal.Printable(line))
	return err
}
