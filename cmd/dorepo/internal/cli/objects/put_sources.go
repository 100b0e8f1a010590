package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
)

const (
	// standardStream names standard input or output in place of a file.
	standardStream = "-"
	// streamElement is the name under which standard input is stored by default.
	streamElement = "content"
)

// source is a file to store. Its JSON form is put's output.
type source struct {
	Name      string `json:"name"`
	Size      int64  `json:"size"`
	Unchanged bool   `json:"unchanged,omitempty"` // the object already had it

	path   string
	stream bool // it can be read once, and its Size is known only then
	stored bool
}

type sourceOptions struct {
	name                     string
	followLinks, skipSpecial bool
}

// sourceFinder collects sources, and every reason to refuse one.
type sourceFinder struct {
	sourceOptions
	notes    io.Writer
	sources  []*source
	problems []string
}

// findSources lists the files that args name, or says all that keeps them from being stored.
func findSources(args []string, options sourceOptions, notes io.Writer) ([]*source, error) {
	if options.name != "" && len(args) > 1 {
		return nil, errors.New("--name goes with one file or folder")
	}
	f := sourceFinder{sourceOptions: options, notes: notes}
	for _, arg := range args {
		f.addArgument(arg)
	}
	f.findClashes()
	switch {
	case len(f.problems) > 0:
		return nil, errors.New("nothing was stored:" + terminal.Bulleted(f.problems))
	case len(f.sources) == 0:
		return nil, fmt.Errorf("there is no file in %s", strings.Join(args, ", "))
	}
	return f.sources, nil
}

func (f *sourceFinder) refuse(file, why string) { f.problems = append(f.problems, file+": "+why) }

func (f *sourceFinder) failed(file string, err error) {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	f.refuse(file, err.Error())
}

// addArgument follows a link and reads a pipe, since the user named it.
func (f *sourceFinder) addArgument(arg string) {
	if arg == standardStream {
		f.add(&source{Name: cmp.Or(f.name, streamElement), path: arg, stream: true})
		return
	}
	info, err := os.Stat(arg)
	switch {
	case err != nil:
		f.failed(arg, err)
	case info.IsDir():
		f.addFolder(arg, f.name, []fs.FileInfo{info})
	case info.Mode().IsRegular():
		f.add(&source{Name: cmp.Or(f.name, filepath.Base(arg)), Size: info.Size(), path: arg})
	case info.Mode()&fs.ModeNamedPipe != 0:
		f.add(&source{Name: cmp.Or(f.name, filepath.Base(arg)), path: arg, stream: true})
	default:
		f.refuse(arg, `not a file; to store what it yields, give "-" and redirect standard input`)
	}
}

func (f *sourceFinder) addFolder(folder, name string, ancestors []fs.FileInfo) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		f.failed(folder, err)
	}
	for _, entry := range entries {
		file, element := folder+string(filepath.Separator)+entry.Name(), path.Join(name, entry.Name())
		if os.IsPathSeparator(folder[len(folder)-1]) {
			file = folder + entry.Name() // filepath.Join would misread a ".." after a link
		}
		info, err := entry.Info()
		if err == nil && f.followLinks && info.Mode()&fs.ModeSymlink != 0 {
			if target, targetErr := os.Stat(file); targetErr == nil || !f.skipSpecial {
				info, err = target, targetErr
			}
		}
		switch {
		case err != nil:
			f.failed(file, err)
		case info.IsDir() && slices.ContainsFunc(ancestors, func(a fs.FileInfo) bool { return os.SameFile(a, info) }):
			f.refuse(file, "a link to a folder that contains it")
		case info.IsDir():
			f.addFolder(file, element, append(ancestors, info))
		case info.Mode().IsRegular():
			f.add(&source{Name: element, Size: info.Size(), path: file})
		case f.skipSpecial:
			fmt.Fprintf(f.notes, "left out %s\n", terminal.Printable(file))
		case info.Mode()&fs.ModeSymlink != 0:
			f.refuse(file, "a symbolic link; give --follow-links or --skip-special")
		default:
			f.refuse(file, "a pipe, socket or device; give --skip-special")
		}
	}
}

func (f *sourceFinder) add(s *source) {
	switch {
	case !utf8.ValidString(s.Name):
		f.refuse(s.path, "its name is not UTF-8; rename it, or give it by itself with --name")
	case isReservedElement(s.Name) && s.Name != f.name:
		// A stray file called internal.rights would otherwise decide who may read the object.
		f.refuse(s.path, "servers read rules or keys from an element of this name; choose its name, or its folder's, with --name")
	case !s.stream:
		file, err := os.Open(s.path)
		if err != nil {
			f.failed(s.path, err)
			return
		}
		file.Close()
	}
	f.sources = append(f.sources, s)
}

// findClashes refuses names that could not all be written back to one folder.
func (f *sourceFinder) findClashes() {
	const advice = "; give the folder that holds both, or add one later with --to and --name"
	byName := map[string]*source{}
	for _, s := range f.sources {
		if other := byName[s.Name]; other != nil {
			f.refuse(s.path, fmt.Sprintf("it would have the same name, %q, as %s%s", s.Name, other.path, advice))
		}
		byName[s.Name] = s
	}
	for _, s := range f.sources {
		for folder := path.Dir(s.Name); folder != "." && folder != "/"; folder = path.Dir(folder) {
			if other := byName[folder]; other != nil {
				f.refuse(s.path, fmt.Sprintf("its folder would have the same name as the file %s%s", other.path, advice))
			}
		}
	}
}

// open returns the bytes. They end in an error, not io.EOF, if the file changes meanwhile.
func (s *source) open(ctx context.Context) (io.ReadCloser, error) {
	if s.path == standardStream {
		return &sourceReader{ReadCloser: command.Interruptible(ctx, os.Stdin), source: s}, nil
	}
	file, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	if s.stream {
		context.AfterFunc(ctx, func() { file.Close() })
		return &sourceReader{ReadCloser: file, source: s}, nil
	}
	opened, err := file.Stat()
	if err != nil {
		file.Close()
		return nil, err
	}
	return &sourceReader{ReadCloser: file, source: s, file: file, opened: opened}, nil
}

type sourceReader struct {
	io.ReadCloser
	source *source
	read   int64
	// file and opened are nil for a stream.
	file   *os.File
	opened fs.FileInfo
}

func (r *sourceReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if r.read += int64(n); err != io.EOF {
		return n, err
	}
	r.source.Size = r.read
	if r.file != nil {
		now, err := r.file.Stat()
		if err != nil {
			return n, err
		}
		if now.Size() != r.opened.Size() || !now.ModTime().Equal(r.opened.ModTime()) {
			return n, fmt.Errorf("%s changed while it was being read", r.source.path)
		}
	}
	return n, io.EOF
}
