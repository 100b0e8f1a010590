package files

import (
	"cmp"
	"errors"
	"io"
	"os"
	"sync"
)

const (
	// copyBytes is held by every upload, for as long as its sender takes.
	copyBytes = 64 << 10
	// syncBytes is how much is written before the disk is set to work on it.
	syncBytes = 8 << 20
)

var copyBuffers = sync.Pool{New: func() any { return new([copyBytes]byte) }}

// writeDurably copies r to file and syncs it. Long files are also synced on the
// way, so that the disk works while the rest is still arriving.
func writeDurably(file *os.File, r io.Reader) error {
	buffer := copyBuffers.Get().(*[copyBytes]byte)
	defer copyBuffers.Put(buffer)
	w := &syncingWriter{file: file, idle: make(chan error, 1)}
	w.idle <- nil
	_, err := io.CopyBuffer(w, r, buffer[:])
	// A failed sync is reported once only, so that of the background must not be lost.
	if err = cmp.Or(err, <-w.idle); err != nil {
		return err
	}
	return file.Sync()
}

type syncingWriter struct {
	file     *os.File
	unsynced int
	idle     chan error // holds the result of the syncs so far, unless one is running
}

func (w *syncingWriter) Write(p []byte) (int, error) {
	n, err := w.file.Write(p)
	if w.unsynced += n; w.unsynced >= syncBytes {
		select {
		case earlier := <-w.idle:
			w.unsynced = 0
			go func() { w.idle <- errors.Join(earlier, w.file.Sync()) }()
		default:
		}
	}
	return n, err
}
