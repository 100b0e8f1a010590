package cnri

import (
	"fmt"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// record makes a handle of values that are written as INDEX:TYPE=DATA.
func record(name string, values ...string) *handle.Record {
	r := &handle.Record{Name: name, Stamp: 1, Deleted: len(values) == 0}
	for _, text := range values {
		var index uint32
		var typ, data string
		fmt.Sscan(strings.NewReplacer(":", " ", "=", " ").Replace(text), &index, &typ, &data) //nolint:errcheck // a test compares the result
		r.Values = append(r.Values, handle.NewValue(index, typ, []byte(data)))
	}
	return r
}

func newFollower(t *testing.T, own ...*handle.Record) *Handles {
	h := &Handles{State: "cursor", Local: Local{Repo: storagetest.Repository(t, repo.Options{}), ID: "1/repository", Followed: "1/repository", Admin: "1/admin"}}
	for _, r := range own {
		h.Own = append(h.Own, r.Name)
	}
	must(t, h.Repo.Merge(t.Context(), repo.Changes{Handles: own}))
	must(t, h.Repo.Handles().SetHomed(t.Context(), handle.RootPrefix, true))
	return h
}

func (h *Handles) want(t *testing.T, name, want string) {
	t.Helper()
	stored, err := h.Repo.Handles().Get(t.Context(), name)
	must(t, err)
	var got []string
	for _, v := range stored.Values {
		got = append(got, fmt.Sprintf("%d:%s=%s", v.Index, v.Type, v.Data))
	}
	if strings.Join(got, " ") != want {
		t.Errorf("%s has %q, not %q", name, got, want)
	}
}

func TestHandleThatCannotBeStoredHoldsUpNoOther(t *testing.T) {
	h, skipped := newFollower(t), 0
	h.Skipped = func(error) { skipped++ }
	must(t, h.apply(t.Context(), []*handle.Record{
		record("1/"+strings.Repeat("X", 2109), "1:URL=a"), record("1/\xff", "1:URL=a"), record("1/\x00", "1:URL=a"), record("NO SLASH", "1:URL=a"),
		{Name: "2/3", Home: true}, record("1/GOOD", "2:URL=first", "1:URL=second"),
	}, true))
	if h.want(t, "1/good", "2:URL=first 1:URL=second"); skipped != 5 {
		t.Errorf("%d were reported", skipped)
	}
}

func TestOwnHandlesTakeTheValuesThatDoNotCollide(t *testing.T) {
	const prefix, repository, admin = "1:HS_SITE=new 100:HS_ADMIN=new", "300:HS_PUBKEY=new", "300:HS_PUBKEY=new"
	h := newFollower(t, record("0.NA/1", strings.Fields(prefix)...), record("1/repository", repository), record("1/admin", admin))
	arrive := func(records ...*handle.Record) { must(t, h.apply(t.Context(), records, false)) }
	theirAdmin := record("1/ADMIN", "300:HS_PUBKEY=old", "301:HS_SECKEY=old")
	theirPrefix := record("0.NA/1", "2:HS_SITE=old", "100:HS_ADMIN=old", "101:DESC=d", "200:HS_VLIST=g", "300:HS_PUBKEY=k")
	arrive(theirPrefix, theirAdmin, record("1/REPOSITORY", "301:HS_PUBKEY=old", "7:CNRI.OBJECT_SERVER_INFO=old", "8:DESC=d"))
	h.want(t, "0.NA/1", prefix+" 102:HS_ADMIN=old 101:DESC=d 200:HS_VLIST=g 300:HS_PUBKEY=k")
	h.want(t, "1/admin", admin+" 301:HS_SECKEY=old")
	h.want(t, "1/repository", repository+" 8:DESC=d")

	arrive(record("0.NA/1", "300:HS_PUBKEY=replaced"), record("1/REPOSITORY"))
	h.want(t, "0.NA/1", prefix+" 300:HS_PUBKEY=replaced")
	h.want(t, "1/repository", repository)

	// A key gains nothing from a name that means more here, nor outlives its copy at a root.
	h.Admin = "1/other"
	must(t, h.Repo.Handles().SetHomed(t.Context(), handle.RootPrefix, false))
	arrive(theirAdmin, record("0.NA/1", "300:HS_PUBKEY=k"))
	h.want(t, "1/admin", admin)
	h.want(t, "0.NA/1", prefix)
}
