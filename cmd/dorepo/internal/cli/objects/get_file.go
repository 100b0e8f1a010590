package objects

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

// writtenFile is a line of get's JSON output.
type writtenFile struct {
	Name      string `json:"name"`
	Path      string `json:"path"`
	Size      int64  `json:"size"`
	SHA256    string `json:"sha256,omitempty"`
	Unchanged bool   `json:"unchanged,omitempty"`
}

var (
	errFileExists     = errors.New("a different file is in its place; give --replace to replace it")
	errElementChanged = errors.New("it was replaced after this command had begun")
)

// destination is a folder that get writes files into.
type destination struct {
	// A Root keeps names and links from leading outside the folder.
	*os.Root
	client *client.Client
	id     string
	// prefix starts the names of this command's unfinished files, in this run and the next.
	prefix string
	// several says that the elements must all be of the state that was listed.
	several bool
	bar     *terminal.TransferBar
}

const partialSuffix = ".part"

// withDestination opens a folder for use, to write so many bytes to.
func (g *getCommand) withDestination(folder string, total int64, use func(*destination) error) error {
	output, err := filepath.Abs(g.output)
	if err != nil {
		return err
	}
	root, err := os.OpenRoot(folder)
	if err != nil {
		return err
	}
	defer root.Close()
	name, release := claim("get", g.id, g.folder, output)
	defer release()
	bar := terminal.StartTransferBar("receiving", total)
	defer bar.Finish()
	return use(&destination{Root: root, client: g.client, id: g.id, prefix: ".dorepo-" + name + "-", bar: bar})
}

// partials lists the unfinished files that this command has in a folder.
func (d *destination) partials(folder string) (paths []string) {
	file, err := d.Open(folder)
	if err != nil {
		return nil
	}
	defer file.Close()
	for err == nil {
		var names []string
		names, err = file.Readdirnames(1000)
		for _, name := range names {
			if strings.HasPrefix(name, d.prefix) {
				paths = append(paths, filepath.Join(folder, name))
			}
		}
	}
	return paths
}

// tidy removes the unfinished files that earlier runs left of elements which have since changed.
func (d *destination) tidy(folder string) {
	for _, path := range d.partials(folder) {
		_ = d.Remove(path) // it does no harm where it is
	}
}

// download writes an element beside its final name, which it gets once it is
// checked and on disk. What arrives of an element whose SHA-256 is known stays for the next run.
func (d *destination) download(ctx context.Context, name string, element elementView, replace bool) (*writtenFile, error) {
	mode := fs.FileMode(0o666)
	if old, err := d.Lstat(name); err == nil && old.Mode().IsRegular() {
		mode = old.Mode().Perm() // a private file stays private
	}
	partial := filepath.Join(filepath.Dir(name), d.prefix+shortHash(element.Name+"\x00"+element.SHA256)+partialSuffix)
	file, kept, err := d.openPartial(partial, mode, element)
	if err != nil {
		return nil, err
	}
	err = d.receive(ctx, file, kept, &element)
	if kept > 0 && errors.Is(err, client.ErrCorrupt) {
		// The damage may be in what was kept, as after a power cut.
		if _, err = file.Seek(0, io.SeekStart); err == nil {
			err = errors.Join(file.Truncate(0), d.receive(ctx, file, 0, &element))
		}
	}
	if reached, _ := file.Seek(0, io.SeekCurrent); reached > 0 && element.SHA256 != "" && isInterruption(ctx, err) {
		return nil, errors.Join(err, file.Close())
	}
	if err == nil {
		if !element.FileTime.IsZero() {
			_ = d.Chtimes(partial, time.Time{}, element.FileTime) // some file systems refuse, and the bytes matter more
		}
		err = file.Sync()
	}
	err = errors.Join(err, file.Close())
	// Where file names have no case, another element may have taken this one meanwhile.
	if _, absent := d.Lstat(name); err == nil && absent == nil && !replace {
		err = errFileExists
	}
	if err == nil {
		err = d.Rename(partial, name)
	}
	if err != nil {
		return nil, errors.Join(err, d.Remove(partial))
	}
	return &writtenFile{Name: element.Name, Path: filepath.Join(d.Name(), name), Size: element.Size, SHA256: element.SHA256}, nil
}

func isInterruption(ctx context.Context, err error) bool {
	return err != nil && (ctx.Err() != nil || errors.Is(err, dop.ErrNetwork))
}

// openPartial opens what an earlier run kept of an element, or else a new file.
func (d *destination) openPartial(partial string, mode fs.FileMode, element elementView) (file *os.File, kept int64, err error) {
	if info, err := d.Lstat(partial); err == nil {
		if element.SHA256 != "" && info.Mode().IsRegular() && info.Size() <= element.Size && info.Mode().Perm()&^mode == 0 {
			if file, err := d.OpenFile(partial, os.O_RDWR|os.O_CREATE, mode); err == nil {
				return file, info.Size(), nil
			}
		}
		if err := d.Remove(partial); err != nil {
			return nil, 0, err
		}
	}
	file, err = d.OpenFile(partial, os.O_RDWR|os.O_CREATE|os.O_EXCL, mode)
	return file, 0, err
}

// receive adds the rest of an element to the bytes that were kept, and checks
// the whole. It leaves element as a description of what came.
func (d *destination) receive(ctx context.Context, file *os.File, kept int64, element *elementView) error {
	sum, out := sha256.New(), io.MultiWriter(file, d.bar)
	if kept > 0 { // the reader checks only an element that it has from the start
		if _, err := hashUntil(ctx, sum, io.TeeReader(io.LimitReader(file, kept), d.bar)); err != nil {
			return err
		}
		out = io.MultiWriter(out, sum)
	}
	reader, err := d.client.GetRange(ctx, d.id, element.Name, kept, -1)
	if err != nil {
		return err
	}
	defer reader.Close()
	if element.SHA256 != "" && !strings.EqualFold(reader.SHA256, element.SHA256) {
		if d.several || kept > 0 {
			return errElementChanged
		}
		element.FileTime = time.Time{}
	}
	size, err := copyElement(out, reader, *element)
	if err != nil {
		return err
	}
	if element.Size, element.SHA256 = kept+size, reader.SHA256; kept > 0 && !element.hasSum(sum) {
		return fmt.Errorf("%w: its SHA-256 is not %s", client.ErrCorrupt, element.SHA256)
	}
	return nil
}
