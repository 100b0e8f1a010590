package handles

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/batch"
	"github.com/dorepo/dorepo/handle/wire"
)

func newHandleBatchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "batch FILE",
		Short: "Carry out a Handle.Net batch file",
		Long: `Carry out a Handle.Net batch file, or standard input for "-". The whole file is
checked first, and one that does not parse changes nothing. A command that the
server refuses is reported with its line, and the rest go on.

Until the file's first AUTHENTICATE, commands are made as the caller.`,
		Args: cobra.ExactArgs(1),
	}
	var job batchJob
	cmd.Flags().BoolVar(&job.dryRun, "dry-run", false, "only check the file, and print what it asks for")
	cmd.Flags().IntVar(&job.fromLine, "from-line", 1, "skip the changes before this `line`, to resume")
	settings.CommandLineOnly(cmd.Flags(), "dry-run", "from-line")
	job.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		job.cmd, job.connection = cmd, c
		source := cmd.InOrStdin()
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			source = file
		}
		// The second pass reads a copy: a pipe cannot be read twice, and a file may change.
		checked, err := os.CreateTemp("", "dorepo-batch-")
		if err != nil {
			return err
		}
		// It may hold secrets, so its name goes at once where the system allows that.
		if os.Remove(checked.Name()) != nil {
			defer os.Remove(checked.Name())
		}
		defer checked.Close()
		if err := job.check(io.TeeReader(source, checked)); err != nil {
			return fmt.Errorf("%s: %w\nNothing was changed", args[0], err)
		}
		if _, err := checked.Seek(0, io.SeekStart); err != nil {
			return err
		}
		return job.run(checked)
	})
}

type batchJob struct {
	dryRun   bool
	fromLine int
	asJSON   *bool

	cmd        *cobra.Command
	connection *command.Connection
}

// each calls do for every command that is not skipped.
func (j *batchJob) each(source io.Reader, do func(batch.Command) error) error {
	reader := batch.NewReader(source, func(path string) ([]byte, error) {
		return userfile.Parse("the file", path, func(file []byte) ([]byte, error) { return file, nil })
	})
	for {
		next, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil && (next.Line >= j.fromLine || next.Kind == batch.Authenticate) {
			err = do(next)
		}
		if err != nil {
			return err
		}
	}
}

func (j *batchJob) check(source io.Reader) error {
	identified, changes := !j.connection.Anonymous() || j.dryRun, 0
	err := j.each(source, func(c batch.Command) error {
		if c.Kind == batch.Authenticate {
			identified = true
		} else if changes++; !identified {
			return fmt.Errorf("line %d: nobody is logged in: put AUTHENTICATE first, or give --identity", c.Line)
		}
		return j.cmd.Context().Err()
	})
	if err == nil && changes == 0 {
		return errors.New("there is no command to carry out")
	}
	return err
}

func (j *batchJob) run(source io.Reader) error {
	runner := batch.NewRunner(j.connection.Resolver, j.connection.Credentials)
	defer runner.Close()
	var done, refused int
	err := j.each(source, func(c batch.Command) (err error) {
		if !j.dryRun {
			err = runner.Run(j.cmd.Context(), c)
		}
		// After one of these, every later command would fail too.
		if code := wire.CodeOf(err); code == wire.CodeError || code == wire.CodeAuthFailed || code == wire.CodeBusy {
			return fmt.Errorf("line %d: %w\nStopped after %d changes; resume with --from-line %[1]d", c.Line, err, done)
		}
		if err != nil {
			refused++
		} else if c.Kind == batch.Authenticate {
			return nil
		} else {
			done++
		}
		return j.report(c, err)
	})
	switch {
	case err != nil:
		return err
	case refused > 0:
		return fmt.Errorf("%d of %d commands were refused", refused, done+refused)
	case j.dryRun:
		j.cmd.PrintErrf("%d checked; nothing was changed\n", done)
	default:
		j.cmd.PrintErrf("%d done\n", done)
	}
	return nil
}

func (j *batchJob) report(c batch.Command, failure error) error {
	if *j.asJSON {
		line := struct {
			Line    int            `json:"line"`
			Command batch.Kind     `json:"command"`
			Handle  string         `json:"handle"`
			Values  []handle.Value `json:"values,omitempty"`
			Indexes []uint32       `json:"indexes,omitempty"`
			Error   string         `json:"error,omitempty"`
		}{Line: c.Line, Command: c.Kind, Handle: c.Handle}
		if j.dryRun {
			line.Values, line.Indexes = c.Values, c.Indexes
		}
		if failure != nil {
			line.Error = failure.Error()
		}
		return terminal.PrintJSON(j.cmd.OutOrStdout(), line)
	}
	if failure != nil {
		j.cmd.PrintErrf("line %d: %s\n", c.Line, terminal.Printable(failure.Error()))
		return nil
	}
	_, err := fmt.Fprintln(j.cmd.OutOrStdout(), c.Kind, terminal.Printable(c.Handle))
	return err
}
