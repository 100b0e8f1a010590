package web

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// audited waits for a record, which is written after the answer, and returns its info and its output.
func (w *world) audited(filter repo.AuditFilter) answer {
	w.t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		for record, err := range w.site.repo.AuditRecords(w.t.Context(), filter) {
			must(w.t, err)
			text := strings.Builder{}
			if text.Write(record.Info); record.Output.Size > 0 {
				stored, err := w.site.repo.Read(w.t.Context(), record.Output, 0, -1)
				must(w.t, err)
				output, err := zstd.NewReader(stored)
				must(w.t, err)
				_, err = io.Copy(&text, output)
				must(w.t, err)
				output.Close()
				stored.Close()
			}
			return answer{t: w.t, what: "the record", body: text.String()}
		}
	}
	w.t.Fatalf("no record matches %+v", filter)
	return answer{}
}

func TestTheAuditOfPages(t *testing.T) {
	w := newWorldWith(t, operations.Options{Audit: true})
	id := w.deposit("title", "Tides", "public", "true", "@a.bin", "1", "@b.bin", "2")
	w.audited(repo.AuditFilter{Object: id, Operation: dop.OpCreateObject}).is(0, "put=a.bin,b.bin", "rights=grant")

	w.stranger.get("/" + id).is(200)
	w.guest.get(apiLink(id)).is(200)
	for _, caller := range []string{dop.AnonymousID, guestID} {
		w.audited(repo.AuditFilter{Caller: caller, Operation: dop.OpGetAttributes}).
			is(0, "\nobjatts:", "att.title=Tides", "\nelementatts:elementid=b.bin", digest("2")).lacks("internal.rights")
	}
	for page, operation := range map[string]string{"/": dop.OpListObjects, "/console/status": dop.OpGetTransactions} {
		w.admin.get(page).is(200)
		w.audited(repo.AuditFilter{Caller: adminID, Operation: operation}).is(0, "\nmisc:", id)
	}

	for page, operation := range map[string]string{
		"/console/deposit": dop.OpCreateObject, consoleLink("edit", id): dop.OpSetAttributes,
		"/console/status": dop.OpGetTransactions, "/console/search?q=tides": dop.OpSearch,
	} {
		w.guest.get(page)
		w.audited(repo.AuditFilter{Caller: guestID, Operation: operation}).is(0, "outcome=denied")
	}
}
