// Package spool keeps a stream for rereading: in memory while it is small, then in a temporary file.
package spool

import (
	"fmt"
	"io"
	"os"
)

const memoryBytes = 64 << 10

// Spool is a stream that is being kept. Its zero value is ready to use.
// Any number of its readers may run at once, but none during a Write.
type Spool struct {
	// Dir is where the file is made; "" is the system's folder for them.
	Dir string

	file  *os.File
	filed int64  // how many bytes are in file
	tail  []byte // those that follow, so small writes are cheap
	err   error
}

// Write adds to the stream. After a failure it adds nothing, and what came before can still be read.
func (s *Spool) Write(p []byte) (int, error) {
	if s.err != nil {
		return 0, s.err
	}
	if len(s.tail)+len(p) <= memoryBytes {
		s.tail = append(s.tail, p...)
	} else if err := s.spill(p); err != nil {
		s.err = fmt.Errorf("writing a temporary file: %w", err)
		return 0, s.err
	}
	return len(p), nil
}

func (s *Spool) spill(p []byte) (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.Dir, ".dorepo-spool-"); err != nil {
			return err
		}
		// Where the system allows it, a crash then leaves nothing behind.
		_ = os.Remove(s.file.Name())
	}
	for _, part := range [...][]byte{s.tail, p} {
		if _, err := s.file.Write(part); err != nil {
			return err
		}
	}
	s.filed, s.tail = s.Size()+int64(len(p)), s.tail[:0]
	return nil
}

// Err returns the failure of a Write, if there was one.
func (s *Spool) Err() error { return s.err }

// Size returns how many bytes are kept.
func (s *Spool) Size() int64 { return s.filed + int64(len(s.tail)) }

// Reader returns a new reader of all that has been written so far.
func (s *Spool) Reader() *io.SectionReader { return io.NewSectionReader(kept{s}, 0, s.Size()) }

// kept is read only through a SectionReader, which stays within its size.
type kept struct{ *Spool }

func (k kept) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < k.filed {
		if n, err = k.file.ReadAt(p[:min(int64(len(p)), k.filed-offset)], offset); err != nil {
			return n, err
		}
	}
	return n + copy(p[n:], k.tail[max(offset-k.filed, 0):]), nil
}

// Close removes the file.
func (s *Spool) Close() {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}
