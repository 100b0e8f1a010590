package operations_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/operations/mirror"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

func TestEveryOperationAsEveryCaller(t *testing.T) {
	s := newSite(t, operations.Options{Audit: true})
	s.enableSearch()
	mirror.New(s.repo, mirror.Options{ID: s.id}).Register(s.service)
	reader, writer := s.user("reader"), s.user("writer")
	callers := map[string]*session{
		"anonymous": s.anonymous(), "stranger": s.user("stranger"), "reader": reader, "writer": writer,
		"delegate": s.user("delegate", certificate(t, writer.id, prefix+"/delegate", 2*time.Hour)),
		"admin":    s.admin, "repository": s.connect(s.id, dop.KeyAuth(s.id, keyOf(s.id))),
	}
	s.admin.grant(s.id, reader.id, "list")
	s.admin.grant(s.id, writer.id, "deposit")
	record, _, _ := strings.Cut(s.admin.do(s.id, dop.OpQueryAudit), "\n")

	const admins = "admin repository"
	const writers = "writer delegate " + admins
	const readers = "reader " + writers
	table := []struct {
		operation, allowed string
		onRepository       bool
		params             []string
	}{
		{dop.OpListOperations, readers, false, nil},
		{dop.OpCreateObject, writers, true, nil},
		{dop.OpAddType, writers, false, []string{"type", "t"}},
		{dop.OpRemoveType, writers, false, []string{"type", "t"}},
		{dop.OpHasType, readers, false, []string{"type", "t"}},
		{dop.OpGetElement, readers, false, []string{"elementid", "e"}},
		{dop.OpPutElement, writers, false, []string{"elementid", "e"}},
		{dop.OpDeleteElement, writers, false, []string{"elementid", "e"}},
		{dop.OpListElements, readers, false, nil},
		{dop.OpListTypes, readers, false, nil},
		{dop.OpListObjects, readers, true, nil},
		{dop.OpQueryAudit, admins, true, nil},
		{dop.OpGetAudit, admins, true, []string{"txnid", record, "txnpart", "info"}},
		{dop.OpGetCredentials, admins, false, nil},
		{dop.OpAddCredential, admins, false, nil},
		{dop.OpGetTransactions, readers, true, nil},
		{dop.OpObjectExists, readers, false, nil},
		{dop.OpPushTransaction, admins, true, []string{"txn_type", "add", "object_id", prefix + "/pushed", "tstamp", "1"}},
		{dop.OpSerializeObject, readers, false, nil},
		{dop.OpSetAttributes, writers, false, []string{"att.k", "v"}},
		{dop.OpGetAttributes, readers, false, nil},
		{dop.OpDeleteAttributes, writers, false, []string{"att", "k"}},
		{dop.OpGrantKey, admins, false, nil},
		{dop.OpCheckAccess, readers, false, []string{"operationid", dop.OpGetElement}},
		{dop.OpSearch, readers, true, []string{"query", "*:*"}},
		{"dorepo/rights", admins, false, nil},
		{"dorepo/grant", admins, false, []string{"caller", "x/y", "role", "read"}},
		{"dorepo/revoke", admins, false, []string{"caller", "x/y"}},
		{"dorepo/staged", writers, false, []string{"batch", "b"}},
		{"dorepo/unstage", writers, false, []string{"batch", "b"}},
		{"dorepo/stage", writers, false, []string{"batch", "b"}},
		{"dorepo/change", writers, false, []string{"att.k", "v"}},
		{"dorepo/verify", admins, true, nil},
		{"dorepo/versions", readers, false, nil},
		{"dorepo/history", admins, false, []string{"at", "1"}},
		{"dorepo/publish", admins, false, []string{"at", "1"}},
		{"dorepo/revert", admins, false, []string{"at", "1"}},
		{"dorepo/undelete", admins, false, nil},
		{"dorepo/purge", admins, false, []string{"elementid", "e", "wait", "0"}},
		{"dorepo/deleted", readers, true, nil},
		{dop.OpDeleteObject, admins, false, nil},
	}
	offered := strings.Fields(s.admin.do(s.id, dop.OpListOperations))
	// Package mirror tests what these do; here they need only be refused.
	mirroring := []string{
		"dorepo/mirror-invite", "dorepo/mirror-remove", "dorepo/mirror-status", "dorepo/mirror-checkin", "dorepo/push-handles",
		"dorepo/mirror-deletions", "dorepo/mirror-revivals", "dorepo/migrate-check",
		"dorepo/mirror-versions", "dorepo/mirror-version-parts", "dorepo/mirror-push-versions",
	}
	contains(t, strings.Join(offered, " "), mirroring...)
	equal(t, len(table)+len(mirroring), len(offered)+1) // the repository cannot be deleted

	for name, caller := range callers {
		id := s.admin.create("e", "content")
		s.admin.grant(id, reader.id, "read")
		s.admin.grant(id, writer.id, "write")
		for _, operation := range mirroring {
			if !slices.Contains(strings.Fields(admins), name) {
				refused(t, caller.try(s.id, operation), dop.ErrDenied)
			}
		}
		credential := string(certificate(t, s.admin.id, id, 2*time.Hour))
		for _, row := range table {
			object := id
			if row.onRepository {
				object = s.id
			}
			want := slices.Contains(strings.Fields(row.allowed), name)
			_, list, _ := caller.send(object, dop.OpListOperations, "")
			if listed := slices.Contains(strings.Fields(list), row.operation); listed != want {
				t.Errorf("%s listed for %s: %v", row.operation, name, listed)
			}
			_, answer, _ := caller.send(object, dop.OpCheckAccess, "", "operationid", row.operation)
			if promised := column(t, answer, "result") == "1"; promised != want {
				t.Errorf("%s promised to %s: %v", row.operation, name, promised)
			}
			input := credential
			if strings.HasPrefix(row.operation, "dorepo/") {
				input = putLines("e", "content")
			}
			_, _, err := caller.send(object, row.operation, input, row.params...)
			if want && row.operation == "dorepo/undelete" {
				refused(t, err, dop.ErrExists, "not deleted")
			} else if want && err != nil || !want && dop.CodeOf(err) != dop.ErrDenied {
				t.Errorf("%s as %s: %v", row.operation, name, err)
			}
		}
	}
}

