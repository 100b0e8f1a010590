package backup

import (
	"bufio"
	"context"
	"io"

	"github.com/dorepo/dorepo/repo/spool"
)

const bufferBytes = 64 << 10

// spools holds what one run sets aside, by name. A failure to write shows at reread.
type spools map[string]*spool.Spool

func newSpools(dir string, names ...string) spools {
	all := spools{}
	for _, name := range names {
		all[name] = &spool.Spool{Dir: dir}
	}
	return all
}

func (all spools) close() {
	for _, s := range all {
		s.Close()
	}
}

func (all spools) add(name, line string) { _, _ = io.WriteString(all[name], line) }

func (all spools) reread(name string) (*bufio.Reader, error) {
	return bufio.NewReaderSize(all[name].Reader(), bufferBytes), all[name].Err()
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
