package storage_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
)

// manyParts take a change three steps.
const manyParts = 1100

func partName(i int) string { return fmt.Sprintf("f%04d", i) }

// rewriteAll makes a change that gives each of n elements, and an attribute, the value text. The last is a blob.
func rewriteAll(t *testing.T, r *repo.Repository, change repo.Change, n int, text string) (*repo.Object, error) {
	t.Helper()
	change.Upload, change.Attributes = r.NewUpload(), map[string]string{"state": text}
	defer change.Upload.Close()
	for i := range n {
		var data string
		if i == n-1 {
			data = text + noise(2000)
		}
		content, err := change.Upload.Add(t.Context(), "", strings.NewReader(data))
		if err != nil {
			return nil, err
		}
		must(t, change.Upload.Queue(repo.Part{Name: partName(i), Content: &content, Attributes: map[string]string{"state": text}}))
	}
	return r.Commit(t.Context(), change)
}

// wholeState returns the one value that rewriteAll gave to all of an object, and fails if there are several.
func wholeState(t *testing.T, r *repo.Repository, id string, n int) string {
	t.Helper()
	object, err := r.Object(t.Context(), id)
	if errors.Is(err, repo.ErrNoObject) {
		return "absent"
	}
	must(t, err)
	view, err := r.View(t.Context(), object, true)
	must(t, err)
	defer view.Close()
	state, _ := view.Object.Attributes.Get("state")
	elements := collect(t, view.Elements())
	same(t, len(elements), nil, n)
	for _, element := range elements {
		got, _ := element.Attributes.Get("state")
		same(t, element.Name+got, nil, element.Name+state)
	}
	body, err := view.Open(t.Context(), elements[n-1])
	same(t, readAll(t, body, err) == state+noise(2000), nil, true)
	return state
}

// crashingRows fails every write from the one that it counts down to, as a dead server would.
type crashingRows struct {
	repo.Store
	repo.HistoryReader
	left *int
}

func (c crashingRows) Write(ctx context.Context, build func(repo.Reader, repo.Head) (*repo.Batch, error)) error {
	if *c.left--; *c.left < 0 {
		return errInjected
	}
	return c.Store.Write(ctx, build)
}

func (s stores) crashingAfter(t *testing.T, commits int, options repo.Options) *repo.Repository {
	left := 100
	r := stores{crashingRows{s.rows, s.rows.(repo.HistoryReader), &left}, s.blobs, s.inline}.open(t, options)
	left = commits
	return r
}

func testLargeChangeIsWholeAfterACrash(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	options := repo.Options{Now: c.now, SweepGrace: grace}
	for commits, want := range []string{"absent", "one", "one"} {
		id := fmt.Sprint(prefix, "/", commits)
		_, err := rewriteAll(t, s.crashingAfter(t, commits, options), repo.Change{ID: id}, manyParts, "one")
		same(t, err == nil, nil, want == "one")
		r := s.open(t, options)
		for range 2 { // the bytes that only the journal names must outlast sweeps
			c.advance(2 * grace)
			_, err = r.Sweep(ctx)
			must(t, err)
		}
		same(t, wholeState(t, r, id, manyParts), nil, want)
	}

	id := prefix + "/1"
	object, err := s.open(t, options).Object(ctx, id)
	must(t, err)
	_, err = rewriteAll(t, s.crashingAfter(t, 1, options), repo.Change{Object: object}, manyParts, "two")
	must(t, err)
	r := s.open(t, options)
	put(t, r, object, partName(manyParts-2), "later") // it comes after all of the change
	same(t, wholeState(t, r, id, manyParts), nil, "two")
	same(t, get(t, r, object, partName(manyParts-2)), nil, "later")

	must(t, s.crashingAfter(t, 1, options).Delete(ctx, object))
	r = s.open(t, options)
	same(t, collect(t, r.Elements(ctx, create(t, r, id), "")), nil, nil)
	head, err := r.Head(ctx)
	same(t, head.Elements, err, manyParts)
}

func testUnfinishableChangeCanBeDeleted(t *testing.T, s stores) {
	ctx := t.Context()
	object, err := rewriteAll(t, s.crashingAfter(t, 1, repo.Options{}), repo.Change{}, manyParts, "one")
	must(t, err)
	for _, key := range collect(t, s.blobs.Keys(ctx)) {
		if strings.Contains(key, ".") {
			must(t, s.blobs.Delete(ctx, key))
		}
	}
	r := s.open(t, repo.Options{})
	_, err = r.Element(ctx, object, partName(0))
	wantError(t, err, repo.ErrMissing)
	must(t, r.Delete(ctx, object))
	head, err := r.Head(ctx)
	same(t, head.Objects+head.Elements, err, 0)
}

