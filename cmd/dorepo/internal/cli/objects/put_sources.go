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
	"time"
	"unicode/utf8"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo/portable"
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

	stream   bool // it can be read once, and its Size is known only then
	replaces bool // the object has other bytes under its name
	stored   bool // by a step of its own
	path     string
	modTime  time.Time
	content  client.Content
}

type sourceOptions struct {
	name                     string
	followLinks, skipSpecial bool
	exclude                  []string
}

// sourceFinder collects sources, and every reason to refuse one.
type sourceFinder struct {
	sourceOptions
	ctx      context.Context // ends the reading of streams
	excluded exclusions
	notes    io.Writer
	sources  []*source
	problems []string
	// emptyFolders keeps two of the folders given from clashing over one that is empty in both.
	emptyFolders map[string]bool
}

// findSources lists the files that args name, or says all that keeps them from being stored.
func findSources(ctx context.Context, args []string, options sourceOptions, notes io.Writer) ([]*source, error) {
	if options.name != "" && len(args) > 1 {
		return nil, errors.New("--name goes with one file or folder")
	}
	excluded, err := parseExclusions(options.exclude)
	if err != nil {
		return nil, err
	}
	f := sourceFinder{sourceOptions: options, ctx: ctx, excluded: excluded, notes: notes, emptyFolders: map[string]bool{}}
	for _, arg := range args {
		f.addArgument(arg)
	}
	f.findClashes()
	excluded.noteUnmatched(notes)
	switch {
	case len(f.problems) > 0:
		return nil, errors.New("nothing was stored:" + terminal.Bulleted(f.problems))
	case len(f.sources) == 0 && len(excluded) > 0:
		return nil, fmt.Errorf("--exclude leaves no file in %s", strings.Join(args, ", "))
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
		f.addStream(cmp.Or(f.name, streamElement), arg)
		return
	}
	info, err := os.Stat(arg)
	switch name := filepath.Base(arg); {
	case err != nil:
		f.failed(arg, err)
	case name != "." && name != ".." && f.excluded.matchName(name, info.IsDir()):
	case info.IsDir():
		f.addFolder(arg, "", []fs.FileInfo{info})
	case info.Mode().IsRegular():
		f.addFile(cmp.Or(f.name, name), arg, info)
	case info.Mode()&fs.ModeNamedPipe != 0:
		f.addStream(cmp.Or(f.name, name), arg)
	default:
		f.refuse(arg, `not a file; to store what it yields, give "-" and redirect standard input`)
	}
}

// addFolder adds a folder, whose path from the one that was given is inside.
func (f *sourceFinder) addFolder(folder, inside string, ancestors []fs.FileInfo) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		f.failed(folder, err)
	}
	before := len(f.sources)
	for _, entry := range entries {
		file, name := folder+string(filepath.Separator)+entry.Name(), path.Join(inside, entry.Name())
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
		case f.excluded.match(name, err == nil && info.IsDir()):
		case err != nil:
			f.failed(file, err)
		case info.IsDir() && slices.ContainsFunc(ancestors, func(a fs.FileInfo) bool { return os.SameFile(a, info) }):
			f.refuse(file, "a link to a folder that contains it")
		case info.IsDir():
			f.addFolder(file, name, append(ancestors, info))
		case info.Mode().IsRegular():
			f.addFile(path.Join(f.name, name), file, info)
		case f.skipSpecial:
			fmt.Fprintf(f.notes, "left out %s\n", terminal.Printable(file))
		case info.Mode()&fs.ModeSymlink != 0:
			f.refuse(file, "a symbolic link; give --follow-links or --skip-special")
		default:
			f.refuse(file, "a pipe, socket or device; give --skip-special")
		}
	}
	if marker := path.Join(f.name, inside, portable.EmptyFolderMark); len(f.sources) == before && inside != "" && !f.emptyFolders[marker] {
		f.emptyFolders[marker] = true
		f.add(&source{Name: marker, path: folder, content: client.Bytes(nil)})
	}
}

func (f *sourceFinder) addFile(name, path string, info fs.FileInfo) {
	file, err := os.Open(path)
	if err != nil {
		f.failed(path, err)
		return
	}
	defer file.Close()
	if info.Size() == 0 {
		if n, _ := file.Read(make([]byte, 1)); n > 0 { // as the files of /proc do
			f.addStream(name, path)
			return
		}
	}
	f.add(&source{Name: name, Size: info.Size(), path: path, modTime: info.ModTime(), content: client.File(path, info)})
}

func (f *sourceFinder) addStream(name, path string) {
	s := &source{Name: name, path: path, stream: true}
	s.content = &streamSource{ctx: f.ctx, source: s}
	f.add(s)
}

func (f *sourceFinder) add(s *source) {
	switch {
	case !utf8.ValidString(s.Name):
		f.refuse(s.path, "its name is not UTF-8; rename it, or give it by itself with --name")
	case portable.IsReserved(s.Name) && s.Name != f.name:
		// A stray file called internal.rights would otherwise decide who may read the object.
		f.refuse(s.path, "servers read rules or keys from an element of this name; choose its name, or its folder's, with --name")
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
