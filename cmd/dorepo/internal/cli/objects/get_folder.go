package objects

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
)

// writtenFile is a line of get's JSON output.
type writtenFile struct {
	Name      string `json:"name"`
	Path      string `json:"path"`
	Size      int64  `json:"size"`
	SHA256    string `json:"sha256,omitempty"`
	Unchanged bool   `json:"unchanged,omitempty"`
}

// toFolder writes every element that it can, and then reports those that it could not.
func (g *getCommand) toFolder(ctx context.Context, elements []elementView, fileName func(element string) string) error {
	if err := os.MkdirAll(g.output, 0o777); err != nil {
		return err
	}
	// A Root keeps names and links from leading outside the folder.
	root, err := os.OpenRoot(g.output)
	if err != nil {
		return err
	}
	defer root.Close()

	var total int64
	for _, element := range elements {
		total += element.Size
	}
	bar := terminal.StartTransferBar("receiving", total)
	files, failures := make([]*writtenFile, len(elements)), make([]string, len(elements))
	group, broken := errgroup.WithContext(ctx)
	group.SetLimit(max(int(g.parallel), 1))
	for i, element := range elements {
		group.Go(func() (err error) {
			if broken.Err() != nil {
				return context.Cause(broken)
			}
			files[i], err = g.intoFolder(ctx, root, fileName(element.Name), element, bar)
			failure, _ := errors.AsType[*dop.Error](err)
			if serverGone := failure != nil && failure.Unstarted; err == nil || ctx.Err() != nil || serverGone || len(elements) == 1 {
				return err
			}
			failures[i] = fmt.Sprintf("%s: %v", element.Name, err)
			return nil
		})
	}
	err = group.Wait()
	bar.Finish()

	files = slices.DeleteFunc(files, func(file *writtenFile) bool { return file == nil })
	failures = slices.DeleteFunc(failures, func(failure string) bool { return failure == "" })
	for _, file := range files {
		if *g.asJSON {
			err = errors.Join(err, terminal.PrintJSON(g.out, file))
		}
	}
	summary := fmt.Sprintf("%s has %d of the %d elements", g.output, len(files), len(elements))
	switch {
	case err != nil && len(elements) > 1:
		return fmt.Errorf("%w\n%s. Run the command again for the rest", err, summary)
	case len(failures) > 0:
		return fmt.Errorf("%s. Not written:%s", summary, terminal.Bulleted(failures))
	}
	return err
}

var errFileExists = errors.New("a different file is in its place; give --replace to replace it")

func (g *getCommand) intoFolder(ctx context.Context, root *os.Root, name string, element elementView, bar *terminal.TransferBar) (*writtenFile, error) {
	name, err := filepath.Localize(name)
	if err != nil || name == "." {
		return nil, errors.New("its name is not a path inside a folder; read it with: dorepo get ID ELEMENT -o FILE")
	}
	if info, err := root.Lstat(name); err == nil {
		same := false
		if info.Mode().IsRegular() {
			if same, err = element.matches(info.Size(), func() (io.ReadCloser, error) { return root.Open(name) }); err != nil {
				return nil, err
			}
		}
		if same {
			bar.Bytes.Add(element.Size)
			return &writtenFile{element.Name, filepath.Join(root.Name(), name), element.Size, element.SHA256, true}, nil
		} else if !g.replace && element.SHA256 == "" {
			return nil, errors.New("a file is in its place, and the server gives no checksum to compare; give --replace to replace it")
		} else if !g.replace {
			return nil, errFileExists
		}
	}
	if err := root.MkdirAll(filepath.Dir(name), 0o777); err != nil {
		return nil, err
	}
	return g.download(ctx, root, name, element, g.replace, bar)
}

// download writes an element beside its final name, which it gets once it is checked and on disk.
func (g *getCommand) download(ctx context.Context, root *os.Root, name string, element elementView, replace bool, bar *terminal.TransferBar) (*writtenFile, error) {
	reader, err := g.client.Get(ctx, g.id, element.Name)
	if err != nil {
		return nil, err
	}
	defer reader.Close()

	mode := fs.FileMode(0o666)
	if old, err := root.Lstat(name); err == nil && old.Mode().IsRegular() {
		mode = old.Mode().Perm() // a private file stays private
	}
	partial := filepath.Join(filepath.Dir(name), ".dorepo-"+rand.Text()[:12]+".part")
	file, err := root.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return nil, err
	}
	size, err := copyElement(io.MultiWriter(file, bar), reader, element)
	if err == nil {
		err = file.Sync()
	}
	err = errors.Join(err, file.Close())
	// Where file names have no case, another element may have taken this one meanwhile.
	if _, absent := root.Lstat(name); err == nil && absent == nil && !replace {
		err = errFileExists
	}
	if err == nil {
		err = root.Rename(partial, name)
	}
	if err != nil {
		return nil, errors.Join(err, root.Remove(partial))
	}
	return &writtenFile{Name: element.Name, Path: filepath.Join(root.Name(), name), Size: size, SHA256: reader.SHA256}, nil
}
