package client_test

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/dop/internal/doptest"
	"github.com/dorepo/dorepo/handle"
)

// named answers every operation with its own name.
func named(name string) doptest.HandlerFunc {
	return func(_ context.Context, call *dop.Call) error {
		_, err := io.WriteString(call, name)
		return err
	}
}

func TestLocate(t *testing.T) {
	directory, ctx := doptest.NewDirectory(), t.Context()
	home := doptest.Start(t, dop.Options{Directory: directory}, named("home"))
	other := doptest.Start(t, dop.Options{ID: "other/repository", Directory: directory}, named("other"))
	directory.Publish(other.ID, other.Info)
	directory.Set("other/object", handle.NewValue(1, handle.TypeObjectServer, []byte(other.ID)))
	c := connect(t, client.Options{}, home)
	for id, want := range map[string]string{"other/object": "other", other.ID: "other", "other/unregistered": "home", "no handle": "home"} {
		equal(t, read(c.Get(ctx, id, "e")), want)
	}
	equal(t, read(c.At(home.ID).Get(ctx, "other/object", "e")), "home")
	equal(t, home.Stats().Accepted, 1)
	_, err := c.At(doptest.Bob).Get(ctx, "other/object", "e")
	equal(t, dop.CodeOf(err), dop.ErrCannotLocate)

	for _, security := range []dop.Security{dop.TLS, dop.Legacy} {
		pinned := must(client.New(client.Options{Repository: home.ID, Server: &home.Info, ServerKeys: []*handle.PublicKey{doptest.Key(home.ID).Public()}, Security: security}))
		equal(t, read(pinned.Get(ctx, "other/object", "e")), "home")
		pinned.Close()
		if _, err := pinned.Get(ctx, "other/object", "e"); err == nil {
			t.Error("a closed client went on")
		}
	}
}

func TestFailOver(t *testing.T) {
	var servers []*doptest.Server
	options := dop.Options{Directory: doptest.NewDirectory()}
	for _, name := range []string{"dead", "stopped", "last"} {
		servers = append(servers, doptest.Start(t, options, named(name)))
	}
	c := connect(t, client.Options{}, servers...)
	servers[0].Kill()
	equal(t, read(c.Get(t.Context(), "a/b", "e")), "stopped")

	// Writes that race with a graceful stop all succeed.
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for servers[2].Stats().Accepted == 0 && !t.Failed() {
				if err := c.Delete(t.Context(), "a/b"); err != nil {
					t.Error(err)
				}
			}
		})
	}
	check(t, servers[1].Shutdown(t.Context()))
	writers.Wait()
	equal(t, read(c.Get(t.Context(), "a/b", "e")), "last")
}

func TestFailBack(t *testing.T) {
	options := dop.Options{Directory: doptest.NewDirectory()}
	dead, mirror := doptest.Start(t, options, named("dead")), doptest.Start(t, options, named("mirror"))
	c := connect(t, client.Options{}, dead, mirror)
	client.SetFailurePenalty(c, 50*time.Millisecond)
	dead.Kill()
	equal(t, read(c.Get(t.Context(), "a/b", "e")), "mirror")
	mirror.Directory.Publish(doptest.Repository, doptest.Start(t, options, named("first")).Info, mirror.Info)
	doptest.Eventually(t, "the first server is used", func() bool { return read(c.Get(t.Context(), "a/b", "e")) == "first" })
}

func TestOnlyReadsAreRepeated(t *testing.T) {
	for operation, repeated := range map[string]bool{dop.OpGetElement: true, dop.OpPutElement: false, "unknown/operation": false} {
		options := dop.Options{Directory: doptest.NewDirectory()}
		arrived := make(chan struct{})
		first := doptest.Start(t, options, func(ctx context.Context, _ *dop.Call) error {
			close(arrived)
			<-ctx.Done()
			return ctx.Err()
		})
		second := doptest.Start(t, options, named("second"))
		c := connect(t, client.Options{}, first, second)
		go func() {
			<-arrived
			first.Kill()
		}()
		_, err := c.Invoke(t.Context(), dop.Request{Operation: operation})
		if (err == nil) != repeated || (second.Stats().Accepted == 1) != repeated || err != nil && !strings.Contains(err.Error(), "may or may not") {
			t.Errorf("%s gave %v", operation, err)
		}
	}
}

