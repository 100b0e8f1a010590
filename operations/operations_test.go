package operations_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

func TestElements(t *testing.T) {
	s := newSite(t, operations.Options{})
	id := s.admin.create("DO_canonical", "first,")
	_, _, err := s.admin.send(id, dop.OpPutElement, "second", "append", "true", "att.mime-type", "text/plain", "att.internal.size", "1")
	must(t, err)
	status, output, err := s.admin.send(id, dop.OpGetElement, "", "start", "3", "len", "4")
	must(t, err)
	equal(t, output, "st,s")
	equal(t, status.Get("size"), "12")
	equal(t, status.Get("sha256"), fmt.Sprintf("%x", sha256.Sum256([]byte("first,second"))))
	contains(t, status.String(), "atstamp=", "created=", "modified=")
	contains(t, s.admin.do(id, dop.OpGetAttributes, "elementid", "DO_canonical"), "att.mime-type=text/plain", "att.internal.size=12")
	equal(t, s.admin.do(id, dop.OpGetElement, "start", "99"), "")
	s.admin.do(id, dop.OpDeleteElement, "elementid", "absent")
	s.admin.do(id, dop.OpSetAttributes, "elementid", "made", "att.k", "v")
	equal(t, s.admin.get(id, "made"), "")

	cutOff := io.MultiReader(strings.NewReader(strings.Repeat("x", 300_000)), iotest.ErrReader(errors.New("cut")))
	if s.admin.Put(t.Context(), id, "DO_canonical", cutOff) == nil {
		t.Fatal("an upload that was cut off succeeded")
	}
	equal(t, s.admin.do(id, dop.OpGetElement), "first,second")
}

func TestBadRequests(t *testing.T) {
	s := newSite(t, operations.Options{})
	id := s.admin.create("e", "x")
	refused(t, s.admin.try(id, "1037/9999"), dop.ErrNoSuchOperation)
	refused(t, s.admin.try(id, dop.OpCreateObject), dop.ErrNoSuchOperation, s.id)
	refused(t, s.admin.try(prefix+"/none", dop.OpGetElement), dop.ErrNoSuchObject)
	refused(t, s.admin.try(id, dop.OpGetAttributes, "elementid", "E"), dop.ErrNoSuchElement)
	refused(t, s.admin.try(id, dop.OpGetElement, "elementid", "e", "start", "-1"), dop.ErrBadRequest)
	refused(t, s.admin.try(id, dop.OpGetElement, "elementid", "e", "len", "x"), dop.ErrBadRequest, "len")
	refused(t, s.admin.try(id, dop.OpDeleteElement), dop.ErrBadRequest, "elementid")
	refused(t, s.admin.try(id, dop.OpDeleteAttributes), dop.ErrBadRequest, "att")
	refused(t, s.admin.try(id, dop.OpAddType, "type", "a\nb"), dop.ErrBadRequest, "one line")
	refused(t, s.admin.tryPut(id, strings.Repeat("n", 1025), ""), dop.ErrBadRequest, "1024")
	refused(t, s.admin.try(s.id, dop.OpCreateObject, "initencoding", "tar"), dop.ErrBadRequest)
	refused(t, s.admin.try(s.id, dop.OpDeleteObject), dop.ErrBadRequest)
	refused(t, s.admin.try(s.id, "dorepo/verify", "objectids", "a/b"), dop.ErrNoSuchObject)
}

func TestTypes(t *testing.T) {
	s := newSite(t, operations.Options{})
	id := s.admin.create()
	var adding sync.WaitGroup
	for i := range 8 {
		adding.Go(func() {
			if err := s.admin.try(id, dop.OpAddType, "type", fmt.Sprint("t/", i%4)); err != nil {
				t.Error(err)
			}
		})
	}
	adding.Wait()
	s.admin.do(id, dop.OpRemoveType, "type", "t/0")
	equal(t, strings.Count(s.admin.do(id, dop.OpListTypes), "\n"), 3)
	equal(t, s.admin.do(id, dop.OpHasType, "type", "t/0"), "response:result=false\n")
	equal(t, s.admin.do(id, dop.OpHasType, "type", "t/3"), "response:result=true\n")
}

