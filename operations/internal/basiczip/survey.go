package basiczip

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/dorepo/dorepo/repo"
)

// The records at the end of a zip: how each starts, and the size of its fixed part.
const (
	headerSignature, headerSize   = "PK\x01\x02", 46
	endSignature, endSize         = "PK\x05\x06", 22
	locatorSignature, locatorSize = "PK\x06\x07", 20
	end64Size                     = 56
	maxCommentSize                = 1<<16 - 1
)

// What an import holds until its commit has ended, as far as a directory can tell.
const (
	entryMemory = 1 << 10
	// The bytes of small entries wait in memory, but only so many.
	smallEntryBytes, maxWaitingBytes = 64 << 10, 32 << 20
	// metadataGrowth is how much more room an attribute may take than its text.
	metadataGrowth = 8
)

var (
	le           = binary.LittleEndian
	errNoEnd     = errors.New("it does not end in a directory")
	errNotAsSaid = errors.New("its directory is not where its end says")
)

// survey is the extent of a zip's directory. Package zip can only tell that by
// taking the whole directory into memory.
type survey struct {
	entries                     int
	bytes, waiting, description int64
}

func (s *survey) memory() int64 {
	return int64(s.entries)*entryMemory + 2*s.bytes + min(s.waiting, maxWaitingBytes) + min(metadataGrowth*s.description, maxAttributeBytes)
}

// takeSurvey walks the directory in constant memory, since the count at its end may have wrapped around.
func takeSurvey(file io.ReaderAt, size int64, maxEntries int) (s survey, err error) {
	tooMany := fmt.Errorf("the zip's directory is past the limit of %d entries", maxEntries)
	start, stated, err := findDirectory(file, size)
	if err != nil {
		return s, incomplete(err)
	} else if stated > uint64(maxEntries) {
		return s, tooMany
	}
	for directory := bufio.NewReader(io.NewSectionReader(file, start, size-start)); ; {
		header, err := directory.Peek(headerSize + len(metadataEntry))
		if err != nil && !errors.Is(err, io.EOF) {
			return s, err
		} else if len(header) < headerSize || !bytes.HasPrefix(header, []byte(headerSignature)) {
			return s, nil
		}
		unpacked, nameSize := int64(le.Uint32(header[24:])), int(le.Uint16(header[28:]))
		length := headerSize + nameSize + int(le.Uint16(header[30:])) + int(le.Uint16(header[32:]))
		switch nameStart := string(header[headerSize:min(len(header), headerSize+nameSize)]); {
		case nameStart == metadataEntry:
			s.description += unpacked
		case unpacked <= smallEntryBytes || repo.IsInternal(nameStart):
			s.waiting += unpacked
		}
		if s.entries, s.bytes = s.entries+1, s.bytes+int64(length); s.entries > maxEntries {
			return s, tooMany
		} else if limit := 1<<20 + 512*int64(maxEntries); s.bytes > limit {
			return s, fmt.Errorf("the zip's directory is past the limit of %d bytes", limit)
		}
		if _, err := directory.Discard(length); err != nil {
			return s, incomplete(err)
		}
	}
}

// findDirectory returns where a zip's directory starts, and how many entries its end says that it has.
func findDirectory(file io.ReaderAt, size int64) (start int64, entries uint64, err error) {
	tail := make([]byte, min(size, locatorSize+endSize+maxCommentSize))
	if len(tail) < endSize {
		return 0, 0, errNoEnd
	}
	if err := readAt(file, tail, size-int64(len(tail))); err != nil {
		return 0, 0, err
	}
	at := bytes.LastIndex(tail[:len(tail)-endSize+len(endSignature)], []byte(endSignature))
	if at < 0 {
		return 0, 0, errNoEnd
	}
	end := uint64(size) - uint64(len(tail)-at)
	entries, length, offset := uint64(le.Uint16(tail[at+10:])), uint64(le.Uint32(tail[at+12:])), uint64(le.Uint32(tail[at+16:]))

	overflowed := entries == 1<<16-1 || length == 1<<32-1 || offset == 1<<32-1
	if locator := tail[max(at-locatorSize, 0):at]; overflowed && len(locator) == locatorSize && bytes.HasPrefix(locator, []byte(locatorSignature)) {
		var end64 [end64Size]byte
		if end = le.Uint64(locator[8:]); end > uint64(size) {
			return 0, 0, errNotAsSaid
		}
		if err := readAt(file, end64[:], int64(end)); err != nil {
			return 0, 0, err
		}
		entries, length, offset = le.Uint64(end64[32:]), le.Uint64(end64[40:]), le.Uint64(end64[48:])
	}
	if length > end {
		return 0, 0, errNotAsSaid
	}
	// The offset is wrong if something precedes the zip, and the length if something follows the directory.
	var signature [len(headerSignature)]byte
	if offset < end-length && readAt(file, signature[:], int64(offset)) == nil && string(signature[:]) == headerSignature {
		return int64(offset), entries, nil
	}
	return int64(end - length), entries, nil
}

func readAt(file io.ReaderAt, p []byte, offset int64) error {
	_, err := io.ReadFull(io.NewSectionReader(file, offset, int64(len(p))), p)
	return err
}

func incomplete(err error) error { return fmt.Errorf("the input is not a complete zip: %w", err) }
