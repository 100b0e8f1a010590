package terminal

import (
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
)

const (
	progressDelay    = 500 * time.Millisecond
	progressInterval = 100 * time.Millisecond
)

// TransferBar counts the bytes written to it. Once a transfer has lasted a
// while, it shows them as a bar, if standard error is a terminal.
type TransferBar struct {
	Bytes atomic.Int64
	stop  chan struct{}
	shown sync.WaitGroup
}

// StartTransferBar starts a bar, which must be finished. A negative total is unknown.
func StartTransferBar(label string, total int64) *TransferBar {
	b := &TransferBar{stop: make(chan struct{})}
	if Is(os.Stderr) && os.Getenv("TERM") != "dumb" {
		b.shown.Go(func() { b.show(label, total) })
	}
	return b
}

func (b *TransferBar) Write(p []byte) (int, error) {
	b.Bytes.Add(int64(len(p)))
	return len(p), nil
}

// Finish takes the bar off the screen.
func (b *TransferBar) Finish() {
	close(b.stop)
	b.shown.Wait()
}

func (b *TransferBar) show(label string, total int64) {
	if total <= 0 {
		total = -1
	}
	bar := progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(label),
		progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(14), progressbar.OptionSpinnerType(14), progressbar.OptionSetSpinnerChangeInterval(0),
	)
	for wait := progressDelay; ; wait = progressInterval {
		select {
		case <-b.stop:
			if wait != progressDelay {
				_ = bar.Clear() // a broken terminal must not fail the transfer
			}
			return
		case <-time.After(wait):
		}
		done := b.Bytes.Load()
		if total > 0 {
			done = min(done, total-1) // the server has yet to confirm
		}
		_ = bar.Set64(done)
	}
}
