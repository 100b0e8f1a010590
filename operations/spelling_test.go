package operations_test

import (
	"strings"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo/rights"
)

const fromMac, typed = "Mu\u0308ller.txt", "M\u00fcller.txt"

func TestNameStandsForItsOneEquivalent(t *testing.T) {
	s := newSite(t, operations.Options{})
	for stored, asked := range map[string]string{
		fromMac: typed, typed: fromMac, "\u1112\u1161\u11ab": "\ud55c", "\u30ab\u3099": "\u30ac",
		"\u00e9t\u00e9/" + fromMac: "\u00e9t\u00e9/" + typed, strings.Repeat("e\u0301/", 9): strings.Repeat("\u00e9/", 9),
	} {
		id := s.admin.create(stored, "first")
		equal(t, s.admin.get(id, asked), "first")
		s.admin.put(id, asked, "second")
		s.admin.do(id, dop.OpSetAttributes, "elementid", asked, "att.k", "v")
		equal(t, column(t, s.admin.do(id, dop.OpGetAttributes, "elementid", asked), "att.k"), "v")
		refused(t, s.admin.tryChange(id, putLines(asked, "kept"), "keep", "1"), dop.ErrBadRequest, "already has")
		s.admin.change(id, putLines(asked, "third"))
		_, _, err := s.admin.send(id, "dorepo/stage", putLines(asked, "ha"), "batch", "b")
		must(t, err)
		s.admin.change(id, dop.NewMessage("put", "elementid", asked).String()+"\n"+stagedLine("ha")+stagedLine("ha"), "batch", "b")
		equal(t, s.admin.get(id, stored), "haha")
		equal(t, column(t, s.admin.do(id, dop.OpListElements), "elementid"), stored)
		s.admin.do(id, dop.OpDeleteElement, "elementid", asked)
		equal(t, s.admin.do(id, dop.OpListElements), "")
	}
}

func TestTwinsStayApart(t *testing.T) {
	s := newSite(t, operations.Options{})
	const both, neither = "\u00e4\u00f6", "\u00e4o\u0308"
	id := s.admin.change(s.id, putLines(both, "composed")+putLines("a\u0308o\u0308", "decomposed"), "create", "1").Get("objectid")
	s.admin.put(id, both, "replaced")
	equal(t, s.admin.get(id, both)+" "+s.admin.get(id, "a\u0308o\u0308"), "replaced decomposed")
	refused(t, s.admin.try(id, dop.OpGetElement, "elementid", neither), dop.ErrNoSuchElement)
}

func TestRulesSeeTheStoredName(t *testing.T) {
	s := newSite(t, operations.Options{})
	bob := s.user("bob")
	closed := s.admin.create(fromMac, "secret", rights.ObjectElement, "reject:* * elementid="+fromMac+"\naccept:* "+bob.id+" *\n")
	for _, operation := range []string{dop.OpGetElement, dop.OpGetAttributes, dop.OpDeleteElement, dop.OpSetAttributes} {
		refused(t, bob.try(closed, operation, "elementid", typed), dop.ErrDenied)
	}
	refused(t, bob.tryPut(closed, typed, "forged"), dop.ErrDenied)
	refused(t, bob.tryChange(closed, putLines(typed, "forged")), dop.ErrDenied)
	equal(t, s.admin.get(closed, typed), "secret")

	// A stranger's refusal is the same whether or not the element exists.
	refused(t, s.anonymous().try(closed, dop.OpGetElement, "elementid", typed), dop.ErrDenied, typed)

	open := s.admin.create(fromMac, "text", rights.ObjectElement, "accept:1037/5 * elementid="+fromMac+"\n")
	equal(t, bob.get(open, typed), "text")
}
