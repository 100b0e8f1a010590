package operations_test

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo/rights"
)

func twoSites(t *testing.T) (near, far *site) {
	dir := directory{}
	// The near one stops first, and takes its connections with it.
	far = newSiteIn(t, dir, "20.500.9", operations.Options{})
	return newSiteIn(t, dir, prefix, operations.Options{}), far
}

func TestForwardingInBothModes(t *testing.T) {
	for _, mode := range []string{"repo", "caller"} {
		t.Run(mode, func(t *testing.T) {
			near, far := twoSites(t)
			alice, bob := near.user("alice"), near.user("bob")
			seenAs := map[string]string{"repo": near.id, "caller": alice.id}[mode]
			far.admin.grant(far.id, seenAs, "deposit")
			refused(t, alice.try(far.id, dop.OpCreateObject), dop.ErrNoSuchObject)
			near.admin.put(near.id, rights.ForwardingElement, "accept:* "+alice.id+" "+far.id+" proxy_id="+mode)

			id := column(t, alice.do(far.id, dop.OpCreateObject), "objectid")
			content := strings.Repeat("0123456789", 300_000)
			alice.put(id, "e", content)
			equal(t, alice.get(id, "e"), content)
			equal(t, column(t, far.admin.do(id, "dorepo/rights"), "creator"), seenAs)
			_, output, err := alice.send(far.id, dop.OpCreateObject, zipOf(t, "z", "zipped"), "initencoding", "basiczip")
			must(t, err)
			equal(t, alice.get(column(t, output, "objectid"), "z"), "zipped")

			cutOff := io.MultiReader(strings.NewReader(content[:500_000]), iotest.ErrReader(errors.New("cut")))
			if alice.Put(t.Context(), id, "e", cutOff) == nil {
				t.Fatal("an upload that was cut off succeeded")
			}
			equal(t, far.admin.get(id, "e"), content)
			refused(t, alice.tryPut(id, rights.ObjectElement, "nonsense"), dop.ErrBadRequest, "line 1")
			refused(t, alice.try(id, dop.OpGetElement, "elementid", "absent"), dop.ErrNoSuchElement)
			refused(t, alice.try(far.admin.create(), dop.OpGetAttributes), dop.ErrDenied)
			refused(t, alice.try(far.id, dop.OpQueryAudit), dop.ErrNoSuchObject)
			refused(t, alice.try("20.500.404/x", dop.OpGetAttributes), dop.ErrNoSuchObject)
			refused(t, bob.try(id, dop.OpGetAttributes), dop.ErrNoSuchObject)
		})
	}
}

// Such an operation, like the one that signs its caller in to the console, meets no rule at the destination.
func TestWildcardsForwardNoOpenOperation(t *testing.T) {
	near, far := twoSites(t)
	for _, s := range []*site{near, far} {
		s.service.Register(operations.Operation{ID: "test/session", Open: true, Serve: func(_ context.Context, task *operations.Task, call *dop.Call) error {
			_, err := io.WriteString(call, task.Caller.ID)
			return err
		}})
	}
	alice := near.user("alice")
	near.admin.put(near.id, rights.ForwardingElement, "accept:* * *")
	refused(t, alice.try(far.id, "test/session"), dop.ErrNoSuchObject)
	near.admin.put(near.id, rights.ForwardingElement, "accept:test/session * *")
	equal(t, alice.do(far.id, "test/session"), near.id)
}

func TestForwardingPresentsChosenCertificates(t *testing.T) {
	near, far := twoSites(t)
	objects := map[string]string{}
	for _, name := range []string{"staff", "students"} {
		group := far.user(name).id
		must(t, near.admin.AddCredential(t.Context(), near.id, certificate(t, group, near.id, 2*time.Hour)))
		objects[name] = far.admin.create()
		far.admin.grant(objects[name], group, "read")
	}
	alice, bob := near.user("alice"), near.user("bob")
	near.admin.put(near.id, rights.ForwardingElement, "accept:* "+alice.id+" * certs=*/staff\naccept:* "+bob.id+" *")
	alice.do(objects["staff"], dop.OpGetAttributes)
	refused(t, alice.try(objects["students"], dop.OpGetAttributes), dop.ErrDenied)
	refused(t, bob.try(objects["staff"], dop.OpGetAttributes), dop.ErrDenied)
}

func TestForwardingStreamsBothWays(t *testing.T) {
	near, far := twoSites(t)
	far.service.Register(operations.Operation{ID: "test/echo", Open: true, Serve: func(_ context.Context, _ *operations.Task, call *dop.Call) error {
		for buffer := make([]byte, 4); ; {
			if _, err := io.ReadFull(call, buffer); err != nil || string(buffer) == "stop" {
				return err
			}
			if _, err := call.Write(buffer); err != nil {
				return err
			}
			if err := call.Flush(); err != nil {
				return err
			}
		}
	}})
	near.admin.put(near.id, rights.ForwardingElement, "accept:test/echo * * proxy_id=caller")
	stream, err := near.anonymous().Invoke(t.Context(), dop.Request{Object: far.id, Operation: "test/echo"})
	must(t, err)
	defer stream.Close()
	for _, word := range []string{"ping", "pong", "stop"} {
		_, err := io.WriteString(stream, word)
		must(t, errors.Join(err, stream.Flush()))
		echo, err := io.ReadAll(io.LimitReader(stream, 4))
		must(t, err)
		equal(t, string(echo), strings.TrimPrefix(word, "stop"))
	}
}

func TestForwardingLoopIsCut(t *testing.T) {
	dirA, dirB := directory{}, directory{}
	a, b := newSiteIn(t, dirA, prefix, operations.Options{}), newSiteIn(t, dirB, "20.500.9", operations.Options{})
	dirA[b.prefix], dirB[a.prefix] = dirB[b.prefix], dirA[a.prefix]
	// Each has its own idea of where the object lives.
	for self, other := range map[*site]*site{a: b, b: a} {
		must(t, self.repo.Handles().SetHomed(t.Context(), "20.500.7", true))
		self.directory["20.500.7"] = self.directory[self.prefix]
		self.putHandle("20.500.7/x", handle.NewValue(1, handle.TypeObjectServer, []byte(other.id)))
		self.admin.put(self.id, rights.ForwardingElement, "accept:* * *")
	}
	refused(t, a.admin.try("20.500.7/x", dop.OpGetAttributes), dop.ErrCannotLocate, "circle")
}
