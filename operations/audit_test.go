package operations_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
)

func TestAChangeHasOneRecordByEveryProtocol(t *testing.T) {
	s := newSite(t, operations.Options{Audit: true})
	query := func(filter ...string) []string { return strings.Fields(s.admin.do(s.id, dop.OpQueryAudit, filter...)) }
	part := func(record, name string) string {
		return s.admin.do(s.id, dop.OpGetAudit, "txnid", record, "txnpart", name)
	}
	typed := func(deposit operations.Deposit) string {
		object, err := s.service.Change(t.Context(), operations.Caller{ID: s.admin.id}, operations.Change{Create: true, Public: new(true), Deposit: deposit})
		must(t, err)
		return object.ID
	}
	const input = "put:elementid=a.txt\ndata:size=5\nhello"
	before := len(query("objectid", s.id, "opid", dop.OpCreateObject))
	ids := []string{
		s.admin.change(s.id, input+"grant:caller=*&role=read\n", "create", "1").Get("objectid"),
		typed(operations.Deposit{Files: func(yield func(operations.File, error) bool) {
			yield(operations.File{Name: "a.txt", Body: strings.NewReader("hello")}, nil)
		}}),
		typed(operations.Deposit{Zip: strings.NewReader(zipOf(t, "a.txt", "hello"))}),
	}
	for i, id := range ids {
		records := query("objectid", id, "opid", dop.OpCreateObject)
		equal(t, len(records), 1)
		info, err := dop.ParseMessage([]byte(part(records[0], "info")))
		must(t, err)
		equal(t, info.Get("created")+" "+info.Get("put")+" "+info.Get("rights"), id+" a.txt grant * read")
		if i < 2 {
			contains(t, part(records[0], "in"), input)
		}
		// It is still one of the repository's, once, and in its place.
		all := query("objectid", s.id)
		equal(t, strings.Count(strings.Join(all, " "), records[0]), 1)
		equal(t, slices.IsSorted(all), true)
	}
	equal(t, len(query("objectid", s.id, "opid", dop.OpCreateObject)), before+len(ids))

	s.admin.change(ids[0], "remove:elementid=a.txt\nset:elementid=b&att.k=v\n")
	contains(t, part(query("objectid", ids[0], "opid", opChange)[0], "info"), "set=b", "remove=a.txt")
	s.admin.change(ids[0], "", "delete", "1")
	equal(t, len(query("objectid", ids[0], "opid", dop.OpDeleteObject)), 1)
}
