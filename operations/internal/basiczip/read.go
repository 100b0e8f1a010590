package basiczip

import (
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"io/fs"
	"iter"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/portable"
	"github.com/dorepo/dorepo/repo/spool"
)

// Options says how to read a zip, and bounds what it may unpack to.
type Options struct {
	Charset Charset
	// TempDir is where the metadata waits.
	TempDir string

	Entries int
	// Past GraceBytes, the entries together may be at most Expansion times the size of the zip.
	Expansion, GraceBytes int64
	// Reserve, if set, is told about how much memory the import will take, before any is taken.
	Reserve func(memory int64) error
}

// Archive is a zip whose directory and metadata have been read and found sound. It must be closed.
type Archive struct {
	// Exported says that the zip has metadata, and so came from a repository.
	Exported bool
	description

	directory *directory
	charset   Charset
	// hashes holds, in order, the hashes of the names that need a note: those of
	// folders, and in an export all. Nothing else is kept of an entry.
	seed   maphash.Seed
	hashes []uint64
	notes  []note
	pairs  spool.Spool
}

// note is what the rest of a zip says of an entry.
type note struct {
	lastPair int64 // where the last of its metadata ends in Archive.pairs, or 0
	occupied bool  // it is a folder, and something is in it
	yielded  bool
}

// noteMemory is the size of a hash and its note.
const noteMemory = 24

// Entry is an element of an Archive.
type Entry struct {
	Name string
	description

	directory *directory
	header    *header // nil for the marker of an empty folder
}

// invalid blames the zip, unless the disk that it lies on failed.
func invalid(err error) error {
	if _, disk := errors.AsType[*fs.PathError](err); disk {
		return fmt.Errorf("%w: %w", repo.ErrStorage, err)
	}
	return fmt.Errorf("%w: %w", repo.ErrInvalid, err)
}

// Open reads a zip's directory. Whatever is wrong with a zip, here or in an
// entry, is a repo.ErrInvalid. An error of Options.Reserve is returned as it came.
func Open(file io.ReaderAt, size int64, options Options) (*Archive, error) {
	directory, err := findDirectory(file, size)
	if err != nil {
		return nil, invalid(incomplete(err))
	}
	a := &Archive{
		description: description{Attributes: map[string]string{}}, directory: directory, charset: options.Charset,
		seed: maphash.MakeSeed(), pairs: spool.Spool{Dir: options.TempDir},
	}
	metadata, noted, err := a.survey(options)
	if err != nil {
		return nil, invalid(err)
	}
	memory := int64(noted) * noteMemory
	if a.Exported {
		const growth = 8 // from the text of a short attribute
		memory += growth * int64(min(metadata.size, maxAttributeMemory/growth))
	}
	if options.Reserve != nil {
		if err := options.Reserve(memory); err != nil {
			return nil, err
		}
	}
	if err := a.takeNotes(noted); err != nil {
		return nil, invalid(err)
	}
	if a.Exported {
		if err := a.readMetadata(metadata); err != nil {
			a.Close()
			return nil, invalid(fmt.Errorf("the zip's %s: %w", metadataEntry, err))
		}
	}
	return a, nil
}

// Close frees the archive, whose entries can still be read.
func (a *Archive) Close() { a.pairs.Close() }

// survey refuses all that the directory alone shows to be wrong, and counts the entries that need a note.
func (a *Archive) survey(options Options) (metadata *header, noted int, err error) {
	entries, total := 0, 0.0
	for h, err := range a.directory.headers() {
		if err != nil {
			return nil, 0, err
		}
		if entries++; entries > options.Entries {
			return nil, 0, fmt.Errorf("the zip's directory is past the limit of %d entries", options.Entries)
		}
		name, folder, err := a.nameOf(h)
		if folder {
			noted++
		} else if err == nil {
			err = h.checkReadable(name)
		}
		if err != nil {
			return nil, 0, err
		}
		if h.name == metadataEntry && metadata != nil {
			return nil, 0, fmt.Errorf("the zip has two entries named %q", name)
		} else if h.name == metadataEntry {
			metadata = h
		}
		// The sizes can be trusted this far: an entry fails as soon as it outgrows its own.
		total += float64(h.size)
	}
	if total > float64(options.GraceBytes) && total > float64(a.directory.size)*float64(options.Expansion) {
		return nil, 0, fmt.Errorf("the zip expands to %.0f bytes; past %d, the limit is %d times its size", total, options.GraceBytes, options.Expansion)
	}
	if a.Exported = metadata != nil; a.Exported {
		noted = entries
	}
	return metadata, noted, nil
}

