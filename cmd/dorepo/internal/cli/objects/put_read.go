package objects

import (
	"cmp"
	"context"
	"io"
	"os"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
)

// streamSource is the content of standard input or a pipe. Reading it gives its source a Size.
type streamSource struct {
	ctx    context.Context
	source *source
	io.ReadCloser
}

func (s *streamSource) Size() int64 { return -1 }

func (s *streamSource) Open(int64) (io.ReadCloser, error) {
	if s.source.path == standardStream {
		s.ReadCloser = command.Interruptible(s.ctx, os.Stdin)
		return s, nil
	}
	file, err := os.Open(s.source.path)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(s.ctx, func() { file.Close() })
	s.ReadCloser = file
	return s, nil
}

func (s *streamSource) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	s.source.Size += int64(n)
	return n, err
}

// open returns all the bytes. They end in an error, not io.EOF, if the file has changed.
func (s *source) open() (io.ReadCloser, error) {
	content, err := s.content.Open(0)
	if err != nil {
		return nil, err
	}
	return closedAtEnd{content}, nil
}

type closedAtEnd struct{ io.ReadCloser }

func (r closedAtEnd) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if err == io.EOF {
		err = cmp.Or(r.Close(), err)
	}
	return n, err
}
