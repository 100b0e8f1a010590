package operations_test

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
)

const opChange = "dorepo/change"

// putLines is the part of a change's input that stores an element, in two data lines.
func putLines(name, data string, pairs ...string) string {
	half := len(data) / 2
	return fmt.Sprintf("%v\ndata:size=%d\n%sdata:size=%d\n%s",
		dop.NewMessage("put", append(pairs, "elementid", name)...), half, data[:half], len(data)-half, data[half:])
}

func stagedLine(data string) string {
	return fmt.Sprintf("staged:sha256=%x\n", sha256.Sum256([]byte(data)))
}

func (c *session) tryChange(id, input string, params ...string) error {
	_, _, err := c.send(id, opChange, input, params...)
	return err
}

func (c *session) change(id, input string, params ...string) dop.Message {
	c.t.Helper()
	status, _, err := c.send(id, opChange, input, params...)
	must(c.t, err)
	return status
}

func (c *session) revision(id string) string {
	c.t.Helper()
	status, _, err := c.send(id, dop.OpGetAttributes, "")
	must(c.t, err)
	return status.Get("revision")
}

func TestOneOperationMakesAWholeChange(t *testing.T) {
	s := newSite(t, operations.Options{})
	ann, stranger := s.user("ann"), s.anonymous()
	s.admin.grant(s.id, ann.id, "deposit")
	made := ann.change(s.id, putLines("a", "first", "att.internal.mtime", "2001-01-01T00:00:00Z", "att.k", "v")+putLines("b", "second")+"grant:caller=*&role=read\n",
		"create", "1", "att.title", "T", "att.draft", "yes", "message", "first deposit")
	id := made.Get("objectid")
	equal(t, stranger.get(id, "a")+stranger.get(id, "b"), "firstsecond")
	equal(t, ann.revision(id), made.Get("revision"))

	ann.change(id, putLines("a", "new")+"remove:elementid=b\nset:elementid=c&att.k=w\nrevoke:caller=*\n", "unset", "draft", "revision", made.Get("revision"))
	described := ann.do(id, dop.OpGetAttributes)
	equal(t, column(t, described, "elementid")+" "+column(t, described, "att.k")+" "+column(t, described, "att.title"), "a c internal.rights v w T")
	lacks(t, described, "draft", "mtime")
	refused(t, stranger.try(id, dop.OpGetElement, "elementid", "a"), dop.ErrDenied)

	log := s.admin.do(s.id, dop.OpGetTransactions, "object_id", id)
	equal(t, column(t, log, "message")+", "+column(t, log, "change_size"), "first deposit, 6 7")
	equal(t, strings.Count(log, "actor="+ann.id), strings.Count(log, "\n"))
	equal(t, s.admin.change(s.id, "", "create", "1", "objectid", "my-thesis").Get("handle"), "0")
}

func TestARefusedChangeLeavesTheObjectAsItWas(t *testing.T) {
	s := newSite(t, operations.Options{})
	id, bob := s.admin.create("a", "old"), s.user("bob")
	stale := s.admin.revision(id)
	s.admin.put(id, "internal.rights", "reject:1037/6 * elementid=locked\naccept:1037/5,1037/6,1037/50 "+bob.id+" *\n")
	before, first := s.admin.revision(id), putLines("a", "new")
	for _, refusal := range []struct {
		input  string
		params []string
		code   dop.Code
		says   string
	}{
		{first + putLines("locked", "x"), nil, dop.ErrDenied, `"locked"`},
		{first + putLines("internal.rights", "accept:* * *"), nil, dop.ErrDenied, "internal.rights"},
		{first + "grant:caller=*&role=read\n", nil, dop.ErrDenied, "may not"},
		{first + "remove:elementid=b\n", nil, dop.ErrDenied, `"b"`},
		{first + "set:elementid=b\n", nil, dop.ErrDenied, `"b"`},
		{putLines("a", "new", "att.k", "v"), nil, dop.ErrDenied, `"a"`},
		{putLines("a", "new", "unset", "k"), nil, dop.ErrDenied, `"a"`},
		{first, []string{"att.k", "v"}, dop.ErrDenied, "may not"},
		{first, []string{"unset", "k"}, dop.ErrDenied, "may not"},
		{"", []string{"delete", "1"}, dop.ErrDenied, "may not"},
		{first, []string{"revision", stale}, dop.ErrBadRequest, "has changed"},
		{first, []string{"keep", "1"}, dop.ErrBadRequest, `already has an element named "a"`},
		{first, []string{"objectid", "x/y"}, dop.ErrBadRequest, "create=1"},
		{first, []string{"create", "1"}, dop.ErrNoSuchOperation, "of the repository"},
		{first, []string{"message", strings.Repeat("x", 5000)}, dop.ErrBadRequest, "the limit is 4096"},
		{first + first, nil, dop.ErrBadRequest, `two files are named "a"`},
		{first + "put:elementid=b\ndata:size=9\nshort", nil, dop.ErrBadRequest, "4 bytes before"},
		{first + "put:elementid=b\ndata:\n", nil, dop.ErrBadRequest, "size"},
		{first + "put:elementid=b", nil, dop.ErrBadRequest, "middle of a line"},
		{first + "\n" + first, nil, dop.ErrProtocol, "not a DOP message"},
		{first + "rename:elementid=b\n", nil, dop.ErrBadRequest, `"rename"`},
		{first + "put:elementid=b\n" + stagedLine("x"), nil, dop.ErrBadRequest, "batch"},
	} {
		refused(t, bob.tryChange(id, refusal.input, refusal.params...), refusal.code, refusal.says)
		equal(t, s.admin.revision(id), before)
	}
	refused(t, s.user("eve").tryChange(id, ""), dop.ErrDenied)
	refused(t, bob.tryChange(s.id, first, "create", "1"), dop.ErrDenied, "role deposit")
	bob.change(id, putLines("a", "new", "att.internal.mtime", "2001-01-01T00:00:00Z"))
	equal(t, bob.get(id, "a"), "new")
}

