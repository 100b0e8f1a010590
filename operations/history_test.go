package operations_test

import (
	"strings"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

const opVersions = "dorepo/versions"

func (c *session) getAt(id, element, at string) (string, error) {
	_, output, err := c.send(id, dop.OpGetElement, "", "elementid", element, "at", at)
	return output, err
}

// depositor returns a user who may create objects.
func (s *site) depositor(name string) *session {
	user := s.user(name)
	s.admin.grant(s.id, user.id, "deposit")
	return user
}

func TestReadersSeeOnlyPublishedVersions(t *testing.T) {
	s := newSite(t, operations.Options{})
	ann, bob, stranger := s.depositor("ann"), s.user("bob"), s.anonymous()
	id := ann.change(s.id, putLines("a", "secret"), "create", "1", "att.title", "Draft").Get("objectid")
	ann.change(id, putLines("a", "redacted")+"grant:caller=*&role=read\n", "att.title", "Final", "message", "Removed the secret")
	ann.put(id, "internal.rights", "accept:* * *\n")
	listed := ann.do(id, opVersions, "changes", "9")
	equal(t, column(t, listed, "kind")+", "+column(t, listed, "effect"), "created changed changed, described added added described replaced replaced")
	hashes := strings.Fields(column(t, listed, "hash"))

	for _, reader := range []*session{stranger, bob} { // no wildcard covers history
		equal(t, reader.do(id, opVersions, "changes", "9"), "")
		for _, at := range []string{"1", hashes[0], "99"} {
			for _, operation := range []string{dop.OpGetElement, dop.OpListElements, dop.OpGetAttributes, dop.OpSerializeObject, opVersions, "dorepo/history", "dorepo/revert", "dorepo/publish"} {
				refused(t, reader.try(id, operation, "at", at), dop.ErrDenied)
			}
		}
		refused(t, reader.try(id, "dorepo/purge"), dop.ErrDenied)
		refused(t, reader.tryPut(id, repo.PublishedElement, hashes[0]), dop.ErrDenied)
	}
	ann.do(id, "dorepo/publish", "at", "2")
	ann.put(id, "a", "third")
	got, err := stranger.getAt(id, "a", hashes[1][:8])
	must(t, err)
	equal(t, got+column(t, stranger.do(id, dop.OpGetAttributes, "at", "2"), "att.title"), "redactedFinal")
	lacks(t, stranger.do(id, opVersions, "changes", "9"), "secret", "ann", hashes[0], "changed:")
	_, err = stranger.getAt(id, "internal.rights", "2")
	refused(t, err, dop.ErrDenied)
	ann.do(id, "dorepo/publish", "at", "2", "undo", "1")
	_, err = stranger.getAt(id, "a", "2")
	refused(t, err, dop.ErrDenied, "role history")

	ann.grant(id, bob.id, "history")
	got, err = bob.getAt(id, "a", "1")
	must(t, err)
	equal(t, got, "secret")
	refused(t, bob.try(id, opVersions, "at", "99"), dop.ErrNoSuchElement, "no such version")
	refused(t, ann.try(id, "dorepo/purge"), dop.ErrDenied)
}

func TestRevertAndUndelete(t *testing.T) {
	s := newSite(t, operations.Options{})
	ann, bob := s.depositor("ann"), s.depositor("bob")
	id := ann.change(s.id, putLines("a", "one", "att.k", "v", "att.internal.mtime", "T")+putLines("b", "one")+"grant:caller=*&role=read\n", "create", "1", "att.title", "One").Get("objectid")
	state := func() string {
		described := ann.do(id, dop.OpGetAttributes)
		var parts []string
		for _, key := range []string{"elementid", "att.title", "att.extra", "att.k", "att.internal.mtime", "att.internal.created"} {
			parts = append(parts, column(t, described, key))
		}
		return strings.Replace(strings.Join(parts, ","), " internal.rights", "", 1)[:16] + ann.get(id, "a") + ann.get(id, "b")
	}
	first := state()
	must(t, ann.tryPut(id, "a", " more", "append", "1"))
	ann.change(id, "remove:elementid=b\n"+putLines("c", "two")+"set:elementid=a&att.k=w\nrevoke:caller=*\n", "att.title", "Two", "att.extra", "x")
	ann.do(id, "dorepo/revert", "at", "1", "elementid", "b")
	equal(t, ann.get(id, "a")+ann.get(id, "b"), "one moreone")
	ann.do(id, "dorepo/revert", "at", "1")
	equal(t, state(), first)
	refused(t, bob.try(id, dop.OpGetElement, "elementid", "a"), dop.ErrDenied) // the rules stay
	contains(t, s.admin.do(s.id, "dorepo/verify"), "missing=0&altered=0")

	ann.grant(id, bob.id, "read")
	ann.do(id, dop.OpDeleteObject)
	equal(t, column(t, ann.do(s.id, "dorepo/deleted"), "objectid")+bob.do(s.id, "dorepo/deleted"), id)
	refused(t, bob.try(id, "dorepo/undelete"), dop.ErrNoSuchObject)
	refused(t, bob.try(id, opVersions), dop.ErrNoSuchObject)
	refused(t, ann.try(id, "dorepo/revert", "at", "1"), dop.ErrBadRequest, "undelete")
	ann.do(id, "dorepo/undelete")
	equal(t, state()+bob.get(id, "b"), first+"one")
	refused(t, ann.try(id, "dorepo/undelete"), dop.ErrExists)

	s.admin.do(id, dop.OpDeleteObject)
	refused(t, ann.try(id, "dorepo/undelete"), dop.ErrDenied, "an administrator deleted")
	s.admin.change(s.id, "grant:caller="+bob.id+"&role=own\n", "create", "1", "objectid", id)
	equal(t, column(t, bob.do(id, opVersions), "kind"), "created")
	_, err := bob.getAt(id, "a", "1")
	refused(t, err, dop.ErrDenied)
	refused(t, s.admin.try(id, "dorepo/revert", "at", "1"), dop.ErrBadRequest, "earlier object")

	for _, mistaken := range []string{"at", "element"} {
		refused(t, s.admin.try(id, "dorepo/purge", mistaken, "1"), dop.ErrBadRequest, "nothing was purged")
	}
	status, _, err := s.admin.send(id, "dorepo/purge", "", "wait", "100000")
	must(t, err)
	equal(t, status.Get("erased")+column(t, s.admin.do(id, opVersions), "kind")+s.admin.do(s.id, "dorepo/deleted"), "1purged")
	refused(t, s.admin.try(id, "dorepo/undelete"), dop.ErrNoSuchElement, "purged")
}

func TestAnObjectWhoseRulesWerePurgedComesBackClosed(t *testing.T) {
	s := newSite(t, operations.Options{})
	ann, bob := s.depositor("ann"), s.user("bob")
	id := ann.create("a", "secret")
	ann.grant(id, s.user("eve").id, "read")
	s.admin.put(s.id, rights.DefaultElement, "accept:1037/5 * *\n")
	ann.do(id, dop.OpDeleteObject)
	s.admin.do(id, "dorepo/purge", "elementid", rights.ObjectElement)
	s.admin.do(id, "dorepo/undelete")
	refused(t, bob.try(id, dop.OpGetElement, "elementid", "a"), dop.ErrDenied)
	ann.grant(id, bob.id, "read")
	equal(t, bob.get(id, "a"), "secret")
}

func TestQuotasCountHistoryAndStagedBytes(t *testing.T) {
	s := newSite(t, operations.Options{Quota: repo.Quota{Owner: 10_000, Repository: 30_000}})
	ann, kB := s.depositor("ann"), func(n int, of string) string { return strings.Repeat(of, n*1000) }
	used := func() string { return column(t, ann.do(s.id, "dorepo/usage", "userid", ann.id), "bytes") }
	id := ann.create("a", kB(3, "1"))
	ann.put(id, "a", kB(3, "2"))
	_, _, err := ann.send(id, "dorepo/stage", putLines("b", kB(3, "3")), "batch", "b")
	must(t, err)
	equal(t, used(), "9000")
	refused(t, ann.tryPut(id, "c", kB(2, "4")), dop.ErrBadRequest, "quota", ann.id, "9.8 KiB")
	refused(t, ann.tryChange(s.id, putLines("c", kB(2, "4")), "create", "1"), dop.ErrBadRequest, "quota")
	_, err = ann.Invoke(t.Context(), dop.Request{Object: id, Operation: dop.OpPutElement, Params: dop.NewPairs("size", "2000")})
	refused(t, err, dop.ErrBadRequest, "quota")
	refused(t, ann.tryChange(id, "put:elementid=b\n"+stagedLine(kB(3, "3"))+"put:elementid=c\n"+stagedLine(kB(3, "3")), "batch", "b"), dop.ErrBadRequest, "quota")
	ann.change(id, "put:elementid=b\n"+stagedLine(kB(3, "3")), "batch", "b")
	ann.put(id, "full", kB(1, "5"))
	equal(t, used(), "10000")
	ann.grant(id, "*", "read") // rules and reverts need no room
	ann.do(id, "dorepo/revert", "at", "2")

	other := s.admin.create("a", kB(15, "6"))
	refused(t, s.admin.tryPut(other, "b", kB(6, "7")), dop.ErrBadRequest, "the repository has used")
	refused(t, ann.try(s.id, "dorepo/usage"), dop.ErrDenied)
	s.admin.do(id, "dorepo/purge", "shallow", "1")
	equal(t, used(), "0")
}

func TestRevertingAppendsTakesRoom(t *testing.T) {
	s := newSite(t, operations.Options{Quota: repo.Quota{Owner: 10_000}})
	ann := s.depositor("ann")
	id := ann.create("a", strings.Repeat("x", 4000))
	for range 2 {
		must(t, ann.tryPut(id, "a", "y", "append", "1"))
	}
	ann.do(id, "dorepo/revert", "at", "2")
	refused(t, ann.try(id, "dorepo/revert", "at", "3"), dop.ErrBadRequest, "quota")
	equal(t, column(t, ann.do(s.id, "dorepo/usage", "userid", ann.id), "bytes"), "8002")
}

func TestAnIdentityObjectIsNoFreeStorage(t *testing.T) {
	s := newSite(t, operations.Options{})
	eve, data := s.user("eve"), strings.Repeat("x", 6<<20)
	s.admin.do(s.id, dop.OpCreateObject, "objectid", eve.id)
	for range 2 {
		eve.put(eve.id, "a", data)
	}
	refused(t, eve.tryPut(eve.id, "a", data), dop.ErrBadRequest, "its own object")
	_, _, err := eve.send(eve.id, "dorepo/stage", putLines("a", "x"), "batch", "b")
	refused(t, err, dop.ErrDenied)
	for range 6 {
		err = eve.try(eve.id, dop.OpSetAttributes, "att.k", data[:900_000])
	}
	refused(t, err, dop.ErrBadRequest, "its own object")
	s.admin.do(eve.id, dop.OpDeleteObject)
	refused(t, eve.try(eve.id, "dorepo/undelete"), dop.ErrNoSuchObject)
}
