package basiczip

import (
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"sync"

	"github.com/klauspost/compress/flate"
)

// unreadMethods names the ways of compressing that people meet, and this package does not read.
var unreadMethods = map[uint16]string{
	9: "Deflate64, which Windows chooses for large folders", 14: "LZMA", 93: "Zstandard", 95: "XZ", 98: "PPMd",
}

// checkReadable refuses an entry whose bytes cannot become an element.
func (h *header) checkReadable(name string) error {
	switch {
	case h.flags&flagEncrypted != 0:
		return fmt.Errorf("the zip's entry %q is encrypted", name)
	case (h.madeOn == madeOnUnix || h.madeOn == madeOnMacOS) && h.mode&modeType == modeLink:
		return fmt.Errorf("the zip's entry %q is a symbolic link; zip the file that it points to", name)
	case h.method == methodStore || h.method == methodDeflate || h.method == methodBzip2:
		return nil
	}
	method := fmt.Sprint("compression method ", h.method)
	if known, ok := unreadMethods[h.method]; ok {
		method += " (" + known + ")"
	}
	return fmt.Errorf("the zip's entry %q has %s; unpack the zip and deposit the folder with dorepo put, or zip it again with Deflate, as 7-Zip and zip do", name, method)
}

var inflaters = sync.Pool{New: func() any { return flate.NewReader(nil) }}

// body reads an entry's bytes, and fails unless they have the size and CRC that the directory gives.
type body struct {
	header   *header
	unpacked io.Reader
	size     uint64
	crc      uint32
}

func (d *directory) open(h *header) (*body, error) {
	var local [localSize]byte
	at := d.base + int64(h.offset)
	if at < 0 || at > d.size || h.packed > uint64(d.size) {
		return nil, errors.New("it lies outside the zip")
	}
	if err := readAt(d.file, local[:], at); err != nil {
		return nil, err
	} else if !bytes.HasPrefix(local[:], []byte(localSignature)) {
		return nil, errors.New("it is not where the directory says")
	}
	at += localSize + int64(le.Uint16(local[26:])) + int64(le.Uint16(local[28:]))
	b := &body{header: h, unpacked: io.NewSectionReader(d.file, at, int64(h.packed))}
	switch h.method {
	case methodBzip2:
		b.unpacked = bzip2.NewReader(b.unpacked)
	case methodDeflate:
		inflater := inflaters.Get().(io.Reader)
		if err := inflater.(flate.Resetter).Reset(b.unpacked, nil); err != nil {
			return nil, err
		}
		b.unpacked = inflater
	}
	return b, nil
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.unpacked.Read(p)
	b.size, b.crc = b.size+uint64(n), crc32.Update(b.crc, crc32.IEEETable, p[:n])
	switch h := b.header; {
	case b.size > h.size || err == io.EOF && b.size < h.size:
		return 0, fmt.Errorf("it does not have the %d bytes that the directory says", h.size)
	case err == io.EOF && b.crc != h.crc && (h.crc != 0 || h.flags&flagDescriptor != 0): // some tools give no CRC
		return 0, errors.New("it fails its CRC")
	}
	return n, err
}

func (b *body) Close() error {
	if b.header.method == methodDeflate && b.unpacked != nil {
		inflaters.Put(b.unpacked)
	}
	b.unpacked = nil
	return nil
}
