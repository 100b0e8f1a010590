package mirror

import (
	"context"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/mirror/internal/cnri"
	"github.com/dorepo/dorepo/repo"
)

func TestCheckFindsAndRepairsWhatNoLogShows(t *testing.T) {
	from, to, ctx := newRig(t, repo.Options{}), newRig(t, repo.Options{}), t.Context()
	to.options.Foreign = &Foreign{Repository: testID}
	set := func(r *rig, id, element, key, value string) {
		object, err := r.repo.Object(ctx, id)
		must(t, err)
		must(t, r.repo.SetAttributes(ctx, object, element, map[string]string{key: value}))
	}
	// As when a file of the old server's is edited in place.
	var altered atomic.Bool
	from.intercept = func(_ context.Context, call *dop.Call) error {
		if !altered.Load() || call.Params.Get("elementid") != "altered" || call.Operation != dop.OpGetElement {
			return nil
		}
		if _, err := io.WriteString(call, "TEXT"); err != nil {
			return err
		}
		return errAnswered
	}
	from.put(t, "1/a", "e", "text")
	from.put(t, "1/a", "altered", "text")
	status, stop := startFlow(t, MethodPull, from, to)
	awaitFlow(t, status, isCurrent)
	stop()
	want := func(quick, repair bool, wanted ...string) {
		t.Helper()
		var mu sync.Mutex
		var got []string
		check := &cnri.Check{Local: to.local(), Quick: quick, Repair: repair, Report: func(f cnri.Finding) {
			mu.Lock()
			defer mu.Unlock()
			got = append(got, strings.TrimSpace(string(f.Kind)+" "+f.Name+" "+f.Part))
		}}
		must(t, check.CompareObjects(ctx, from.client(t)))
		if slices.Sort(got); !slices.Equal(got, wanted) {
			t.Fatalf("found %q, not %q", got, wanted)
		}
	}
	want(false, false)

	from.put(t, "1/a", "new", "text")
	from.put(t, "1/b", "e", "text")
	set(from, "1/a", "", "title", "new")
	set(from, "1/a", "e", "mime", "text")
	set(from, "1/b", "", "owner", testUser)
	to.put(t, "1/c", "e", "text")
	want(true, true, "extra 1/c", "missing 1/a attribute title", "missing 1/a e, attribute mime", "missing 1/a new", "missing 1/b")
	want(false, false, "extra 1/c", "narrower 1/b attribute owner")

	altered.Store(true)
	want(true, false, "extra 1/c", "narrower 1/b attribute owner")
	want(false, true, "differs 1/a altered", "extra 1/c", "narrower 1/b attribute owner")
	want(false, false, "extra 1/c", "narrower 1/b attribute owner", "note 1/a altered, attribute internal.sha256")
}
