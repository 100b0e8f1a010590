package admin

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/storage/backup"
)

type restoreCommand struct {
	settings.Storage
	check   bool
	tempDir string
}

func newRestoreCommand() *cobra.Command {
	var r restoreCommand
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Load a backup into an empty repository",
		Long: `Check a backup and load it into a new data folder, with any empty storage.
The identifiers, the bytes and the server's keys stay the same. FILE - is standard input.`,
		Example: `  dorepo restore repository.tar.zst --data restored
  dorepo restore repository.tar.zst --check
  dorepo backup - | dorepo restore - --data new --database postgres://dorepo@db/dorepo --elements s3://archive/dorepo`,
		Args: cobra.ExactArgs(1),
		RunE: r.run,
	}
	flags := cmd.Flags()
	r.Bind(flags)
	flags.BoolVar(&r.check, "check", false, "only check the backup; load nothing")
	flags.StringVar(&r.tempDir, "temp-dir", "", "`folder` for temporary lists of the backup's files (default: the system's)")
	settings.CommandLineOnly(flags, "check", "temp-dir")
	return cmd
}

func (r *restoreCommand) run(cmd *cobra.Command, args []string) error {
	name, in, err := openArchive(cmd, args[0])
	if err != nil {
		return err
	}
	defer in.Close()
	summary, err := r.load(cmd, in)
	if cmd.Context().Err() != nil {
		return errors.New(`interrupted; what was loaded will not be served, and "dorepo restore" starts over when run again`)
	} else if errors.Is(err, backup.ErrCorrupt) {
		return fmt.Errorf("%s: %w", name, err)
	} else if err != nil {
		return err
	}
	out, taken := cmd.ErrOrStderr(), summary.Created.Format(time.RFC3339)
	if r.check {
		fmt.Fprintf(out, "the backup is intact, and holds %s as of %s\n", describeArchive(summary), taken)
	} else {
		fmt.Fprintf(out, "restored %s as of %s\nStart the server with: dorepo serve --data %s", describeArchive(summary), taken, terminal.ShellWord(r.Data))
		if r.Database != "" || r.Elements != "" {
			fmt.Fprint(out, ", and the same --database and --elements")
		}
		fmt.Fprintln(out)
	}
	if summary.Damaged > 0 {
		return fmt.Errorf("some bytes were already damaged when the backup was taken (files named above: %d); all else is sound", summary.Damaged)
	}
	return nil
}

func openArchive(cmd *cobra.Command, path string) (name string, in io.ReadCloser, err error) {
	if path != "-" {
		in, err = os.Open(path)
		return path, in, err
	}
	if terminal.Is(os.Stdin) {
		return "", nil, errors.New("standard input is a terminal: pipe a backup in, or name its file")
	}
	return "standard input", command.Interruptible(cmd.Context(), cmd.InOrStdin()), nil
}

func (r *restoreCommand) load(cmd *cobra.Command, in io.Reader) (backup.Summary, error) {
	bar := terminal.StartTransferBar("loading", -1)
	defer bar.Finish()
	archive, err := backup.Open(in, backup.Options{TempDir: r.tempDir, Progress: bar, Damaged: damagePrinter(cmd.ErrOrStderr())})
	if err != nil {
		return backup.Summary{}, err
	}
	defer archive.Close()
	if r.check {
		err = archive.Check(cmd.Context())
	} else {
		err = datadir.Folder(r.Data).Restore(cmd.Context(), r.Database, r.Elements, archive)
	}
	return archive.Summary(), err
}
