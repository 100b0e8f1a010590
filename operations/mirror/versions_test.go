package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// copying is the object flow and the version flow from one rig to another.
type copying struct {
	*link
	from *rig
}

func startCopying(t testing.TB, method string, from, to *rig) copying {
	here, there := to, from
	if method == MethodPush {
		here, there = from, to
	}
	l := &link{peer: peer{name: "peer at " + there.name}, node: here.Node}
	l.job = startJob(t.Context(), l.objectsAndVersions(method, func(context.Context, int) (route, error) {
		c, err := here.dial(there.member, here.options.Key)
		if method == MethodPush {
			return &push{client: c, repo: here.repo}, err
		}
		return pull{here.remote(c), here.repo}, err
	}, func(context.Context, int) (versionRoute, error) {
		c, err := here.dial(there.member, here.options.Key)
		if method == MethodPush {
			return versionPush{here.Node, c}, err
		}
		return versionPull{here.Node, c}, err
	})...)
	t.Cleanup(l.stop)
	return copying{l, from}
}

func (c copying) versions() Flow { return c.flows[1].snapshot() }

// awaitAll returns once nothing is left to carry.
func awaitAll(t testing.TB, all ...copying) {
	t.Helper()
	heads := func() (heads [][2]int64) {
		for _, c := range all {
			head, err := c.from.repo.Head(t.Context())
			must(t, err)
			heads = append(heads, [2]int64{head.Log, head.History})
		}
		return heads
	}
	eventually(t, func() error {
		before := heads()
		for i, c := range all {
			for j, p := range c.flows {
				if f := p.snapshot(); !isCurrent(f) || f.Cursor != before[i][j] {
					return fmt.Errorf("short of %d, the flow is %+v", before[i][j], f)
				}
			}
		}
		if !slices.Equal(before, heads()) {
			return errors.New("changes are still circulating")
		}
		return nil
	})
}

func (r *rig) lookup(t testing.TB, id string) *repo.Object {
	object, err := r.repo.Lookup(t.Context(), id)
	must(t, err)
	return object
}

// past describes each version of an object by its kind and the start of one element's bytes.
func (r *rig) past(t testing.TB, id, name string) string {
	ctx, object := t.Context(), r.lookup(t, id)
	if object == nil {
		return ""
	}
	var all []string
	for v, err := range r.repo.Versions(ctx, object, 0) {
		must(t, err)
		var data []byte
		if element, err := r.repo.ElementAt(ctx, v, name); err == nil {
			content, _, err := r.repo.Locate(ctx, element)
			must(t, err)
			data, err = r.repo.ReadSmall(ctx, content)
			must(t, err)
		}
		all = append(all, strings.TrimSpace(fmt.Sprintf("%s %.6s", v.Kind, data)))
	}
	return strings.Join(all, ", ")
}

func (r *rig) awaitPast(t *testing.T, id, name, want string) {
	t.Helper()
	eventually(t, func() error {
		if got := r.past(t, id, name); got != want {
			return fmt.Errorf("the versions of %s are %q, not %q", id, got, want)
		}
		return nil
	})
}

func large(start string) string { return start + strings.Repeat(".", smallBytes) }

// meter counts the bytes of both rigs' operations, which it performs once first lets it.
func meter(from, to *rig, first func(context.Context, *dop.Call) error) *atomic.Int64 {
	var bytes atomic.Int64
	for _, r := range []*rig{from, to} {
		r.intercept = func(ctx context.Context, call *dop.Call) error {
			if err := first(ctx, call); err != nil {
				return err
			}
			err := r.service.ServeDOP(ctx, call)
			in, out := call.Transferred()
			if bytes.Add(in + out); err != nil {
				return err
			}
			return errAnswered
		}
	}
	return &bytes
}