// takeNotes makes room for the notes, and learns which folders are occupied.
func (a *Archive) takeNotes(count int) error {
	if count == 0 {
		return nil
	}
	a.hashes = make([]uint64, 0, count)
	folders := false
	for h, err := range a.directory.headers() {
		if err != nil {
			return err
		}
		if name, folder, _ := a.nameOf(h); folder || a.Exported {
			a.hashes, folders = append(a.hashes, maphash.String(a.seed, name)), folders || folder
		}
	}
	slices.Sort(a.hashes)
	if a.notes = make([]note, len(a.hashes)); !folders {
		return nil
	}
	for h, err := range a.directory.headers() {
		if err != nil {
			return err
		}
		path, _ := a.pathOf(h)
		a.occupyFoldersOf(path)
	}
	return nil
}

func (a *Archive) occupyFoldersOf(path string) {
	var folder maphash.Hash
	folder.SetSeed(a.seed)
	for {
		segment, rest, _ := strings.Cut(path, "/")
		if rest == "" {
			return
		}
		folder.WriteString(segment + "/")
		marker := folder
		marker.WriteString(portable.EmptyFolderMark)
		if n := a.noteAt(marker.Sum64()); n != nil {
			n.occupied = true
		}
		path = rest
	}
}

// noteOf returns nil for a name that has none.
func (a *Archive) noteOf(name string) *note { return a.noteAt(maphash.String(a.seed, name)) }

func (a *Archive) noteAt(hash uint64) *note {
	if i, found := slices.BinarySearch(a.hashes, hash); found {
		return &a.notes[i]
	}
	return nil
}

// pathOf returns where an entry would be unpacked.
func (a *Archive) pathOf(h *header) (string, error) {
	path, err := a.charset.decode(h)
	if a.Exported {
		return path, err
	}
	if h.madeOn != madeOnUnix {
		path = strings.ReplaceAll(path, `\`, "/")
	}
	return strings.TrimPrefix(path, "./"), err
}

// nameOf returns the name of an entry's element. That of a folder is its marker.
func (a *Archive) nameOf(h *header) (name string, folder bool, err error) {
	path, err := a.pathOf(h)
	if h.size == 0 && (strings.HasSuffix(path, "/") || path == "" && h.name != "") {
		return path + portable.EmptyFolderMark, true, err
	}
	if escaped, found := strings.CutPrefix(path, escapedFolder); found && a.Exported {
		if original, err := url.QueryUnescape(escaped); err == nil {
			return original, false, nil
		}
	}
	return portable.Name(path), false, err
}

// Entries yields the elements in turn, once. Two may have one name.
func (a *Archive) Entries() iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		for h, err := range a.directory.headers() {
			var entry *Entry
			if err == nil {
				entry, err = a.entry(h)
			}
			if err != nil {
				yield(nil, invalid(err))
				return
			}
			if entry != nil && !yield(entry, nil) {
				return
			}
		}
	}
}

// entry returns nil for a header that stands for no element.
func (a *Archive) entry(h *header) (*Entry, error) {
	name, folder, err := a.nameOf(h)
	if err != nil || h.name == metadataEntry {
		return nil, err
	}
	entry, n := &Entry{Name: name, directory: a.directory, header: h}, a.noteOf(name)
	if folder {
		if isRoot := strings.TrimLeft(name, "/") == portable.EmptyFolderMark; isRoot || n.occupied && n.lastPair == 0 {
			return nil, nil
		}
		entry.header = nil
	}
	// A folder may be listed twice, or beside its marker.
	if _, isMarker := markedFolder(name, h.size); isMarker && n != nil {
		if n.yielded {
			return nil, nil
		}
		n.yielded = true
	}
	if a.Exported {
		// The metadata has the time of the file, if there was one. The entry's may be that of its deposit.
		return entry, a.describe(entry, n.lastPair)
	}
	if !h.modified.IsZero() {
		entry.Attributes = map[string]string{repo.AttributeFileTime: h.modified.UTC().Format(time.RFC3339Nano)}
	}
	return entry, nil
}

// Open reads the entry's bytes, and fails unless they have the size and CRC that
// the directory gives. Several entries may be read at once.
func (e *Entry) Open() (io.ReadCloser, error) {
	if e.header == nil {
		return io.NopCloser(strings.NewReader("")), nil
	}
	body, err := e.directory.open(e.header)
	if err != nil {
		return nil, e.broken(err)
	}
	return entryReader{body, e}, nil
}

func (e *Entry) broken(err error) error {
	return invalid(fmt.Errorf("the zip's entry %q is broken: %w", e.Name, err))
}

type entryReader struct {
	io.ReadCloser
	entry *Entry
}

func (r entryReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if err != nil && err != io.EOF {
		err = r.entry.broken(err)
	}
	return n, err
}
