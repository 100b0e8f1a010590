package objects

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/text/unicode/norm"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
)

// toFolder writes every element that it can, and then reports those that it could not.
func (g *getCommand) toFolder(ctx context.Context, elements []elementView, fileName func(element string) string) error {
	if err := os.MkdirAll(g.output, 0o777); err != nil {
		return err
	}
	var total int64
	for _, element := range elements {
		total += element.Size
	}
	var files []*writtenFile
	var failures []string
	err := g.withDestination(g.output, total, func(d *destination) (err error) {
		if d.several = len(elements) > 1; d.several {
			if err := d.markState(stateOf(elements), g.notes); err != nil {
				return err
			}
		}
		if files, failures, err = g.writeEach(ctx, d, elements, fileName); err == nil && d.several {
			err = g.checkUnchanged(ctx, elements)
		}
		if err == nil {
			folders := map[string]bool{".": true}
			for _, element := range elements {
				folders[filepath.Dir(filepath.FromSlash(fileName(element.Name)))] = true
			}
			for folder := range folders {
				d.tidy(folder)
			}
		}
		return err
	})

	for _, file := range files {
		if *g.asJSON {
			err = errors.Join(err, terminal.PrintJSON(g.out, file))
		}
	}
	summary := fmt.Sprintf("%s has %d of the %d elements", g.output, len(files), len(elements))
	switch {
	case errors.Is(err, errObjectChanged):
		return fmt.Errorf("%s: %w\n%s. Run the command again, with --replace, for the new state", g.id, err, summary)
	case err != nil && len(elements) > 1:
		return fmt.Errorf("%w\n%s. Run the command again for the rest", err, summary)
	case len(failures) > 0:
		return fmt.Errorf("%s. Not written:%s", summary, terminal.Bulleted(failures))
	}
	return err
}

var errObjectChanged = errors.New("the object changed while it was being read")

// writeEach goes on past the failures of single elements. Its error means that a later run has more to do.
func (g *getCommand) writeEach(ctx context.Context, d *destination, elements []elementView, fileName func(string) string) ([]*writtenFile, []string, error) {
	files, failures := make([]*writtenFile, len(elements)), make([]string, len(elements))
	group, broken := errgroup.WithContext(ctx)
	group.SetLimit(max(int(g.parallel), 1))
	var cutOff atomic.Pointer[error]
	for i, element := range elements {
		group.Go(func() (err error) {
			if broken.Err() != nil {
				return context.Cause(broken)
			}
			files[i], err = g.intoFolder(ctx, d, fileName(element.Name), element)
			failure, _ := errors.AsType[*dop.Error](err)
			switch serverGone := failure != nil && failure.Unstarted; {
			case err == nil || ctx.Err() != nil || serverGone || !d.several:
				return err
			case errors.Is(err, errElementChanged) || errors.Is(err, dop.ErrNoSuchElement) || errors.Is(err, dop.ErrNoSuchObject):
				return fmt.Errorf("%w: %s: %w", errObjectChanged, terminal.Printable(element.Name), err)
			case isInterruption(ctx, err):
				cutOff.Store(new(fmt.Errorf("%s: %w", terminal.Printable(element.Name), err)))
			}
			failures[i] = fmt.Sprintf("%s: %v", element.Name, err)
			return nil
		})
	}
	err := group.Wait()
	if err == nil && cutOff.Load() != nil {
		err = *cutOff.Load()
	}
	for _, i := range overwritten(files) {
		files[i], failures[i] = nil, elements[i].Name+": this disk takes another element's name for the same; "+readAlone
	}
	return slices.DeleteFunc(files, func(file *writtenFile) bool { return file == nil }),
		slices.DeleteFunc(failures, func(failure string) bool { return failure == "" }), err
}

const readAlone = "read it with: dorepo get ID ELEMENT -o FILE"