func TestVersionsWaitOnlyForTheirOwnObjectAndBytesTravelOnce(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		from, to := newRig(t, repo.Options{}), newRig(t, repo.Options{})
		var mended atomic.Bool
		bytes := meter(from, to, func(_ context.Context, call *dop.Call) error {
			if call.Params.Get("elementid") == "large" && !mended.Load() {
				return dop.Errorf(dop.ErrStorage, "the disk is away")
			}
			return nil
		})
		from.put(t, "1/a", "large", large("first"))
		from.put(t, "1/a", "large", large("second"))
		for range 3 {
			_, err := from.repo.PutElement(t.Context(), from.lookup(t, "1/a"), "large", strings.NewReader("+"), repo.PutOptions{Append: true})
			must(t, err)
		}
		from.put(t, "1/b", "e", "secret")
		c := startCopying(t, method, from, to)
		to.awaitPast(t, "1/b", "e", "created, changed secret")
		must(t, from.repo.Purge(t.Context(), repo.Purge{Object: from.lookup(t, "1/b")}))
		to.awaitPast(t, "1/b", "e", "purged")
		awaitFlow(t, c.versions, func(f Flow) bool { return f.Waiting == 1 && f.Lag > 0 && f.Errors == 0 })
		to.awaitPast(t, "1/a", "large", "")

		c.stop()
		mended.Store(true)
		awaitAll(t, startCopying(t, method, from, to))
		to.awaitPast(t, "1/a", "large", "created, changed first."+strings.Repeat(", changed second", 4))
		if head, err := to.repo.Head(t.Context()); err != nil || head.Stored > smallBytes*5/2 || bytes.Load() > smallBytes*5/2 {
			t.Errorf("for two large files, %d bytes travelled and %d are stored: %v", bytes.Load(), head.Stored, err)
		}
	})
}

func TestManyVersionsAndDeltasGoDownAChain(t *testing.T) {
	from, middle, last := newRig(t, repo.Options{}), newRig(t, repo.Options{}), newRig(t, repo.Options{})
	ctx, upload := t.Context(), from.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(ctx, "", strings.NewReader("old"))
	must(t, err)
	for i := range askedDeltas + 1 {
		must(t, upload.Queue(repo.Part{Name: fmt.Sprint(i), Content: &content}))
	}
	_, err = from.repo.Commit(ctx, repo.Change{ID: "1/wide", Creator: testUser, Upload: upload})
	must(t, errors.Join(err, from.repo.Delete(ctx, from.lookup(t, "1/wide"))))
	// These are held behind a large version.
	from.put(t, "1/long", "e", large("first"))
	for i := range batchRecords + 1 {
		from.put(t, "1/long", "e", fmt.Sprint(i))
	}
	all := []copying{startCopying(t, MethodPull, from, middle), startCopying(t, MethodPush, middle, last)}
	awaitAll(t, all...)
	last.awaitPast(t, "1/wide", fmt.Sprint(askedDeltas), "created old, deleted")
	last.awaitPast(t, "1/long", "e", from.past(t, "1/long", "e"))
	if v, err := last.repo.LastState(ctx, last.lookup(t, "1/wide")); v == nil || all[0].versions().Errors+all[1].versions().Errors > 0 {
		t.Errorf("the deleted object's last state is %v, %v, after %+v and %+v", v, err, all[0].versions(), all[1].versions())
	}
}

func TestDamagedVersionWaitsAloneUntilItIsPurged(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		ctx := t.Context()
		rows, blobs := storagetest.Embedded(t)
		from, to := serveRig(t, storagetest.Open(t, rows, blobs, repo.Options{})), newRig(t, repo.Options{})
		from.put(t, "1/a", "e", "lost")
		lost, err := from.repo.Element(ctx, from.lookup(t, "1/a"), "e")
		must(t, err)
		from.put(t, "1/a", "e", "kept")
		from.put(t, "1/b", "e", "sound")
		must(t, blobs.Delete(ctx, lost.Blob))
		c := startCopying(t, method, from, to)
		to.awaitPast(t, "1/b", "e", "created, changed sound")
		awaitFlow(t, c.versions, func(f Flow) bool {
			return f.Failing && f.Waiting == 1 && strings.Contains(f.Error, `"1/a"`) && strings.Contains(f.Error, repo.ErrMissing.Error())
		})
		must(t, from.repo.Purge(ctx, repo.Purge{Object: from.lookup(t, "1/a"), Element: "e"}))
		awaitAll(t, c)
		to.awaitPast(t, "1/a", "e", "created, changed, changed kept, purged")
	})
}