func testReadersSeeWholeChanges(t *testing.T, s stores) {
	const n = 600
	r := s.open(t, repo.Options{})
	object, err := rewriteAll(t, r, repo.Change{}, n, "0")
	must(t, err)
	var writers sync.WaitGroup
	defer writers.Wait()
	writers.Go(func() {
		for _, state := range []string{"1", "2", "3"} {
			if _, err := rewriteAll(t, r, repo.Change{Object: object}, n, state); err != nil {
				t.Error(err)
			}
		}
	})
	for !t.Failed() && wholeState(t, r, object.ID, n) != "3" {
		must(t, r.Snapshot(t.Context(), func(rows repo.Reader) error {
			first, firstErr := rows.Element(t.Context(), object.Num, partName(0))
			last, err := rows.Element(t.Context(), object.Num, partName(n-1))
			same(t, first.Attributes.Values(), errors.Join(firstErr, err), last.Attributes.Values())
			return nil
		}))
	}
}

func testRefusedChangeLeavesNothing(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{MaxAttributeBytes: 1000})
	object := create(t, r, "")
	stale, last := r.Revision(object), partName(manyParts-1)
	must(t, r.SetAttributes(ctx, object, last, map[string]string{"long": strings.Repeat("x", 900)}))
	before, err := r.Head(ctx)
	must(t, err)
	for _, refusal := range []struct {
		change repo.Change
		text   string
		want   error
	}{
		{repo.Change{Revision: stale}, "x", repo.ErrChanged},
		{repo.Change{If: func(old *repo.Element) bool { return old == nil }}, "x", repo.ErrChanged},
		{repo.Change{Allowed: func() error { return errInjected }}, "x", errInjected},
		{repo.Change{}, strings.Repeat("x", 200), repo.ErrInvalid},
	} {
		refusal.change.Object = object
		_, err := rewriteAll(t, r, refusal.change, manyParts, refusal.text)
		wantError(t, err, refusal.want)
		after, err := r.Head(ctx)
		same(t, after, err, before)
	}
	object, err = r.Object(ctx, object.ID)
	must(t, err)
	for _, text := range []string{"a", "b"} { // each answer has the revision that the next change needs
		object, err = rewriteAll(t, r, repo.Change{Object: object, Revision: r.Revision(object)}, manyParts, text)
		must(t, err)
	}
}

func testLogTellsOfChanges(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{})
	object, other := create(t, r, prefix+"/Éa"), create(t, r, prefix+"/éa")
	head, err := r.Head(ctx)
	must(t, err)
	for _, n := range []int{3, manyParts} {
		change := repo.Change{Object: object, Actor: "p/ann", Message: "why", Upload: r.NewUpload()}
		change.Edit = &repo.Edit{Part: repo.Part{Name: "internal.rights"}, Opens: n == 3, Apply: func(old []byte) ([]byte, error) { return append(old, '#'), nil }}
		must(t, change.Upload.Queue(repo.Part{Name: fmt.Sprint("new", n)}))
		for i := range n { // these log nothing, and yet the change must be closed
			must(t, change.Upload.Queue(repo.Part{Name: partName(i), Remove: true}))
		}
		_, err := r.Commit(ctx, change)
		change.Upload.Close()
		must(t, err)
		put(t, r, other, "e", "")
	}
	records := collect(t, r.ObjectTransactions(ctx, prefix+"/ÉA", head.Log))
	var got []string
	for _, record := range records {
		got = append(got, fmt.Sprintln(record.Element, record.Actor, record.Message, record.ChangeSize, record.Change == records[0].Change))
	}
	same(t, got, nil, []string{
		"new3 p/ann why 0 true\n", "internal.rights p/ann  2 true\n",
		"internal.rights p/ann why 0 false\n", "new1100 p/ann  2 false\n",
	})
}

