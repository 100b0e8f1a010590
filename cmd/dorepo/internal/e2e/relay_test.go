package e2e

import (
	"bytes"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
)

// relay stands between the commands and a server, to count, change and cut what passes. Its commands do not encrypt.
type relay struct {
	// testServer has a data folder that leads to the relay.
	*testServer
	sent, received atomic.Int64
	filter         atomic.Pointer[filter]
}

// filter may change data in place, and cuts the connection by returning false.
type filter func(toServer bool, data []byte) bool

// startBehindRelay starts a server, and a relay to it.
func startBehindRelay(t *testing.T, flags ...string) (*testServer, *relay) {
	s := startServer(t, append(flags, "--allow-clear-callers")...)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	info, folder := *s.info, datadir.Folder(t.TempDir())
	server := info.DOP.String()
	info.DOP = listener.Addr().(*net.TCPAddr).AddrPort()
	must(t, folder.WriteInfo(&info))
	must(t, os.CopyFS(folder.Path("admin"), os.DirFS(datadir.Folder(s.data).Path("admin"))))
	r := &relay{testServer: &testServer{t: t, data: string(folder), info: &info, clientFlags: []string{"--encryption", "none"}}}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", server)
			if err != nil {
				near.Close()
				continue
			}
			go r.pass(near, far, true, &r.sent)
			go r.pass(far, near, false, &r.received)
		}
	}()
	return s, r
}

func (r *relay) pass(from, to net.Conn, toServer bool, count *atomic.Int64) {
	defer to.Close()
	buffer := make([]byte, 256<<10)
	for {
		n, err := from.Read(buffer)
		count.Add(int64(n))
		if f := r.filter.Load(); f != nil && !(*f)(toServer, buffer[:n]) {
			from.Close()
			return
		}
		if _, writeErr := to.Write(buffer[:n]); err != nil || writeErr != nil {
			return
		}
	}
}

// use starts the counts again, with a filter or with nil.
func (r *relay) use(f filter) {
	r.sent.Store(0)
	r.received.Store(0)
	if r.filter.Store(&f); f == nil {
		r.filter.Store(nil)
	}
}

// cutAfter lets so many bytes pass, in both directions together.
func (r *relay) cutAfter(limit int64) {
	r.use(func(bool, []byte) bool { return r.sent.Load()+r.received.Load() <= limit })
}

// isAnswerToChange recognises the line that says that a change has been made.
func isAnswerToChange(toServer bool, data []byte) bool {
	return !toServer && bytes.Contains(data, []byte("status=success&objectid="))
}

func (r *relay) loseAnswers() {
	r.use(func(toServer bool, data []byte) bool { return !isAnswerToChange(toServer, data) })
}

// actAsOlderServer renames the operations of whole changes to some that the server does not have.
func (r *relay) actAsOlderServer() {
	r.use(func(toServer bool, data []byte) bool {
		for _, operation := range []string{"=dorepo/change", "=dorepo/stage"} {
			copy(data, bytes.ReplaceAll(data, []byte(operation), slices.Concat([]byte("=absent"), []byte(operation[7:]))))
		}
		return true
	})
}