func TestCredentials(t *testing.T) {
	s := newSite(t, operations.Options{})
	alice, group := s.user("alice"), s.user("group")
	s.admin.do(s.id, dop.OpCreateObject, "objectid", alice.id)
	add := func(der []byte) error { return alice.AddCredential(t.Context(), alice.id, der) }
	forged, err := dop.IssueCertificate(dop.Delegation{Subject: alice.id, Issuer: group.id, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}, keyOf(alice.id))
	must(t, err)
	shared := s.admin.create("e", "x")
	s.admin.grant(shared, group.id, "read")
	for why, der := range map[string][]byte{
		"expired": certificate(t, group.id, alice.id, time.Minute), "is for": certificate(t, group.id, prefix+"/bob", 2*time.Hour),
		"not signed": forged, "not an X.509": []byte("text"),
	} {
		refused(t, add(der), dop.ErrCrypto, why)
		refused(t, s.user("alice", der).try(shared, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)
	}
	good := certificate(t, group.id, alice.id, 2*time.Hour)
	must(t, add(good))
	must(t, add(good))
	equal(t, alice.do(alice.id, dop.OpGetCredentials), fmt.Sprintf("<credentials><certificate>%X</certificate></credentials>\n", good))
	equal(t, alice.get(alice.id, "obj_credentials"), fmt.Sprintf("<docerts><certificate><x509>%X</x509></certificate></docerts>", good))
	delegate := s.user("alice", good)
	delegate.get(shared, "e")

	s.putHandle(group.id, handle.NewValue(1, handle.TypeURL, nil))
	equal(t, alice.do(alice.id, dop.OpGetCredentials), "<credentials/>\n")
	eventually(t, func() bool { return errors.Is(delegate.try(shared, dop.OpGetElement, "elementid", "e"), dop.ErrDenied) })
}

func TestWaitingForTransactions(t *testing.T) {
	s := newSite(t, operations.Options{MaxWait: time.Hour})
	reader := s.user("reader")
	s.admin.grant(s.id, reader.id, "list")
	private, shared := s.admin.create(), s.admin.create()
	s.admin.grant(shared, reader.id, "read")
	head := func() string {
		status, _, err := s.admin.send(s.id, dop.OpGetTransactions, "")
		must(t, err)
		equal(t, status.Get("instance"), s.repo.Instance())
		return status.Get("head")
	}
	poll := func(c *session) <-chan string {
		after, answer := head(), make(chan string, 1)
		go func() {
			_, output, err := c.send(s.id, dop.OpGetTransactions, "", "txn_id", after, "wait", "3600000")
			answer <- fmt.Sprint(output, err)
		}()
		return answer
	}
	equal(t, s.admin.do(s.id, dop.OpGetTransactions, "txn_id", head(), "wait", "20"), "")
	equal(t, s.admin.do(s.id, dop.OpGetTransactions, "txn_id", head()+"0", "wait", "3600000"), "")

	forAdmin, forReader := poll(s.admin), poll(reader)
	s.admin.put(private, "hidden", "abc")
	contains(t, <-forAdmin, "txn_type=update_element", "elementid=hidden", "size=3", "sha256=ba7816bf", "atstamp=", "created=", "modified=")
	s.admin.put(shared, "shown", "x")
	seen := <-forReader
	contains(t, seen, "elementid=shown")
	lacks(t, seen, "hidden")

	forReader = poll(reader)
	s.admin.do(s.id, "dorepo/revoke", "caller", reader.id)
	contains(t, <-forReader, "may not perform")
	contains(t, s.admin.do(s.id, dop.OpGetTransactions), "creator="+s.admin.id)

	capped := newSite(t, operations.Options{MaxWait: time.Millisecond})
	last, err := capped.repo.Head(t.Context())
	must(t, err)
	equal(t, capped.admin.do(capped.id, dop.OpGetTransactions, "txn_id", fmt.Sprint(last.Log), "wait", "9223372036854775807"), "")
}

func TestReadOnly(t *testing.T) {
	s := newSite(t, operations.Options{})
	id := s.admin.create("e", "x")
	s.service.SetReadOnly("primary.example.org:9900")
	refused(t, s.admin.tryPut(id, "e", "y"), dop.ErrDenied, "read-only", "primary.example.org:9900")
	if err := s.service.Delete(t.Context(), operations.Caller{ID: s.admin.id}, id); !errors.Is(err, operations.ErrReadOnly) {
		t.Fatal(err)
	}
	equal(t, strings.Join(strings.Fields(s.admin.do(id, dop.OpListOperations)), " "),
		"1037/0 1037/4 1037/5 1037/8 1037/9 1037/42 1037/46 1037/48 1037/50 1037/54 dorepo/rights dorepo/versions dorepo/history")
	s.service.SetReadOnly("")
	s.admin.put(id, "e", "y")
}

func TestLogAndObserve(t *testing.T) {
	var log, observed logBuffer
	s := newSite(t, operations.Options{Log: zerolog.New(&log), Observe: func(o operations.Observation) {
		fmt.Fprintln(&observed, o.Operation, o.Outcome, o.Input, o.Output)
	}})
	s.service.Register(operations.Operation{ID: "test/panic", Serve: func(context.Context, *operations.Task, *dop.Call) error { panic("boom") }})
	id := s.admin.create()
	must(t, s.admin.tryPut(id, "e", "hello", "password", "SECRET"))
	refused(t, s.anonymous().try(id, dop.OpGetElement), dop.ErrDenied)
	refused(t, s.admin.try(id, "made/up"), dop.ErrNoSuchOperation)
	refused(t, s.admin.try(id, "test/panic"), dop.ErrInternal)
	eventually(t, func() bool { return strings.Count(observed.String(), "\n") == 5 })
	contains(t, observed.String(), "1037/6 ok 5 0\n", "1037/5 denied 0 0\n", "other not_found", "test/panic failed")
	contains(t, log.String(), `"caller":"`+s.admin.id+`","object":"`+id+`","operation":"1037/6","element":"e"`, `"outcome":"ok","in":5`, `"created":"`+id, `"code":106`)
	lacks(t, log.String(), "SECRET", "hello")
}

func TestAudit(t *testing.T) {
	s := newSite(t, operations.Options{Audit: true, MaxAuditBytes: 200_000})
	s.service.Register(operations.Operation{ID: "test/secret", Secret: true, Serve: func(_ context.Context, _ *operations.Task, call *dop.Call) error {
		_, err := io.WriteString(call, "SECRET")
		return err
	}})
	long := strings.Repeat("0123456789", 30_000)
	id := s.admin.create("e", long)
	s.admin.do(id, dop.OpGetElement, "elementid", "e", "len", "5")
	s.admin.do(id, "test/secret", "token", "SECRET")
	refused(t, s.anonymous().try(id, dop.OpDeleteObject), dop.ErrDenied)
	_, err := s.service.Store(t.Context(), operations.Caller{ID: s.id}, id, "web", strings.NewReader("by HTTP"), repo.PutOptions{})
	must(t, err)

	part := func(name string, filter ...string) string {
		records := strings.Fields(s.admin.do(s.id, dop.OpQueryAudit, append(filter, "objectid", id)...))
		equal(t, len(records), 1)
		return s.admin.do(s.id, dop.OpGetAudit, "txnid", records[0], "txnpart", name)
	}
	equal(t, part("in", "opid", dop.OpPutElement, "callerid", s.admin.id), long[:200_000])
	contains(t, part("info", "opid", dop.OpPutElement, "callerid", s.admin.id), "params.elementid=e", "in=300000", "truncated=1")
	contains(t, part("out", "opid", dop.OpGetElement), "status=success", "\n01234")
	contains(t, part("info", "callerid", dop.AnonymousID), "outcome=denied", "code=106")
	equal(t, part("in", "callerid", s.id), "by HTTP")
	equal(t, len(part("datetime", "callerid", s.id)), len("20060102-15:04:05:000"))
	lacks(t, part("info", "opid", "test/secret")+part("out", "opid", "test/secret"), "SECRET")
	equal(t, s.admin.do(s.id, dop.OpQueryAudit, "starttime", "1", "endtime", "2"), "")
	refused(t, s.admin.try(s.id, dop.OpGetAudit, "txnid", "none", "txnpart", "in"), dop.ErrNoSuchElement)
}

func TestMethodsAreGuarded(t *testing.T) {
	s := newSite(t, operations.Options{})
	ctx, id := t.Context(), s.admin.create("e", "0123456789")
	var read string
	for _, method := range []func(operations.Caller) error{
		func(c operations.Caller) error {
			_, err := s.service.Create(ctx, c, operations.Deposit{Zip: strings.NewReader(zipOf(t, "a", "b"))})
			return err
		},
		func(c operations.Caller) error {
			return s.service.Read(ctx, c, id, "e", func(_ *repo.Element, body io.ReadSeeker) error {
				_, err := body.Seek(-3, io.SeekEnd)
				must(t, err)
				data, err := io.ReadAll(body)
				read = string(data)
				return err
			})
		},
		func(c operations.Caller) error {
			_, err := s.service.Store(ctx, c, id, "e", strings.NewReader("x"), repo.PutOptions{})
			return err
		},
		func(c operations.Caller) error {
			return s.service.SetAttributes(ctx, c, id, "", map[string]string{"k": "v"})
		},
		func(c operations.Caller) error { return s.service.DeleteAttributes(ctx, c, id, "", []string{"k"}) },
		func(c operations.Caller) error {
			return s.service.Describe(ctx, c, id, func(*operations.Access) error { return nil })
		},
		func(c operations.Caller) error { return s.service.WriteZip(ctx, c, id, io.Discard) },
		func(c operations.Caller) error { return s.service.DeleteElement(ctx, c, id, "e", nil) },
		func(c operations.Caller) error { return s.service.SetPublic(ctx, c, id, true) },
		func(c operations.Caller) error { return s.service.Delete(ctx, c, id) },
	} {
		refused(t, method(operations.Caller{}), dop.ErrDenied)
		must(t, method(operations.Caller{ID: s.admin.id}))
	}
	equal(t, read, "789")
}

func TestDepositOfFiles(t *testing.T) {
	s := newSite(t, operations.Options{MaxZipEntries: 2})
	s.admin.grant(s.id, "*", "deposit")
	deposit := func(last error, names ...string) (string, error) {
		return s.service.Create(t.Context(), operations.Caller{}, operations.Deposit{Files: func(yield func(operations.File, error) bool) {
			for _, name := range names {
				if !yield(operations.File{Name: name, Body: strings.NewReader("in " + name)}, nil) {
					return
				}
			}
			if last != nil {
				yield(operations.File{}, last)
			}
		}})
	}
	_, err := deposit(nil, "a", "a")
	refused(t, err, dop.ErrBadRequest, "two files")
	_, err = deposit(nil, "a", "b", "c")
	refused(t, err, dop.ErrBadRequest, "limit of 2")
	_, err = deposit(nil, "internal.rights")
	refused(t, err, dop.ErrDenied)
	_, err = deposit(io.ErrUnexpectedEOF, "a")
	refused(t, err, dop.ErrNetwork)
	id, err := deposit(nil, "a", "b")
	must(t, err)
	equal(t, s.admin.get(id, "b"), "in b")
	equal(t, column(t, s.admin.do(s.id, dop.OpListObjects), "objectid"), s.id+" "+id)
}
