package admin

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/backup"
)

type backupCommand struct {
	settings.Storage
	tempDir string
}

func newBackupCommand() *cobra.Command {
	var b backupCommand
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the repository and its keys in one file",
		Long: `Save the repository as it is at one instant: objects, bytes, handles, log and keys.
The server may be running. FILE is a tar compressed with zstd; - is standard output.

The file holds private keys, so only its owner may read it.`,
		Example: `  dorepo backup repository.tar.zst
  dorepo backup --data /srv/dorepo - | ssh vault 'cat > repository.tar.zst'`,
		Args: cobra.ExactArgs(1),
		RunE: b.run,
	}
	flags := cmd.Flags()
	b.Bind(flags)
	flags.Lookup("database").Usage = "postgres:// `URL` of the database (default: the one that the server last used)"
	flags.Lookup("elements").Usage = "`URL` or folder of the elements (default: the one that the server last used)"
	flags.StringVar(&b.tempDir, "temp-dir", "", "`folder` for a temporary copy of the database (default: that of FILE, or for a pipe the data folder)")
	settings.CommandLineOnly(flags, "temp-dir")
	return cmd
}

func (b *backupCommand) run(cmd *cobra.Command, args []string) error {
	folder := datadir.Folder(b.Data)
	if _, err := folder.ReadInfo(); errors.Is(err, datadir.ErrUnused) {
		return fmt.Errorf("%w; give the server's folder with --data", err)
	}
	out, err := createArchive(args[0])
	if err != nil {
		return err
	}
	defer out.discard()
	bar := terminal.StartTransferBar("saving", -1)
	summary, err := folder.Backup(cmd.Context(), b.Database, b.Elements, out.file, backup.Options{
		TempDir: cmp.Or(b.tempDir, out.folder), Progress: bar, Damaged: damagePrinter(cmd.ErrOrStderr()),
	})
	if bar.Finish(); err != nil {
		return err
	}
	if summary.Damaged > 0 && out.replaces {
		// The earlier backup may hold the only sound copy.
		out.path += ".damaged"
	}
	if err := out.keep(); err != nil {
		return err
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "saved %s to %s\n", describeArchive(summary), terminal.Printable(out.path))
	if summary.Damaged > 0 {
		return fmt.Errorf("the repository has damaged bytes (files named above: %d); all else was saved", summary.Damaged)
	}
	return nil
}

func describeArchive(s backup.Summary) string {
	return fmt.Sprintf("%d objects, %d elements (%s) and %d handles", s.Objects, s.Elements, humanize.IBytes(uint64(max(s.Bytes, 0))), s.Handles)
}

func damagePrinter(out io.Writer) func(repo.Damage) {
	return func(damage repo.Damage) {
		_ = printDamage(out, damage, false) // the command fails in the end, and says how many there were
	}
}

// archiveFile is where a backup goes: a pipe, or a file that gets its name only once it is whole.
type archiveFile struct {
	file     *os.File
	path     string
	folder   string // empty for a pipe
	replaces bool
}

func createArchive(path string) (a *archiveFile, err error) {
	if path == "-" {
		if terminal.Is(os.Stdout) {
			return nil, terminal.ErrBinary
		}
		return &archiveFile{file: os.Stdout, path: "standard output"}, nil
	}
	a = &archiveFile{path: path}
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, fmt.Errorf("%s is a folder: name a file, such as %s", path, filepath.Join(path, "repository.tar.zst"))
	case !info.Mode().IsRegular():
		a.file, err = os.OpenFile(path, os.O_WRONLY, 0)
		return a, err
	case info.Size() > 0 && !isZstd(path):
		return nil, fmt.Errorf("%s exists and is not an earlier backup: choose another name, or remove it", path)
	default:
		a.replaces = info.Size() > 0
		if a.path, err = filepath.EvalSymlinks(path); err != nil {
			return nil, err
		}
	}
	a.folder = filepath.Dir(a.path)
	if a.file, err = os.CreateTemp(a.folder, ".dorepo-partial-"); err != nil {
		return nil, fmt.Errorf("cannot write %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	return a, nil
}

func isZstd(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	start, _ := io.ReadAll(io.LimitReader(file, 4)) // what cannot be read is no backup
	return bytes.Equal(start, []byte{0x28, 0xb5, 0x2f, 0xfd})
}

func (a *archiveFile) keep() error {
	if a.folder == "" {
		return a.file.Close()
	}
	if err := errors.Join(a.file.Sync(), a.file.Close()); err != nil {
		return err
	}
	if err := os.Rename(a.file.Name(), a.path); err != nil || runtime.GOOS == "windows" {
		return err
	}
	folder, err := os.Open(a.folder)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// discard removes the file, unless it has been kept.
func (a *archiveFile) discard() {
	if a.file.Close(); a.folder != "" {
		_ = os.Remove(a.file.Name())
	}
}