// TestMangledInputChangesAllOrNothing cuts and garbles a change at random.
func TestMangledInputChangesAllOrNothing(t *testing.T) {
	s, random := newSite(t, operations.Options{}), rand.New(rand.NewPCG(1, 2))
	id, whole := s.admin.create(), putLines("a", "line\nput:elementid=x\n")+"remove:elementid=b\n"+putLines("c", "text")
	for range 150 {
		input := []byte(whole[:1+random.IntN(len(whole))])
		input[random.IntN(len(input))] = "\n:=&%-9x"[random.IntN(8)]
		before := s.admin.revision(id)
		if err := s.admin.tryChange(id, string(input)); err != nil {
			equal(t, dop.CodeOf(err) == dop.ErrBadRequest || dop.CodeOf(err) == dop.ErrProtocol, true)
			equal(t, s.admin.revision(id), before)
		}
	}
}

func TestRightsAreCheckedAgainAtTheCommit(t *testing.T) {
	s := newSite(t, operations.Options{})
	bob := s.user("bob")
	for _, write := range []struct{ operation, input, rulesLater string }{
		{dop.OpPutElement, "new", "# nobody"},
		{opChange, putLines("a", "new"), "# nobody"},
		{opChange, putLines("a", "new") + "set:elementid=b\n", "reject:1037/6 * elementid=a\naccept:* * *"},
	} {
		id := s.admin.create("a", "old")
		s.admin.grant(id, bob.id, "write")
		stream, err := bob.Invoke(t.Context(), dop.Request{Object: id, Operation: write.operation, Params: dop.NewPairs("elementid", "a")})
		must(t, err)
		_, err = io.WriteString(stream, write.input)
		must(t, err)
		must(t, stream.Flush())
		s.admin.put(id, "internal.rights", write.rulesLater)
		_ = stream.CloseWrite() // the status says why it failed
		_, err = stream.ReadStatus()
		stream.Close()
		refused(t, err, dop.ErrDenied)
		equal(t, s.admin.get(id, "a"), "old")
	}
}

func TestStagedPiecesAreTheSendersOwn(t *testing.T) {
	s := newSite(t, operations.Options{})
	ann, bob := s.user("ann"), s.user("bob")
	s.admin.grant(s.id, "*", "deposit")
	batch, head, rules := []string{"create", "1", "batch", "b"}, strings.Repeat("h", 20_000), "accept:1037/5 * *\n"
	_, _, err := ann.send(s.id, "dorepo/stage", putLines("f", head)+putLines("f", "tail")+putLines("r", rules)+"put:elementid=f\ndata:size=5\ncut", batch...)
	refused(t, err, dop.ErrBadRequest)
	equal(t, strings.Count(ann.do(s.id, "dorepo/staged", batch...), "staged:"), 3)

	input := "put:elementid=joined\n" + stagedLine(head) + stagedLine("tail") + "put:elementid=one\n" + stagedLine(head) +
		"put:elementid=internal.rights\n" + stagedLine(rules) + putLines("inline", "x")
	equal(t, bob.do(s.id, "dorepo/staged", batch...), "")
	refused(t, bob.tryChange(s.id, input, batch...), dop.ErrNoSuchElement, "not staged")
	refused(t, s.anonymous().try(s.id, "dorepo/staged", batch...), dop.ErrDenied, "anonymous")
	id := ann.change(s.id, input, batch...).Get("objectid")
	equal(t, bob.get(id, "joined")+bob.get(id, "one")+bob.get(id, "inline"), head+"tail"+head+"x")

	refused(t, ann.tryChange(s.id, putLines("inline", "x"), batch...), dop.ErrExists, "has been committed", id)
	equal(t, ann.do(s.id, "dorepo/staged", batch...), "committed:objectid="+id+"\n")
	ann.do(s.id, "dorepo/unstage", batch...)
	equal(t, ann.do(s.id, "dorepo/staged", batch...), "")
	_, _, err = bob.send(id, "dorepo/stage", putLines("f", "x"), "batch", "b")
	refused(t, err, dop.ErrDenied)
}

