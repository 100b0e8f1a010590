package mirror

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	handleserver "github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/operations/mirror/internal/cnri"
	"github.com/dorepo/dorepo/repo"
)

// answerAsCNRI serves a fixed log, and elements without their size or SHA-256.
func answerAsCNRI(log []string, elements, attributes map[string]string) func(context.Context, *dop.Call) error {
	return func(_ context.Context, call *dop.Call) error {
		name := strings.TrimSpace(call.Object + " " + call.Params.Get("elementid"))
		output, found := elements[name]
		switch call.Operation {
		case dop.OpGetTransactions:
			output, found = "", true
			if call.Params.Get("txn_id") == "0" {
				output = "misc:txn_type=" + strings.Join(log, "\nmisc:txn_type=") + "\n"
			}
		case dop.OpGetAttributes:
			output, found = "response:"+attributes[name]+"\n", true
		}
		if !found {
			return dop.Errorf(dop.ErrNoSuchElement, "none")
		}
		_, err := io.WriteString(call, output)
		return errors.Join(err, errAnswered)
	}
}

func TestGapsInCNRIsLogAreFilled(t *testing.T) {
	from, to := newRig(t, repo.Options{}), newRig(t, repo.Options{})
	from.intercept = answerAsCNRI([]string{
		"add&object_id=1/a&tstamp=1000&atstamp=0",
		"update_element&object_id=1/a&elementid=zipped&tstamp=1001&atstamp=0",
		"update_attribute&object_id=1/a&elementid=made&tstamp=1002&atstamp=1001&att.k=z",
		"update_attribute&object_id=1/a&elementid=made&tstamp=1003&atstamp=1001&att.k=a",
		"comment&object_id=1/a&tstamp=1004&atstamp=7",
		"add&object_id=1/b&tstamp=1005&atstamp=0",
		"del&object_id=1/b&tstamp=1006&atstamp=1002",
		"del&object_id=" + testID + "&tstamp=1007&atstamp=0",
		"update_element&object_id=1/a&elementid=cut&tstamp=1008&atstamp=0",
	}, map[string]string{"1/a zipped": "abc", "1/a made": "", "1/a cut": "ab"}, map[string]string{
		"1/a": "att.title=kept&att.internal.created=978307200000", "1/a zipped": "att.internal.size=3&att.mime=text", "1/a made": "att.internal.size=0&att.k=a",
		"1/a cut": "att.internal.size=3",
	})
	to.options.Foreign = new(Foreign)
	l := &link{peer: peer{name: "peer"}, node: to.Node}
	defer startJob(t.Context(), l.objectFlow(MethodPull, func(context.Context, int) (route, error) {
		c, err := to.dial(from.member, to.options.Key)
		source := to.remote(c)
		source.poll = time.Hour
		return &foreignPull{pull{source, to.repo}, source, to.local()}, err
	})).stop()
	awaitFlow(t, l.flows[0].snapshot, func(f Flow) bool { return f.Cursor == 1008 && f.Waiting == 1 && strings.Contains(f.Error, `"cut"`) })
	got := to.contents(t)
	for key, want := range map[string]string{"1/a": "title:kept", "1/a zipped": "mime:text", "1/a made": "k:a", testID: "internal.created"} {
		if !strings.Contains(got[key], want) {
			t.Errorf("%s is %q, without %q", key, got[key], want)
		}
	}
	if !strings.Contains(got["1/a"], "internal.created:978307200000") {
		t.Errorf("the object has lost its date: %s", got["1/a"])
	}
	if len(got) != 4 {
		t.Errorf("the copy holds %v", got)
	}
}

// startPushToCNRI pushes to a server that answers the push of an element with store.
func startPushToCNRI(t *testing.T, from *rig, attributes string, store func(*dop.Call) error) (status func() Flow) {
	to := newRig(t, repo.Options{})
	rest := answerAsCNRI(nil, nil, map[string]string{"1/a e": attributes})
	to.intercept = func(ctx context.Context, call *dop.Call) error {
		switch {
		case call.Operation != dop.OpPushTransaction:
			return rest(ctx, call)
		case call.Params.Get("elementid") == "":
			return errAnswered
		}
		return store(call)
	}
	l := &link{peer: peer{name: "peer", outside: true}, node: from.Node}
	t.Cleanup(startJob(t.Context(), l.objectFlow(MethodPush, func(context.Context, int) (route, error) {
		c, err := from.dial(to.member, from.options.Key)
		return &push{client: c, repo: from.repo, outside: true}, err
	})).stop)
	return l.flows[0].snapshot
}