func TestWritingContentReachesNoRulesCredentialsOrKeys(t *testing.T) {
	s := newSite(t, operations.Options{})
	writer, anonymous := s.user("writer"), s.anonymous()
	const open = "accept:* * *\n"
	for _, rules := range []string{
		"accept:1037/5,1037/6,1037/7,1037/49,1037/51 " + writer.id + " *",
		"accept:* * *",
		"accept:* " + prefix + "/wr* *",
		"accept:1037/* " + writer.id + " *",
		"accept:* " + writer.id + " elementid=*",
		"accept:* " + writer.id + " elementid=e,internal.*,obj_*,do.*",
	} {
		id := s.admin.create(rights.ObjectElement, rules)
		writer.put(id, "e", "fine")
		for _, name := range []string{rights.ObjectElement, "internal.other", "obj_credentials", "do.granted_key.1"} {
			refused(t, writer.tryPut(id, name, open), dop.ErrDenied, name)
			refused(t, writer.tryPut(id, name, open, "append", "1"), dop.ErrDenied)
			refused(t, writer.try(id, dop.OpPutElement, "elementid", "e", "ELEMENTID", name), dop.ErrDenied)
			refused(t, writer.try(id, dop.OpDeleteElement, "elementid", name), dop.ErrDenied)
			refused(t, writer.try(id, dop.OpSetAttributes, "elementid", name, "att.k", "v"), dop.ErrDenied)
			refused(t, writer.try(id, dop.OpSetAttributes, "elementid", name), dop.ErrDenied)
			refused(t, writer.try(id, dop.OpDeleteAttributes, "elementid", name, "att", "k"), dop.ErrDenied)
		}
		refused(t, writer.try(id, "dorepo/grant", "caller", "*", "role", "own", "elementid", "e"), dop.ErrDenied)
		refused(t, writer.try(id, dop.OpGetElement, "elementid", rights.ObjectElement), dop.ErrDenied)
		equal(t, s.admin.get(id, rights.ObjectElement), rules)
	}

	for _, rules := range []string{"accept:* " + writer.id + " *", "accept:1037/6 * elementid=internal.rights"} {
		writer.put(s.admin.create(rights.ObjectElement, rules), rights.ObjectElement, open)
	}

	s.admin.put(s.id, rights.DefaultElement, "accept:* "+writer.id+",1037/anon *")
	writer.put(s.admin.create(), rights.ObjectElement, open)
	refused(t, anonymous.tryPut(s.admin.create(), rights.ObjectElement, open), dop.ErrDenied)
	for _, name := range []string{rights.ObjectElement, rights.DefaultElement, rights.ListsElement, rights.ForwardingElement} {
		refused(t, writer.tryPut(s.id, name, ""), dop.ErrDenied)
	}
	_, _, err := anonymous.send(s.id, dop.OpCreateObject, zipOf(t, rights.ObjectElement, open), "initencoding", "basiczip")
	refused(t, err, dop.ErrDenied, rights.ObjectElement)
}

