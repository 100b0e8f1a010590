package operations

import (
	"bytes"
	"fmt"
	"io"
	"os"

	"github.com/dorepo/dorepo/repo"
)

const spoolMemoryBytes = 64 << 10

// spool keeps a stream for rereading: in memory while it is small, then in a temporary file.
type spool struct {
	dir    string
	size   int64
	memory []byte
	file   *os.File
}

func (s *spool) Write(p []byte) (int, error) {
	if s.file == nil && len(s.memory)+len(p) <= spoolMemoryBytes {
		s.memory = append(s.memory, p...)
	} else if err := s.writeFile(p); err != nil {
		return 0, fmt.Errorf("%w: %w", repo.ErrStorage, err)
	}
	s.size += int64(len(p))
	return len(p), nil
}

func (s *spool) writeFile(p []byte) (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "dorepo-spool-"); err != nil {
			return err
		}
		// Where the system allows it, a crash then leaves nothing behind.
		_ = os.Remove(s.file.Name())
		p, s.memory = append(s.memory, p...), nil
	}
	_, err = s.file.Write(p)
	return err
}

func (s *spool) reader() *io.SectionReader {
	if s.file != nil {
		return io.NewSectionReader(s.file, 0, s.size)
	}
	return io.NewSectionReader(bytes.NewReader(s.memory), 0, s.size)
}

func (s *spool) close() {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}
