package basiczip

import (
	"bufio"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/flate"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/spool"
)

// The versions of the format that an entry needs.
const versionDeflate, versionZip64 = 20, 45

var deflaters = sync.Pool{New: func() any {
	deflater, _ := flate.NewWriter(nil, flate.DefaultCompression) // fails only for an unknown level
	return deflater
}}

// packer writes the records of a zip. Each entry is a begin, any Writes, and an end.
type packer struct {
	out       counter
	deflater  *flate.Writer
	buffer    []byte
	entry     header
	dataStart uint64
	directory spool.Spool
	entries   uint64
}

// counter keeps its first failure, as its bufio.Writer does.
type counter struct {
	to      *bufio.Writer
	written uint64
}

func (c *counter) Write(p []byte) (int, error) {
	c.written += uint64(len(p))
	return c.to.Write(p)
}

func newPacker(out io.Writer, tempDir string) *packer {
	return &packer{
		out: counter{to: bufio.NewWriter(out)}, deflater: deflaters.Get().(*flate.Writer),
		buffer: make([]byte, 32<<10), directory: spool.Spool{Dir: tempDir},
	}
}

func (p *packer) close() {
	p.deflater.Reset(nil)
	deflaters.Put(p.deflater)
	p.directory.Close()
}

// begin starts a folder if the name ends in a slash. A file is always deflated:
// Java's streaming reader cannot find the end of a stored one.
func (p *packer) begin(name string, modified time.Time) {
	p.entry = header{name: name, modified: modified, offset: p.out.written, flags: flagUTF8, mode: modeFolder | 0o755}
	if !strings.HasSuffix(name, "/") {
		p.entry.flags, p.entry.method, p.entry.mode = flagUTF8|flagDescriptor, methodDeflate, modeFile|0o644
		p.deflater.Reset(&p.out)
	}
	extra := p.entry.timeField()
	record := p.entry.appendShared([]byte(localSignature), versionDeflate, extra)
	_, _ = p.out.Write(append(append(record, name...), extra...)) // a failure shows in the next write too
	p.dataStart = p.out.written
}

func (p *packer) Write(data []byte) (int, error) {
	p.entry.size, p.entry.crc = p.entry.size+uint64(len(data)), crc32.Update(p.entry.crc, crc32.IEEETable, data)
	return p.deflater.Write(data)
}

func (p *packer) end() error {
	h := &p.entry
	if h.method == methodDeflate {
		if err := p.deflater.Close(); err != nil {
			return err
		}
		h.packed = p.out.written - p.dataStart
		if _, err := p.out.Write(h.descriptor()); err != nil {
			return err
		}
	}
	p.entries++
	if _, err := p.directory.Write(h.record()); err != nil {
		return fmt.Errorf("%w: %w", repo.ErrStorage, err)
	}
	return nil
}

// finish writes the directory, and the records that lead to it.
func (p *packer) finish() error {
	start, length := p.out.written, uint64(p.directory.Size())
	if _, err := io.CopyBuffer(&p.out, p.directory.Reader(), p.buffer); err != nil {
		return err
	}
	var end []byte
	if p.entries >= max16 || length >= max32 || start >= max32 {
		end = le.AppendUint64([]byte(end64Signature), end64Size-12)
		end = le.AppendUint16(le.AppendUint16(end, versionZip64), versionZip64)
		for _, number := range []uint64{0, p.entries, p.entries, length, start} { // the 0 is two numbers of disks
			end = le.AppendUint64(end, number)
		}
		end = le.AppendUint32(append(end, locatorSignature...), 0)
		end = le.AppendUint32(le.AppendUint64(end, start+length), 1)
	}
	entries := uint16(min(p.entries, max16))
	end = le.AppendUint32(append(end, endSignature...), 0)
	end = le.AppendUint16(le.AppendUint16(end, entries), entries)
	end = le.AppendUint16(append32(append32(end, length), start), 0)
	if _, err := p.out.Write(end); err != nil {
		return err
	}
	return p.out.to.Flush()
}

func append32(record []byte, number uint64) []byte {
	return le.AppendUint32(record, uint32(min(number, max32)))
}

// timeField gives the time to the second and without a zone's doubt, if it fits.
func (h *header) timeField() []byte {
	seconds := h.modified.Unix()
	if seconds < math.MinInt32 || seconds > max32 {
		return nil
	}
	return le.AppendUint32(append(le.AppendUint16(le.AppendUint16(nil, extraTime), 5), 1), uint32(seconds))
}

// appendShared appends the fields that an entry has both before its bytes and in the directory.
func (h *header) appendShared(record []byte, version uint16, extra []byte) []byte {
	record = le.AppendUint16(le.AppendUint16(le.AppendUint16(record, version), h.flags), h.method)
	record = le.AppendUint32(le.AppendUint32(record, toDOSTime(h.modified)), h.crc)
	record = append32(append32(record, h.packed), h.size)
	return le.AppendUint16(le.AppendUint16(record, uint16(len(h.name))), uint16(len(extra)))
}

// descriptor follows the bytes of a file, and says what was unknown before them.
func (h *header) descriptor() []byte {
	record := le.AppendUint32([]byte(descriptorSignature), h.crc)
	if h.packed > max32 || h.size > max32 {
		return le.AppendUint64(le.AppendUint64(record, h.packed), h.size)
	}
	return append32(append32(record, h.packed), h.size)
}

// record is the entry as the directory has it.
func (h *header) record() []byte {
	var large []byte
	for _, number := range []uint64{h.size, h.packed, h.offset} {
		if number >= max32 {
			large = le.AppendUint64(large, number)
		}
	}
	extra, version := h.timeField(), uint16(versionDeflate)
	if large != nil {
		extra, version = append(le.AppendUint16(le.AppendUint16(extra, extraZip64), uint16(len(large))), large...), versionZip64
	}
	record := h.appendShared(le.AppendUint16([]byte(headerSignature), madeOnUnix<<8|version), version, extra)
	record = le.AppendUint64(record, 0) // no comment, the first disk, and no attributes but the mode
	record = append32(le.AppendUint16(record, h.mode), h.offset)
	return append(append(record, h.name...), extra...)
}