func TestSilentServer(t *testing.T) {
	options := dop.Options{Directory: doptest.NewDirectory()}
	silent := doptest.Start(t, options, func(ctx context.Context, _ *dop.Call) error {
		<-ctx.Done()
		return ctx.Err()
	})
	c := connect(t, client.Options{ProgressTimeout: time.Second}, silent, doptest.Start(t, options, named("second")))
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	equal(t, errors.Is(c.Delete(ctx, "a/b"), context.DeadlineExceeded), true)
	equal(t, read(c.Get(t.Context(), "a/b", "e")), "second")
}

func TestMoreCallsThanOneConnectionTakes(t *testing.T) {
	const calls = 10
	var arrived atomic.Int32
	server := doptest.Start(t, dop.Options{Limits: dop.Limits{MaxChannels: 4}}, func(context.Context, *dop.Call) error {
		arrived.Add(1)
		doptest.Eventually(t, "all calls run at once", func() bool { return arrived.Load() == calls })
		return nil
	})
	c := connect(t, client.Options{}, server)
	results := make(chan error, calls)
	for range calls {
		go func() { results <- c.Delete(t.Context(), "a/b") }()
	}
	for range calls {
		check(t, doptest.Receive(t, results))
	}
}

func TestReadsAreChecked(t *testing.T) {
	const sha256OfABC = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
	c := connect(t, client.Options{}, doptest.Start(t, dop.Options{}, func(_ context.Context, call *dop.Call) error {
		err := call.Succeed(dop.NewPairs("size", "3", "sha256", sha256OfABC)...)
		_, _ = io.WriteString(call, call.Params.Get("elementid"))
		return err
	}))
	for sent, want := range map[string]error{"abc": nil, "abd": client.ErrCorrupt, "ab": client.ErrCorrupt, "abcd": client.ErrCorrupt} {
		_, readErr := io.ReadAll(must(c.Get(t.Context(), "a/b", sent)))
		_, copyErr := io.Copy(io.Discard, must(c.Get(t.Context(), "a/b", sent)))
		if !errors.Is(readErr, want) || !errors.Is(copyErr, want) {
			t.Errorf("%q gave %v and %v", sent, readErr, copyErr)
		}
	}
}

func TestRefusalInTheMiddleOfAnUpload(t *testing.T) {
	c := connect(t, client.Options{}, doptest.Start(t, dop.Options{}, func(_ context.Context, call *dop.Call) error {
		_, _ = io.CopyN(io.Discard, call, 1<<20)
		return dop.Errorf(dop.ErrStorage, "the disk is full")
	}))
	equal(t, dop.CodeOf(c.Put(t.Context(), "a/b", "e", rand.NewChaCha8([32]byte{}))), dop.ErrStorage)
}

func TestSearchAndPush(t *testing.T) {
	requests := make(chan string, 1)
	c := connect(t, client.Options{}, doptest.Start(t, dop.Options{}, func(_ context.Context, call *dop.Call) error {
		requests <- dop.Message{Type: call.Operation, Pairs: call.Params}.String()
		if call.Operation != dop.OpSearch {
			return nil
		}
		_, err := io.WriteString(call, "queryInfo:totalMatches=7&more=true\nresult:objectid=a/b&repoid=a/r&field:objatt_Title=x\nresponse:status=error&code=107\n")
		return err
	}))
	results := must(c.Search(t.Context(), client.Query{Text: "id:*", PageSize: 2, Page: 1, Sort: []string{"id DESC"}}))
	equal(t, <-requests, "1037/search:query=id:*&pageSize=2&pageOffset=1&sortFields=id DESC&indexUpToDate=0")
	got := []any{results.Total, results.More}
	for hit, err := range results.All() {
		got = append(got, hit.Fields["objatt_Title"], dop.CodeOf(err))
	}
	equal(t, got, []any{int64(7), true, "x", dop.Code(0), "", dop.ErrStorage})

	check(t, c.Push(t.Context(), client.Transaction{ID: 5, Type: "update_attribute", Object: "a/b", Attributes: map[string]string{"K": "v"}}, nil))
	equal(t, <-requests, "1037/47:txn_type=update_attribute&object_id=a/b&tstamp=5&atstamp=0&att.K=v")
}