func TestCNRIsFailureIsNotTakenForAnOldElement(t *testing.T) {
	from := newRig(t, repo.Options{})
	from.put(t, "1/a", "e", "whole")
	status := startPushToCNRI(t, from, "", func(*dop.Call) error { return dop.Errorf(dop.ErrServer, "out of order") })
	awaitFlow(t, status, func(f Flow) bool { return f.Cursor > 0 })
	if flow := status(); flow.Waiting != 1 {
		t.Fatalf("the element was skipped: %+v", flow)
	}
}

func TestPushThatCNRIKeptPartOfIsRepeated(t *testing.T) {
	for name, held := range map[string]struct {
		attributes string
		want       string
	}{
		"cut short":     {"att.internal.modified=5000&att.internal.size=2", "whole"},
		"never stored":  {"att.internal.modified=5000", "whole"},
		"whole":         {"att.internal.modified=5000&att.internal.size=5", ""},
		"written there": {"att.internal.modified=9000&att.internal.size=2", ""},
	} {
		t.Run(name, func(t *testing.T) {
			from := newRig(t, repo.Options{Now: func() time.Time { return time.UnixMilli(5000) }})
			from.put(t, "1/a", "e", "whole")
			var stored atomic.Value
			stored.Store("")
			status := startPushToCNRI(t, from, held.attributes, func(call *dop.Call) error {
				if call.Params.Get("atstamp") == "5000" {
					return dop.Errorf(dop.ErrServer, "the element is obsolete")
				}
				data, err := io.ReadAll(call)
				stored.Store(string(data))
				return errors.Join(err, call.Succeed(), errAnswered)
			})
			awaitFlow(t, status, isCurrent)
			if got := stored.Load(); got != held.want {
				t.Fatalf("it was sent %q, not %q", got, held.want)
			}
		})
	}
}

func TestForeignHandlesAreCopiedButOwnOnesKept(t *testing.T) {
	from, to, ctx := newRig(t, repo.Options{}), newRig(t, repo.Options{}), t.Context()
	to.service.SetReadOnly("there")
	set := func(name, text string) {
		record := &handle.Record{Name: name, Stamp: time.Now().UnixMilli(), Deleted: text == "", Values: []handle.Value{handle.NewValue(1, "URL", []byte(text))}}
		must(t, from.repo.Merge(ctx, repo.Changes{Handles: []*handle.Record{record}}))
	}
	awaitText := func(name, want string) {
		t.Helper()
		eventually(t, func() error {
			record, err := to.repo.Handles().Get(ctx, name)
			if want == "" && errors.Is(err, handle.ErrNotFound) || err == nil && string(record.Values[0].Data) == want {
				return nil
			}
			return errors.Join(err, errors.New(name+" is not "+want))
		})
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	site := handle.NewSite(netip.MustParseAddr("127.0.0.1"), uint16(listener.Addr().(*net.TCPAddr).Port), 0, testKeys()[1].Public())
	user := handle.Ref{Handle: testUser, Index: 300}
	server, err := handleserver.New(handleserver.Options{Store: from.repo.Handles(), Site: site, Key: testKeys()[1], Admins: []handle.Ref{user}})
	must(t, err)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.ServeTCP(listener) }) // it ends with Shutdown
	defer serving.Wait()
	defer server.Shutdown(ctx) //nolint:errcheck // nothing is left in progress
	to.options.Foreign = &Foreign{
		Site: site, Resolver: resolver.New(resolver.Options{Site: site}), Handles: true, Interval: 10 * time.Millisecond,
		Credentials: resolver.Credentials{ID: user, Key: testKeys()[2]},
	}

	set(testID, "theirs")
	set("2/dumped", "one")
	set("2/missed", "one")
	l := to.startLink(ctx, peer{name: foreignName, isSource: true, outside: true})
	defer func() { l.stop() }()
	awaitText("2/dumped", "one")
	set("2/later", "two")
	awaitText("2/later", "two")
	set("2/later", "")
	awaitText("2/later", "")
	awaitText(testID, string(testKeys()[0].Public().Marshal()))

	// As if the server had asked for a new dump, which says nothing of what was deleted.
	l.stop()
	set("2/missed", "")
	cursors, err := loadAll[cnri.Cursor](ctx, to.Node, cursorState)
	must(t, err)
	for key, at := range cursors {
		at.Dumped = false
		must(t, to.repo.SetState(ctx, cursorState+key, encode(at)))
	}
	l = to.startLink(ctx, l.peer)
	awaitFlow(t, l.flows[0].snapshot, isCurrent)
	awaitText("2/missed", "")
	awaitText("2/dumped", "one")
}
