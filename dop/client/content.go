package client

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
)

// Content is the bytes of an element that is to be stored.
type Content interface {
	// Size returns the number of bytes, or -1 for a stream, which is opened once, at its start.
	Size() int64
	// Open reads from offset on, and may be called from several goroutines. If
	// the content has changed, Open or Close must fail: what was read is then not used.
	Open(offset int64) (io.ReadCloser, error)
}

// Bytes is content in memory.
func Bytes(data []byte) Content { return bytesContent(data) }

type bytesContent []byte

func (b bytesContent) Size() int64 { return int64(len(b)) }

func (b bytesContent) Open(offset int64) (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(b[offset:])), nil
}

// Stream is content that can be read only once, and so is neither staged nor resumed.
func Stream(r io.Reader) Content { return streamContent{r} }

type streamContent struct{ io.Reader }

func (streamContent) Size() int64 { return -1 }

func (s streamContent) Open(int64) (io.ReadCloser, error) { return io.NopCloser(s.Reader), nil }

// File is the content of the regular file at path, as os.Stat described it in
// info. Reading fails if the file has changed since.
func File(path string, info fs.FileInfo) Content { return &fileContent{path, stateOf(info)} }

type fileContent struct {
	path  string
	state fileState
}

// fileState tells one state of a file from another.
type fileState struct{ size, modified, changed int64 }

func stateOf(info fs.FileInfo) fileState {
	return fileState{info.Size(), info.ModTime().UnixNano(), changeTime(info)}
}

func (f *fileContent) Size() int64 { return f.state.size }

func (f *fileContent) Open(offset int64) (io.ReadCloser, error) {
	file, err := os.Open(f.path)
	if err != nil {
		return nil, err
	}
	if _, err := file.Seek(offset, io.SeekStart); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &fileReader{file, f}, nil
}

type fileReader struct {
	file    *os.File
	content *fileContent
}

func (r *fileReader) Read(p []byte) (int, error) { return r.file.Read(p) }

func (r *fileReader) Close() error {
	info, err := r.file.Stat()
	if err == nil && stateOf(info) != r.content.state {
		err = fmt.Errorf("%s changed while it was being read", r.content.path)
	}
	return cmp.Or(err, r.file.Close())
}

const copyBuffer = 128 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copyBuffer]byte) }}

// copyContent copies size bytes of a part from offset on, or all of a stream. It
// fails unless they were all there, and unchanged.
func copyContent(w io.Writer, part *Part, offset, size int64) error {
	reader, err := part.Content.Open(offset)
	if err != nil {
		return err
	}
	buffer := copyBuffers.Get().(*[copyBuffer]byte)
	defer copyBuffers.Put(buffer)
	var limited io.Reader = struct{ io.Reader }{reader} // hides any WriteTo, which would choose its own sizes
	if size >= 0 {
		limited = io.LimitReader(reader, size)
	}
	n, err := io.CopyBuffer(struct{ io.Writer }{w}, limited, buffer[:])
	if err = cmp.Or(err, reader.Close()); err == nil && n < size {
		err = fmt.Errorf("the content of %q ended after %d of its %d bytes", part.Element, offset+n, part.Content.Size())
	}
	return err
}
