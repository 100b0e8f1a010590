// Package logging makes the server's logger.
package logging

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/term"
)

// New returns a logger that writes to file, and a flush to call before exiting.
func New(file *os.File, format, level string) (log zerolog.Logger, flush func(), err error) {
	threshold, err := zerolog.ParseLevel(level)
	if err != nil {
		return log, nil, fmt.Errorf("--log-level %q is not one of debug, info, warn and error", level)
	}
	zerolog.TimeFieldFormat = "2006-01-02T15:04:05.000Z07:00"
	terminal := term.IsTerminal(int(file.Fd()))
	lines := &batcher{out: file}
	var out io.Writer = lines
	switch {
	case format == "text" || format == "auto" && terminal:
		out = zerolog.ConsoleWriter{Out: file, NoColor: !terminal, TimeFormat: time.TimeOnly}
	case format != "json" && format != "auto":
		return log, nil, fmt.Errorf("--log-format %q is not one of auto, json and text", format)
	}
	return zerolog.New(out).Level(threshold).With().Timestamp().Logger(), lines.flush, nil
}

const (
	batchBytes = 32 << 10
	batchTime  = 5 * time.Millisecond
)

// batcher writes whole lines, many at a time: a system call for each would cost
// a small operation a tenth of its time. Warnings and errors do not wait.
type batcher struct {
	out     io.Writer
	mu      sync.Mutex
	pending []byte
}

func (b *batcher) Write(line []byte) (int, error) { return b.WriteLevel(zerolog.NoLevel, line) }

func (b *batcher) WriteLevel(level zerolog.Level, line []byte) (int, error) {
	b.mu.Lock()
	first := len(b.pending) == 0
	b.pending = append(b.pending, line...)
	due := level > zerolog.InfoLevel || len(b.pending) >= batchBytes
	b.mu.Unlock()
	if due {
		b.flush()
	} else if first {
		time.AfterFunc(batchTime, b.flush)
	}
	return len(line), nil
}

func (b *batcher) flush() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.pending) > 0 {
		_, _ = b.out.Write(b.pending) // there is nowhere to report that the log failed
		b.pending = b.pending[:0]
	}
}