// overwritten finds the files that ended up as one, as README and readme do on macOS and Windows. Either may have won.
func overwritten(files []*writtenFile) (found []int) {
	alike := map[string][]int{}
	for i, file := range files {
		if file != nil {
			folded := strings.ToLower(norm.NFC.String(file.Path))
			alike[folded] = append(alike[folded], i)
		}
	}
	for _, group := range alike {
		for _, i := range group {
			if slices.ContainsFunc(group, func(j int) bool {
				return i != j && (files[i].SHA256 == "" || files[i].SHA256 != files[j].SHA256) && isSameFile(files[i].Path, files[j].Path)
			}) {
				found = append(found, i)
			}
		}
	}
	return found
}

func isSameFile(a, b string) bool {
	first, errA := os.Lstat(a)
	second, errB := os.Lstat(b)
	return errA == nil && errB == nil && !first.IsDir() && os.SameFile(first, second)
}

func (g *getCommand) intoFolder(ctx context.Context, d *destination, name string, element elementView) (*writtenFile, error) {
	name, err := filepath.Localize(name)
	if err != nil || name == "." {
		return nil, errors.New("its name is not a path inside a folder; " + readAlone)
	}
	if isEmptyFolder(element.Name, element.Size) {
		if err := d.MkdirAll(filepath.Dir(name), 0o777); err != nil {
			return nil, err
		}
		return &writtenFile{Name: element.Name, Path: filepath.Join(d.Name(), filepath.Dir(name))}, nil
	}
	if info, err := d.Lstat(name); err == nil {
		same := false
		if info.Mode().IsRegular() {
			if same, err = element.matches(ctx, info.Size(), func() (io.ReadCloser, error) { return d.Open(name) }); err != nil {
				return nil, err
			}
		}
		if same {
			d.bar.Bytes.Add(element.Size)
			return &writtenFile{element.Name, filepath.Join(d.Name(), name), element.Size, element.SHA256, true}, nil
		} else if info.IsDir() {
			return nil, errors.New("a folder is in its place; " + readAlone)
		} else if !g.replace && element.SHA256 == "" {
			return nil, errors.New("a file is in its place, and the server gives no checksum to compare; give --replace to replace it")
		} else if !g.replace {
			return nil, errFileExists
		}
	}
	if err := d.MkdirAll(filepath.Dir(name), 0o777); err != nil {
		return nil, err
	}
	return d.download(ctx, name, element, g.replace)
}

// stateOf tells one state of some elements from another.
func stateOf(elements []elementView) string {
	sum := sha256.New()
	for _, element := range elements {
		if fmt.Fprintf(sum, "%q %d %q", element.Name, element.Size, element.SHA256); element.SHA256 == "" {
			fmt.Fprint(sum, element.Modified.UnixMilli())
		}
	}
	return fmt.Sprintf("%x", sum.Sum(nil)[:12])
}

// markState notes in the folder which state is being written, until tidy. It warns if an interrupted run was writing another.
func (d *destination) markState(state string, notes io.Writer) error {
	marks := d.prefix + "state-"
	mark := marks + state + partialSuffix
	if slices.ContainsFunc(d.partials("."), func(name string) bool { return strings.HasPrefix(name, marks) && name != mark }) {
		fmt.Fprintln(notes, terminal.Printable(fmt.Sprintf("dorepo: %s has changed since an unfinished run; %s may keep files that the object no longer has", d.id, d.Name())))
	}
	file, err := d.OpenFile(mark, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if errors.Is(err, os.ErrExist) || errors.Is(err, os.ErrPermission) { // all files may be there already, or belong in subfolders
		return nil
	} else if err != nil {
		return err
	}
	return file.Close()
}

// checkUnchanged lists the elements again where the first listing may not have been of one state, or had no checksums.
func (g *getCommand) checkUnchanged(ctx context.Context, written []elementView) error {
	if g.revision != "" {
		return nil
	}
	now, err := g.list(ctx)
	if err == nil && stateOf(now) != stateOf(written) {
		err = errObjectChanged
	}
	return err
}