func TestReservedOperationsNeedNaming(t *testing.T) {
	s := newSite(t, operations.Options{})
	user := s.user("user")
	s.service.Register(operations.Operation{ID: dop.OpPushTransaction, OnRepository: true, Reserved: true, Serve: func(context.Context, *operations.Task, *dop.Call) error { return nil }})
	s.admin.put(s.id, rights.ObjectElement, "accept:* * *\naccept:1037/*,dorepo/* "+user.id+" *")
	refused(t, user.try(s.id, dop.OpPushTransaction), dop.ErrDenied)
	s.admin.grant(s.id, user.id, "push")
	user.do(s.id, dop.OpPushTransaction)
	refused(t, user.try(s.id, dop.OpQueryAudit), dop.ErrDenied)
	for _, operation := range []string{"dorepo/verify", "dorepo/purge"} {
		refused(t, user.try(s.id, operation), dop.ErrDenied)
	}
	s.admin.grant(s.id, user.id, "audit")
	user.do(s.id, dop.OpQueryAudit)
	equal(t, column(t, user.do(s.id, "dorepo/verify"), "missing"), "0")
	contains(t, user.do(s.id, "dorepo/verify"), "working:bytes=", "&total=")
}

func TestCreator(t *testing.T) {
	s := newSite(t, operations.Options{})
	alice, bob, anonymous := s.user("alice"), s.user("bob"), s.anonymous()
	s.admin.grant(s.id, "*", "deposit")
	id := alice.create("e", "mine")
	equal(t, column(t, alice.do(id, dop.OpListElements), "elementid"), "e")
	refused(t, bob.try(id, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)

	alice.put(id, rights.ObjectElement, "reject:* * *\n")
	equal(t, alice.get(id, "e"), "mine")
	s.admin.do(id, "dorepo/revoke", "caller", alice.id, "role", "write")
	refused(t, alice.tryPut(id, "e", "changed"), dop.ErrDenied)
	refused(t, alice.try(id, dop.OpDeleteObject), dop.ErrDenied)
	refused(t, alice.try(id, "dorepo/grant", "caller", alice.id, "role", "own"), dop.ErrDenied)
	equal(t, alice.get(id, "e"), "mine")
	s.admin.do(id, "dorepo/revoke", "caller", strings.ToUpper(alice.id))
	refused(t, alice.try(id, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)
	s.admin.grant(id, alice.id, "read")
	equal(t, alice.get(id, "e"), "mine")
	refused(t, alice.tryPut(id, "e", "changed"), dop.ErrDenied)

	refused(t, anonymous.tryPut(anonymous.create(), "e", "x"), dop.ErrDenied)
}

func TestChosenIDs(t *testing.T) {
	dir := directory{}
	s, other := newSiteIn(t, dir, prefix, operations.Options{}), newSiteIn(t, dir, "20.500.9", operations.Options{})
	alice, bob := s.user("alice"), s.user("bob")
	s.admin.grant(s.id, "*", "deposit")
	create := func(c *session, id string) error { return c.try(s.id, dop.OpCreateObject, "objectid", id) }
	here := handle.NewValue(1, handle.TypeObjectServer, []byte(s.id))
	s.putHandle(prefix+"/link", handle.NewValue(1, handle.TypeURL, []byte("https://example.org/")))
	s.putHandle(prefix+"/secret", here, handle.NewValue(300, handle.TypeSecretKey, []byte("s")))
	other.putHandle("20.500.9/registered", here)
	gone := bob.create()
	bob.do(gone, dop.OpDeleteObject)

	for id, why := range map[string]string{
		strings.ToUpper(bob.id): "identity", prefix + "/secret": "identity", other.admin.id: "identity",
		s.admin.id: "reserved", "0.NA/20.500.77": "reserved",
		prefix + "/link": "handle exists", other.admin.create(): "handle exists", gone: "somebody else's",
	} {
		refused(t, create(alice, id), dop.ErrDenied, why)
	}
	refused(t, create(alice, s.id), dop.ErrExists)
	refused(t, create(s.admin, dop.AnonymousID), dop.ErrBadRequest)
	for _, id := range []string{alice.id, prefix + "/new", "20.500.9/registered", "20.500.9/free", "20.500.404/x", "no-handle"} {
		must(t, create(alice, id))
	}
	must(t, create(bob, gone))
	must(t, create(s.admin, prefix+"/link"))
}

func TestNothingWithheldIsDisclosed(t *testing.T) {
	s := newSite(t, operations.Options{})
	guest := s.anonymous()
	s.admin.grant(s.id, "*", "list")
	s.admin.put(s.id, rights.DefaultElement, "accept:* * *")
	const closed = "reject:* * *"
	private := s.admin.create(rights.ObjectElement, closed, "SECRET-a", "x")
	deleted := s.admin.create(rights.ObjectElement, closed, "SECRET-b", "x")
	s.admin.do(deleted, dop.OpSetAttributes, "att.k", "SECRET")
	s.admin.do(deleted, dop.OpDeleteObject)
	reborn := s.admin.create(rights.ObjectElement, closed, "SECRET-c", "x")
	s.admin.do(reborn, dop.OpDeleteObject)
	s.admin.do(s.id, dop.OpCreateObject, "objectid", reborn)

	for _, rules := range []string{
		"reject:1037/5 * elementid=SECRET*\naccept:* * *",
		"accept:1037/5 * elementid=open*\naccept:1037/8,1037/48,1037/50 * *",
	} {
		id := s.admin.create("open", "text", "SECRET-d", "x", rights.ObjectElement, rules)
		s.admin.do(id, dop.OpSetAttributes, "elementid", "SECRET-d", "att.k", "SECRET")
		s.admin.do(id, dop.OpSetAttributes, "att.title", "SECRET draft", "att.kept", "visible")
		s.admin.do(id, dop.OpSetAttributes, "att.title", "final")

		equal(t, column(t, guest.do(id, dop.OpListElements), "elementid"), "open")
		equal(t, column(t, guest.do(id, dop.OpGetAttributes), "elementid"), "open")
		refused(t, guest.try(id, dop.OpGetAttributes, "elementid", "SECRET-d"), dop.ErrDenied)
		entries := unzip(t, guest.do(id, dop.OpSerializeObject))
		equal(t, len(entries), 2)
		equal(t, entries["open"], "text")
		lacks(t, entries["_internal/metadata"], "SECRET", "internal.rights")
		for _, operation := range []string{dop.OpListObjects, dop.OpGetTransactions} {
			output := guest.do(s.id, operation)
			contains(t, output, id)
			lacks(t, output, "SECRET", "internal.", private, deleted)
		}
	}
	contains(t, guest.do(s.id, dop.OpGetTransactions), "att.kept=visible", "att.title=final", "elementid=open")

	noBytes := s.admin.create("e", "SECRET", rights.ObjectElement, "reject:1037/5 * *\naccept:* * *")
	equal(t, len(unzip(t, guest.do(noBytes, dop.OpSerializeObject))), 1)
	noAttributes := s.admin.create("e", "text", rights.ObjectElement, "accept:1037/5,1037/48 * *")
	s.admin.do(noAttributes, dop.OpSetAttributes, "att.k", "SECRET")
	lacks(t, unzip(t, guest.do(noAttributes, dop.OpSerializeObject))["_internal/metadata"]+guest.do(s.id, dop.OpGetTransactions), "SECRET")
	refused(t, guest.try(s.admin.create(rights.ObjectElement, "accept:1037/48 * *"), dop.OpSerializeObject), dop.ErrDenied)
}

func TestRulesOnParameters(t *testing.T) {
	s := newSite(t, operations.Options{})
	guest := s.anonymous()
	id := s.admin.create("DO_canonical", "x", rights.ObjectElement, `
		reject:1037/5 * elementid=DO_canonical
		accept:1037/5 * *
		accept:1037/6 * elementid=log&append=1
		accept:1037/49,1037/51 * att.note=*
		accept:1037/45,1037/50 * elementid=log`)
	refused(t, guest.try(id, dop.OpGetElement), dop.ErrDenied)
	must(t, guest.tryPut(id, "log", "line", "append", "yes"))
	refused(t, guest.tryPut(id, "log", "line"), dop.ErrDenied)
	refused(t, guest.tryPut(id, "log", "line", "append", "1", "att.title", "t"), dop.ErrDenied)
	guest.do(id, dop.OpSetAttributes, "att.note", "n")
	refused(t, guest.try(id, dop.OpSetAttributes, "att.note", "n", "att.title", "t"), dop.ErrDenied)
	refused(t, guest.try(id, dop.OpDeleteAttributes, "att", "note,title", "att.note", ""), dop.ErrDenied)
	refused(t, guest.try(id, dop.OpDeleteObject, "elementid", "log"), dop.ErrDenied)
	refused(t, guest.try(id, dop.OpGetAttributes), dop.ErrDenied)
	contains(t, guest.do(id, dop.OpListOperations), "1037/6\n")

	ask := func(c *session, params ...string) string {
		return column(t, c.do(id, dop.OpCheckAccess, append(params, "operationid", dop.OpGetElement)...), "result")
	}
	equal(t, ask(guest, "params.elementid", "log"), "1")
	equal(t, ask(s.admin, "userid", "x/y"), "0")
	refused(t, guest.try(id, dop.OpCheckAccess, "operationid", dop.OpGetElement, "userid", "x/y"), dop.ErrDenied)
}

func TestRulesThatDoNotParse(t *testing.T) {
	s := newSite(t, operations.Options{})
	guest := s.anonymous()
	const bad = "accept:1037/5 * *\r\npermit:1037/6 * *\r\n"
	s.admin.put(s.id, rights.DefaultElement, "\uFEFFaccept:* * *\r\n")
	id := s.admin.create("e", "x")
	refused(t, s.admin.tryPut(id, rights.ObjectElement, bad), dop.ErrBadRequest, "line 2")
	refused(t, s.admin.tryPut(s.id, rights.DefaultElement, bad, "append", "1"), dop.ErrBadRequest, "line 3")
	_, _, err := s.admin.send(s.id, dop.OpCreateObject, exportOf(t, rights.ObjectElement, bad), "initencoding", "basiczip")
	refused(t, err, dop.ErrBadRequest, "line 2")

	mirrorIn := func(id, name, text string) {
		upload := s.repo.NewUpload()
		defer upload.Close()
		content, err := upload.Add(t.Context(), name, strings.NewReader(text))
		must(t, err)
		record := repo.Transaction{Kind: repo.UpdateElement, ObjectID: id, Element: name, Stamp: time.Now().UnixMilli() + 1000}
		must(t, s.repo.Merge(t.Context(), repo.Changes{Transactions: []repo.Incoming{{Transaction: record, Content: &content}}}))
	}
	guest.get(id, "e")
	mirrorIn(id, rights.ObjectElement, bad)
	refused(t, guest.try(id, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)
	s.admin.put(id, rights.ObjectElement, "")
	guest.get(id, "e")
	mirrorIn(s.id, rights.ListsElement, "accept:* * *")
	refused(t, guest.try(id, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)
}

func TestPublicAndPrivate(t *testing.T) {
	s := newSite(t, operations.Options{})
	staff, guest, admin := s.user("staff-1"), s.anonymous(), operations.Caller{ID: s.admin.id}
	s.admin.put(s.id, rights.ListsElement, "staff\n"+prefix+"/staff-*\n")
	s.admin.do(s.id, "dorepo/grant", "caller", "staff", "role", "write", "default", "1")
	id := s.admin.create("e", "x")

	must(t, s.service.SetPublic(t.Context(), admin, id, true))
	guest.get(id, "e")
	staff.put(id, "e", "the default rules were kept")
	equal(t, column(t, s.admin.do(id, "dorepo/rights"), "roles"), "read,write read")
	must(t, s.service.SetPublic(t.Context(), admin, id, false))
	refused(t, guest.try(id, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)

	s.admin.put(s.id, rights.DefaultElement, "accept:* * *\naccept:1037/5 1037/anon *")
	refused(t, guest.try(id, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)
	id = s.admin.create("e", "x")
	guest.get(id, "e")
	must(t, s.service.SetPublic(t.Context(), admin, id, false))
	refused(t, guest.try(id, dop.OpGetElement, "elementid", "e"), dop.ErrDenied)
	refused(t, s.admin.try(id, "dorepo/grant", "caller", "*", "role", "boss"), dop.ErrBadRequest, "read, write")
	refused(t, s.admin.try(id, "dorepo/grant", "caller", "*", "role", "deposit"), dop.ErrBadRequest, "on the repository")
}

func BenchmarkRightsCheck(b *testing.B) {
	s := newSite(b, operations.Options{})
	id := s.admin.create("e", "x")
	s.admin.grant(id, prefix+"/writer", "write")
	s.admin.grant(id, prefix+"/reader", "read")
	object, err := s.repo.Object(b.Context(), id)
	must(b, err)
	caller, params := operations.Caller{ID: prefix + "/reader"}, dop.NewPairs("elementid", "e")
	b.ReportAllocs()
	for b.Loop() {
		if access, err := s.service.Access(b.Context(), caller, object); err != nil || !access.Allows(dop.OpGetElement, params) {
			b.Fatal("not allowed", err)
		}
	}
}