func TestWritableServersKeepBothOfTwoWrites(t *testing.T) {
	a, b := newRig(t, repo.Options{}), newRig(t, repo.Options{})
	a.put(t, "1/a", "e", "first")
	there := startCopying(t, MethodPush, a, b)
	awaitAll(t, there)
	there.stop()
	a.put(t, "1/a", "e", "at a")
	b.put(t, "1/a", "e", "at b")
	awaitAll(t, startCopying(t, MethodPush, a, b), startCopying(t, MethodPull, b, a))
	got := a.past(t, "1/a", "e")
	if b.awaitPast(t, "1/a", "e", got); strings.Count(got, ",") != 3 || !strings.Contains(got, "at a") || !strings.Contains(got, "at b") {
		t.Errorf("the versions are %s", got)
	}
}

func TestTheLastStateIsTheOneThatWasDeleted(t *testing.T) {
	ctx, a, b := t.Context(), newRig(t, repo.Options{}), newRig(t, repo.Options{})
	a.put(t, "1/a", "e", "open")
	first := startCopying(t, MethodPull, a, b)
	awaitAll(t, first)
	first.stop()
	a.put(t, "1/a", "e", "closed")
	deleted := a.lookup(t, "1/a")
	eventually(t, func() error {
		if b.put(t, "1/a", "other", "x"); b.lookup(t, "1/a").VersionTime <= deleted.VersionTime {
			return errors.New("the concurrent write is not the later one")
		}
		return nil
	})
	_, err := a.repo.Commit(ctx, repo.Change{Object: deleted, Delete: true})
	must(t, err)
	awaitAll(t, startCopying(t, MethodPull, a, b), startCopying(t, MethodPull, b, a))
	for _, r := range []*rig{a, b} {
		if last, err := r.repo.LastState(ctx, r.lookup(t, "1/a")); last == nil || last.Hash != deleted.Version {
			t.Errorf("the last state is %+v (%v), not %s", last, err, deleted.Version)
		}
	}
}

func TestWritesWithoutVersionsGetThemHere(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		from, to := newRig(t, repo.Options{KeepVersions: -1}), newRig(t, repo.Options{})
		c := startCopying(t, method, from, to)
		for _, text := range []string{"one", "two"} {
			from.put(t, "1/a", "e", text)
			awaitAll(t, c)
		}
		to.awaitPast(t, "1/a", "e", "created, changed one, changed two")
		must(t, from.repo.Purge(t.Context(), repo.Purge{Object: from.lookup(t, "1/a"), Element: "e"}))
		to.awaitPast(t, "1/a", "e", "created, changed, changed two, purged")
	})
}

func TestOnlyOwnServersSpeakForVersions(t *testing.T) {
	r, ctx := newRig(t, repo.Options{}), t.Context()
	r.put(t, testID, "internal.rights", "accept:* * *\naccept:1037/47 "+testUser+" *\naccept:"+opPushVersions+" "+testUser+" *\n")
	user := r.clientAs(t, dop.KeyAuth(testUser, testKeys()[2]), dop.TLS)
	for _, operation := range []string{opVersionList, opVersionParts, opPushVersions} {
		_, err := user.Invoke(ctx, dop.Request{Operation: operation})
		wantCode(t, err, dop.ErrDenied)
	}
	claim := dop.Pair{Key: paramVersions, Value: "1"}
	must(t, user.Push(ctx, client.Transaction{Type: "add", Object: "1/a", ID: 10}, nil, claim))
	for i, text := range []io.Reader{strings.NewReader("one"), strings.NewReader("two")} {
		must(t, user.Push(ctx, client.Transaction{Type: "update_element", Object: "1/a", Element: "e", ID: int64(11 + i)}, text, claim))
	}
	r.awaitPast(t, "1/a", "e", "created, changed one, changed two")
}

// BenchmarkSmallVersions compares the time that a new mirror takes for its versions with that for its objects.
func BenchmarkSmallVersions(b *testing.B) {
	from := newRig(b, repo.Options{})
	for i := range 600 {
		from.put(b, fmt.Sprint("1/", i/2), fmt.Sprint(i), "small")
	}
	for _, method := range []string{MethodPull, MethodPush} {
		b.Run(method, func(b *testing.B) {
			var objects, both time.Duration
			for b.Loop() {
				to := newRig(b, repo.Options{})
				began, c := time.Now(), startCopying(b, method, from, to)
				for !isCurrent(c.flows[0].snapshot()) {
					time.Sleep(time.Millisecond)
				}
				objects += time.Since(began)
				awaitAll(b, c)
				both += time.Since(began)
				c.stop()
			}
			b.ReportMetric(float64(both-objects)/float64(objects), "versions/objects")
		})
	}
}
