package storage_test

import (
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func TestPurgeErasesTheAuditOfADepositAndOfLateReads(t *testing.T) {
	ctx, c := t.Context(), &clock{}
	source, mirror := storagetest.Repository(t, repo.Options{Now: c.now}), storagetest.Repository(t, repo.Options{Now: c.now})
	id, err := source.Create(ctx, repo.NewObject{ID: "p/a&b"})
	must(t, err)
	copyTo(t, source, mirror, true)
	must(t, source.Purge(ctx, repo.Purge{Object: lookup(t, source, id)}))
	c.advance(time.Hour)
	records := []struct {
		object, operation, info string
		erased                  bool
	}{
		{id, "1037/5", "do:outcome=ok", true},
		{"p/repository", "1037/1", "do:a=b&created=p/a%26b&outcome=ok", true},
		{"p/repository", "dorepo/change", "do:a=b&params.create=1&created=p/a%26b&outcome=ok", true},
		{"p/repository", "dorepo/stage", "do:a=b&params.create=1&outcome=ok", true},
		{"p/repository", "dorepo/change", "do:a=b&params.create=1&created=p/other&outcome=ok", false},
		{"p/other", "dorepo/change", "do:outcome=ok", false},
	}
	for _, r := range records {
		must(t, mirror.AddAuditRecord(ctx, repo.AuditRecord{Time: c.now().UnixMilli(), Object: r.object, Operation: r.operation, Info: []byte(r.info)}))
	}
	copyTo(t, source, mirror, true)
	left := collect(t, mirror.AuditRecords(ctx, repo.AuditFilter{}))
	same(t, len(left), nil, len(records))
	for i, r := range records {
		if erased := string(left[i].Info) != r.info; erased != r.erased {
			t.Errorf("%+v is now %s", r, left[i].Info)
		}
	}
}
