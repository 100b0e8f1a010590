package dop_test

import (
	"context"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/internal/doptest"
)

// awaitText reads a channel until what is unread of it starts so.
func (p *plainPeer) awaitText(channel uint32, start string) {
	p.Helper()
	for len(p.unread[channel]) < len(start) {
		check(p, p.readChunk())
	}
	if !strings.HasPrefix(p.unread[channel], start) {
		p.Fatalf("got %q, want %q first", p.unread[channel], start)
	}
}

func TestKeepAliveStretchesTheStatusLines(t *testing.T) {
	proceed := make(chan struct{})
	options := dop.Options{Limits: dop.Limits{ProgressTimeout: 4 * time.Second}}
	server := doptest.Start(t, options, func(ctx context.Context, call *dop.Call) error {
		call.KeepAlive()
		work := func() {
			select {
			case <-proceed:
			case <-ctx.Done():
			}
		}
		work()
		_, err := io.Copy(io.Discard, call)
		if work(); err == nil && call.Operation == "fail" {
			err = dop.Errorf(dop.ErrStorage, "too late")
		}
		return err
	})
	peer, _ := connectPlain(t, server, initLine)
	peer.call(1, "", "succeed")
	peer.call(2, "", "fail")
	both := func(want ...string) {
		t.Helper()
		peer.awaitText(1, "response:&")
		peer.awaitText(2, "response:&")
		proceed <- struct{}{}
		proceed <- struct{}{}
		for i, status := range want {
			if m := peer.next(uint32(i+1), ""); m.Type != "response" || m.Get("status") != status {
				t.Fatalf("got %v, want the status %s", m, status)
			}
		}
	}
	both("pending", "pending")
	peer.send(0, "closestream:channelid=1&streamid=input\nclosestream:channelid=2&streamid=input\n")
	both("success", "error")
}

func TestKeepAliveDoesNotShelterASilentCaller(t *testing.T) {
	options := dop.Options{Limits: dop.Limits{ProgressTimeout: 500 * time.Millisecond}}
	server := doptest.Start(t, options, func(_ context.Context, call *dop.Call) error {
		call.KeepAlive()
		_, err := io.Copy(io.Discard, call)
		return err
	})
	peer, _ := connectPlain(t, server, initLine)
	peer.call(1, "", "store")
	peer.next(1, "response:")
	refused(t, peer.next(1, "").Err(), dop.ErrNetwork, "no progress")
}
