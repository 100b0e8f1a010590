package basiczip

import (
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/klauspost/compress/zip"
	"golang.org/x/text/encoding/charmap"

	"github.com/dorepo/dorepo/repo"
)

// Facts of the zip format.
const (
	flagEncrypted    = 0x1
	methodBzip2      = 12
	extraUnicodePath = 0x7075
	madeOnUnix       = 3
)

// Limits bounds what a zip may unpack to.
type Limits struct {
	Entries int
	// Past GraceBytes, the entries together may be at most Expansion times the size of the zip.
	Expansion, GraceBytes int64
	// Reserve, if set, is told about how much memory the import will take, before any is taken.
	Reserve func(memory int64) error
}

// Archive is a zip whose directory and metadata have been read and found sound.
type Archive struct {
	Created    int64             // 0 if the zip does not say
	Attributes map[string]string // never nil
	Entries    []*Entry
}

// Entry is an element of an Archive.
type Entry struct {
	Name       string
	Size       int64
	Created    int64
	Attributes map[string]string

	file *zip.File
}

// invalid blames the zip, unless the disk that it lies on failed.
func invalid(err error) error {
	if _, disk := errors.AsType[*fs.PathError](err); disk {
		return fmt.Errorf("%w: %w", repo.ErrStorage, err)
	}
	return fmt.Errorf("%w: %w", repo.ErrInvalid, err)
}

// Open reads a zip's directory. Whatever is wrong with a zip, here or in an
// entry, is a repo.ErrInvalid. An error of Limits.Reserve is returned as it came.
func Open(file io.ReaderAt, size int64, limits Limits) (*Archive, error) {
	extent, err := takeSurvey(file, size, limits.Entries)
	if err != nil {
		return nil, invalid(err)
	}
	if limits.Reserve != nil {
		if err := limits.Reserve(extent.memory()); err != nil {
			return nil, err
		}
	}
	files, err := readDirectory(file, size, extent, limits)
	if err != nil {
		return nil, invalid(err)
	}
	var metadata *zip.File
	for _, f := range files {
		if f.Name == metadataEntry {
			metadata = f
		}
	}
	archive := &Archive{Attributes: map[string]string{}}
	byName := make(map[string]*Entry, len(files))
	for _, f := range files {
		name := elementName(f, metadata != nil)
		switch {
		case f == metadata || strings.HasSuffix(decodedName(f, metadata != nil), "/") && f.UncompressedSize64 == 0:
			continue
		case f.Flags&flagEncrypted != 0:
			err = fmt.Errorf("the zip's entry %q is encrypted", name)
		case f.Mode()&fs.ModeSymlink != 0:
			err = fmt.Errorf("the zip's entry %q is a symbolic link; zip the file that it points to", name)
		case f.Method != zip.Store && f.Method != zip.Deflate && f.Method != methodBzip2:
			err = fmt.Errorf("the zip's entry %q has compression method %d; use stored or deflated", name, f.Method)
		case byName[name] != nil || f.Name == metadataEntry:
			err = fmt.Errorf("the zip has two entries named %q", name)
		}
		if err != nil {
			return nil, invalid(err)
		}
		byName[name] = &Entry{Name: name, Size: int64(f.UncompressedSize64), file: f}
		archive.Entries = append(archive.Entries, byName[name])
	}
	if metadata != nil {
		if err := archive.readMetadata(metadata, byName); err != nil {
			return nil, invalid(fmt.Errorf("the zip's %s: %w", metadataEntry, err))
		}
	}
	return archive, nil
}

func readDirectory(file io.ReaderAt, size int64, left survey, limits Limits) ([]*zip.File, error) {
	// Package zip may find another directory in a malformed zip than the survey did.
	withinSurvey := func(header *zip.FileHeader) error {
		left.entries--
		if left.bytes -= int64(headerSize + len(header.Name) + len(header.Extra) + len(header.Comment)); left.entries < 0 || left.bytes < 0 {
			return errNotAsSaid
		}
		return nil
	}
	reader, err := zip.NewReaderWithOptions(file, size, zip.ReaderOptions{NameDecoder: withinSurvey})
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return nil, incomplete(err)
	}
	reader.RegisterDecompressor(methodBzip2, func(r io.Reader) io.ReadCloser { return io.NopCloser(bzip2.NewReader(r)) })
	// The sizes can be trusted this far: an entry fails as soon as it outgrows its own.
	var total float64
	for _, f := range reader.File {
		total += float64(f.UncompressedSize64)
	}
	if total > float64(limits.GraceBytes) && total > float64(size)*float64(limits.Expansion) {
		return nil, fmt.Errorf("the zip expands to %.0f bytes; past %d, the limit is %d times its size", total, limits.GraceBytes, limits.Expansion)
	}
	return reader.File, nil
}

// elementName undoes entryName. With exact, the zip came from a repository.
func elementName(f *zip.File, exact bool) string {
	name := decodedName(f, exact)
	if escaped, found := strings.CutPrefix(name, escapedFolder); found && exact {
		if original, err := url.QueryUnescape(escaped); err == nil {
			return original
		}
	}
	return name
}

func decodedName(f *zip.File, exact bool) string {
	name := f.Name
	if unicodeName, found := unicodePath(f); found {
		name = unicodeName
	} else if !utf8.ValidString(name) {
		// Every byte has a character in this code page, which is the format's default.
		name, _ = charmap.CodePage437.NewDecoder().String(name)
	}
	if exact {
		return name
	}
	if f.CreatorVersion>>8 != madeOnUnix {
		name = strings.ReplaceAll(name, `\`, "/")
	}
	if rest, found := strings.CutPrefix(name, "./"); found && rest != "" {
		return rest
	}
	return name
}

// unicodePath returns the UTF-8 name that some tools add beside one in a local code page.
func unicodePath(f *zip.File) (string, bool) {
	for extra := f.Extra; len(extra) >= 4; {
		tag, size := binary.LittleEndian.Uint16(extra), int(binary.LittleEndian.Uint16(extra[2:]))
		if extra = extra[4:]; size > len(extra) {
			break
		}
		if tag == extraUnicodePath && size > 5 && binary.LittleEndian.Uint32(extra[1:]) == crc32.ChecksumIEEE([]byte(f.Name)) {
			return string(extra[5:size]), true
		}
		extra = extra[size:]
	}
	return "", false
}

// Open reads the entry's bytes, and fails unless they have the size and CRC that the directory gives.
func (e *Entry) Open() (io.ReadCloser, error) {
	body, err := e.file.Open()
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
	if err != nil && !errors.Is(err, io.EOF) {
		err = r.entry.broken(err)
	}
	return n, err
}
