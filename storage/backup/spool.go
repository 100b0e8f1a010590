package backup

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
)

const bufferBytes = 64 << 10

// spool is a temporary file that is written once and then read. A failure to write shows at rewind.
type spool struct {
	*bufio.Writer
	file *os.File
}

// spools holds the temporary files of one run, by name.
type spools map[string]*spool

func newSpools(dir string, names ...string) (spools, error) {
	all := spools{}
	for _, name := range names {
		file, err := os.CreateTemp(dir, ".dorepo-spool-")
		if err != nil {
			all.close()
			return nil, fmt.Errorf("making a temporary file: %w", err)
		}
		// Where an open file can be removed, not even a crash leaves it behind.
		_ = os.Remove(file.Name())
		all[name] = &spool{bufio.NewWriterSize(file, bufferBytes), file}
	}
	return all, nil
}

func (all spools) close() {
	for _, s := range all {
		s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}

func (s *spool) add(line string) { _, _ = s.WriteString(line) }

// rewind returns all that was written, and its size.
func (s *spool) rewind() (*bufio.Reader, int64, error) {
	if err := s.Flush(); err != nil {
		return nil, 0, fmt.Errorf("writing a temporary file: %w", err)
	}
	size, err := s.file.Seek(0, io.SeekCurrent)
	return bufio.NewReaderSize(io.NewSectionReader(s.file, 0, size), bufferBytes), size, err
}

// contextReader stops a long copy when ctx ends.
type contextReader struct {
	ctx  context.Context
	body io.Reader
}

func (c contextReader) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.body.Read(p)
}

func withProgress(body io.Reader, progress io.Writer) io.Reader {
	if progress == nil {
		return body
	}
	return io.TeeReader(body, progress)
}
