package basiczip

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"slices"
	"time"
)

var (
	errNoEnd     = errors.New("it does not end in a directory")
	errNotAsSaid = errors.New("its directory is not as its end says")
)

// directory is where the list of a zip's entries lies.
type directory struct {
	file io.ReaderAt
	size int64 // of the file
	// start is where the list is, and base where the zip is, since something may precede it.
	start, base int64
	// stated is the count at the zip's end, which old tools let wrap around.
	stated uint64
}

// headers reads the directory, in constant memory.
func (d *directory) headers() iter.Seq2[*header, error] {
	return func(yield func(*header, error) bool) {
		list := bufio.NewReader(io.NewSectionReader(d.file, d.start, d.size-d.start))
		var record []byte
		for count := uint64(0); ; count++ {
			fixed, err := list.Peek(headerSize)
			if err != nil && err != io.EOF {
				yield(nil, err)
				return
			} else if err != nil || !bytes.HasPrefix(fixed, []byte(headerSignature)) {
				if uint16(count) != uint16(d.stated) {
					yield(nil, incomplete(errNotAsSaid))
				}
				return
			}
			length := headerSize + int(le.Uint16(fixed[28:])) + int(le.Uint16(fixed[30:])) + int(le.Uint16(fixed[32:]))
			record = slices.Grow(record[:0], length)[:length]
			if _, err := io.ReadFull(list, record); err != nil {
				yield(nil, incomplete(err))
				return
			}
			if !yield(parseHeader(record), nil) {
				return
			}
		}
	}
}

func parseHeader(record []byte) *header {
	nameEnd := headerSize + int(le.Uint16(record[28:]))
	h := &header{
		madeOn: record[5], flags: le.Uint16(record[8:]), method: le.Uint16(record[10:]), crc: le.Uint32(record[16:]),
		packed: uint64(le.Uint32(record[20:])), size: uint64(le.Uint32(record[24:])),
		mode: le.Uint16(record[40:]), offset: uint64(le.Uint32(record[42:])), name: string(record[headerSize:nameEnd]),
	}
	dos := fromDOSTime(le.Uint32(record[12:]))
	var unix, windows time.Time
	for extra := record[nameEnd:][:le.Uint16(record[30:])]; len(extra) >= 4; {
		tag, size := le.Uint16(extra), int(le.Uint16(extra[2:]))
		if size > len(extra)-4 {
			break
		}
		field := extra[4:][:size]
		switch extra = extra[4+size:]; {
		case tag == extraZip64:
			for _, number := range []*uint64{&h.size, &h.packed, &h.offset} {
				if *number == max32 && len(field) >= 8 {
					*number, field = le.Uint64(field), field[8:]
				}
			}
		case tag == extraUnicodePath && size > 5 && le.Uint32(field[1:]) == crc32.ChecksumIEEE([]byte(h.name)):
			h.unicodeName = string(field[5:])
		case tag == extraTime && size >= 5 && field[0]&1 != 0:
			unix = fromUnixTime(le.Uint32(field[1:]), dos)
		case (tag == extraUnix || tag == extraOldUnix) && size >= 8:
			unix = fromUnixTime(le.Uint32(field[4:]), dos)
		case tag == extraNTFS && size >= 32 && le.Uint16(field[4:]) == 1:
			windows = fromWindowsTime(le.Uint64(field[8:]))
		}
	}
	// Tools write zeros or ones for a time that they do not know.
	if windows.Year() <= 1601 || windows.Year() > 9999 {
		windows = time.Time{}
	}
	h.modified = cmp.Or(windows, unix, dos)
	return h
}

func findDirectory(file io.ReaderAt, size int64) (*directory, error) {
	tail := make([]byte, min(size, locatorSize+endSize+max16))
	if len(tail) < endSize {
		return nil, errNoEnd
	}
	if err := readAt(file, tail, size-int64(len(tail))); err != nil {
		return nil, err
	}
	at := bytes.LastIndex(tail[:len(tail)-endSize+len(endSignature)], []byte(endSignature))
	if at < 0 {
		return nil, errNoEnd
	}
	end := uint64(size) - uint64(len(tail)-at)
	entries, length, offset := uint64(le.Uint16(tail[at+10:])), uint64(le.Uint32(tail[at+12:])), uint64(le.Uint32(tail[at+16:]))

	overflowed := entries == max16 || length == max32 || offset == max32
	if locator := tail[max(at-locatorSize, 0):at]; overflowed && len(locator) == locatorSize && bytes.HasPrefix(locator, []byte(locatorSignature)) {
		var end64 [end64Size]byte
		if end = le.Uint64(locator[8:]); end > uint64(size) {
			return nil, errNotAsSaid
		}
		if err := readAt(file, end64[:], int64(end)); err != nil {
			return nil, err
		}
		entries, length, offset = le.Uint64(end64[32:]), le.Uint64(end64[40:]), le.Uint64(end64[48:])
	}
	if length > end {
		return nil, errNotAsSaid
	}
	start := end - length
	// The offset is wrong if something precedes the zip, and the length if something follows the directory.
	var signature [len(headerSignature)]byte
	if offset < start && readAt(file, signature[:], int64(offset)) == nil && string(signature[:]) == headerSignature {
		start = offset
	}
	return &directory{file: file, size: size, start: int64(start), base: int64(start - offset), stated: entries}, nil
}

func readAt(file io.ReaderAt, p []byte, offset int64) error {
	_, err := io.ReadFull(io.NewSectionReader(file, offset, int64(len(p))), p)
	return err
}

func incomplete(err error) error { return fmt.Errorf("the input is not a complete zip: %w", err) }