// pausing runs a function before its first write.
type pausing struct {
	bytes.Buffer
	first func()
}

func (p *pausing) Write(data []byte) (int, error) {
	if p.Len() == 0 {
		p.first()
	}
	return p.Buffer.Write(data)
}

func TestAZipIsOneStateOfTheObject(t *testing.T) {
	s := newSite(t, operations.Options{})
	var input strings.Builder
	for i := range 600 {
		input.WriteString(putLines(fmt.Sprint("f", i), fmt.Sprintf("%x", sha256.Sum256([]byte{byte(i)}))))
	}
	id := s.admin.change(s.id, input.String()+putLines("y", "public")+"grant:caller=*&role=read\n", "create", "1").Get("objectid")
	out := &pausing{first: func() { s.admin.change(id, "revoke:caller=*\n"+putLines("y", "secret")+putLines("z", "secret")) }}
	must(t, s.service.WriteZip(t.Context(), operations.Caller{}, id, out))
	archive, err := zip.NewReader(bytes.NewReader(out.Bytes()), int64(out.Len()))
	must(t, err)
	last, err := archive.File[len(archive.File)-1].Open()
	must(t, err)
	data, err := io.ReadAll(last)
	must(t, err)
	equal(t, fmt.Sprint(len(archive.File), " ", string(data)), "602 public")
}

func TestLogWithholdsWhatWasRemovedUnseen(t *testing.T) {
	s := newSite(t, operations.Options{})
	s.admin.grant(s.id, "*", "list")
	id := s.admin.change(s.id, putLines("secret-1", "x")+putLines("secret-2", "x")+putLines("kept", "x", "att.secret-3", "x")+putLines("seen", "x"),
		"create", "1", "att.secret-4", "x", "att.seen-too", "x").Get("objectid")
	s.admin.do(id, dop.OpDeleteElement, "elementid", "secret-1")
	s.admin.change(id, "remove:elementid=secret-2\nset:elementid=kept&unset=secret-3\ngrant:caller=*&role=read\n", "unset", "secret-4", "message", "secret-5")
	opened := time.Now().UnixMilli()
	eventually(t, func() bool { return time.Now().UnixMilli() > opened+5 })
	s.admin.change(id, "remove:elementid=seen\n", "unset", "seen-too")

	log := s.anonymous().do(s.id, dop.OpGetTransactions)
	lacks(t, log, "secret", "change_size")
	contains(t, log, "kept", "elementid=seen", "att.seen-too", "actor="+s.admin.id)
	contains(t, s.admin.do(s.id, dop.OpGetTransactions), "secret-1", "secret-5")
}

func TestOneCallersUnfinishedInputsAreBounded(t *testing.T) {
	s := newSite(t, operations.Options{})
	ann := s.user("ann")
	s.admin.grant(s.id, ann.id, "deposit")
	id, large := ann.create(), strings.Repeat("a", 900_000)
	for _, request := range []dop.Request{
		{Object: id, Operation: opChange},
		{Object: id, Operation: dop.OpPutElement, Params: dop.NewPairs("elementid", "internal.notes")},
	} {
		const calls = 12
		ctx, stop := context.WithCancel(t.Context())
		ended := make(chan error, calls)
		for range calls {
			stream, err := ann.Invoke(ctx, request)
			must(t, err)
			go func() {
				defer stream.Close()
				_, _ = io.WriteString(stream, "put:elementid=a&att.k="+large) // if the server stops reading, its status says why
				_, err := stream.ReadStatus()
				ended <- err
			}()
		}
		if err := <-ended; !errors.Is(err, dop.ErrServer) || !strings.Contains(err.Error(), "try again") {
			t.Errorf("%s gave %v", request.Operation, err)
		}
		ann.change(id, putLines("small", "x"))
		s.admin.put(id, "internal.notes", large)
		stop()
		eventually(t, func() bool { return ann.tryPut(id, "internal.notes", large) == nil })
	}
}