func testStagedBytesWaitAndExpire(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	options := repo.Options{Now: c.now, SweepGrace: grace, StagingLife: 10 * grace, KeepVersions: -1}
	r := s.open(t, options)
	through := &repo.Object{Key: "p/through"}
	stage := func(name, data string) string {
		upload := r.NewUpload()
		defer upload.Close()
		content, err := upload.Add(ctx, "", strings.NewReader(data))
		must(t, errors.Join(err, upload.Queue(repo.Part{Name: "piece", Content: &content}), r.Stage(through, "p/ann", name).Keep(ctx, upload, repo.Quota{})))
		return content.SHA256
	}
	used, idle := stage("used", noise(2000)), stage("idle", noise(2001))
	stage("used", noise(2002))
	sweepLater(t, r, c, 0)
	sweepLater(t, r, c, 0)
	_, err := r.Stage(through, "p/ann", "used").Piece(ctx, idle)
	wantError(t, err, repo.ErrNoElement)

	r = s.open(t, options)
	change := repo.Change{Upload: r.NewUpload(), Stage: r.Stage(through, "p/ann", "used")}
	piece, err := change.Stage.Piece(ctx, used)
	must(t, errors.Join(err, change.Upload.Queue(repo.Part{Name: "a", Content: &piece}), change.Upload.Queue(repo.Part{Name: "b", Content: &piece})))
	object, err := r.Commit(ctx, change)
	change.Upload.Close()
	must(t, err)
	id, err := change.Stage.Committed(ctx)
	same(t, id, err, object.ID)
	must(t, r.DeleteElement(ctx, object, "a", nil))
	sweepLater(t, r, c, 1)

	c.advance(10 * grace)
	sweepLater(t, r, c, 0)
	sweepLater(t, r, c, 1)
	same(t, get(t, r, object, "b"), nil, noise(2000))
	left, err := s.rows.Elements(ctx, 0, "", 1)
	same(t, left, err, nil)
	head, err := r.Head(ctx)
	same(t, [...]int64{head.Elements, head.Bytes}, err, [...]int64{1, 2000})
}

// stubbornBlobs cannot delete one key.
type stubbornBlobs struct {
	repo.BlobStore
	key *string
}

func (b stubbornBlobs) Delete(ctx context.Context, key string) error {
	if *b.key == "" {
		*b.key = key
	}
	if key == *b.key {
		return errInjected
	}
	return b.BlobStore.Delete(ctx, key)
}

func testSweeperCarriesOn(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	r := stores{s.rows, stubbornBlobs{s.blobs, new("")}, s.inline}.open(t, repo.Options{Now: c.now, SweepGrace: grace, KeepVersions: -1})
	object := create(t, r, "")
	c.advance(365 * 24 * time.Hour)
	for i := range 4 {
		put(t, r, object, "e", noise(2000+i))
	}
	c.advance(-365 * 24 * time.Hour)
	sweepLater(t, r, c, 0)
	c.advance(2 * grace)
	removed, err := r.Sweep(ctx)
	wantError(t, err, errInjected)
	same(t, removed, nil, 2)
}

func testNoCommitNamesSweptBytes(t *testing.T, s stores) {
	if !s.rows.Shared() {
		return // it has one server
	}
	ctx, c := t.Context(), &clock{}
	patient, hasty := s.open(t, repo.Options{Now: c.now}), s.open(t, repo.Options{Now: c.now, SweepGrace: time.Second})
	var upkeep sync.WaitGroup
	upkeep.Go(func() { patient.Maintain(ctx) })
	t.Cleanup(upkeep.Wait)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		if holds, err := hasty.States(ctx, "local/hold/"); len(holds) > 0 || err != nil || time.Now().After(deadline) {
			break
		}
	}
	// deposit pauses between its bytes and its commit, while the other server sweeps twice.
	deposit := func(pause time.Duration) (swept int, err error) {
		change := repo.Change{Upload: patient.NewUpload()}
		defer change.Upload.Close()
		content, err := change.Upload.Add(ctx, "e", strings.NewReader(noise(2000)))
		must(t, errors.Join(err, change.Upload.Queue(repo.Part{Name: "e", Content: &content})))
		for range 2 {
			c.advance(pause)
			removed, err := hasty.Sweep(ctx)
			must(t, err)
			swept += removed
		}
		_, err = patient.Commit(ctx, change)
		return swept, err
	}
	swept, err := deposit(10 * time.Second)
	same(t, swept, err, 0)
	swept, err = deposit(2 * time.Hour) // as if it had been cut off from the database
	wantError(t, err, repo.ErrStorage)
	same(t, swept, nil, 1)
	swept, err = deposit(10 * time.Second)
	same(t, swept, err, 0)
	fixity, err := hasty.Verify(ctx, nil, func(repo.Damage) error { return nil })
	same(t, fixity.Damage, err, nil)
}
