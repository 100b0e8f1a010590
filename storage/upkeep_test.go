package storage_test

import (
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/dorepo/dorepo/repo"
)

// clock runs ahead of the real one by as much as a test says.
type clock struct{ ahead atomic.Int64 }

func (c *clock) now() time.Time          { return time.Now().Add(time.Duration(c.ahead.Load())) }
func (c *clock) advance(d time.Duration) { c.ahead.Add(int64(d)) }

const grace = 10 * time.Minute

// sweepLater lets more than the grace period pass, sweeps, and checks how much went.
func sweepLater(t *testing.T, r *repo.Repository, c *clock, want int) {
	t.Helper()
	c.advance(grace + time.Second)
	removed, err := r.Sweep(t.Context())
	same(t, removed, err, want)
}

func testSweeperTakesOnlyGarbage(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	r := s.open(t, repo.Options{Now: c.now, SweepGrace: grace, KeepVersions: -1})
	keep := collect(t, s.blobs.Keys(ctx))
	for _, foreign := range []string{"notes.txt", uuid.NewString() + ".0badc0de", "backup." + r.Instance()[:8]} {
		must(t, s.blobs.Put(ctx, foreign, strings.NewReader("not ours")))
		keep = append(keep, foreign)
	}
	object, doomed := create(t, r, ""), create(t, r, "")
	put(t, r, object, "replaced", noise(2000))
	keep = append(keep, put(t, r, object, "replaced", noise(2001)).Blob)
	put(t, r, object, "deleted", noise(2002))
	must(t, r.DeleteElement(ctx, object, "deleted", nil))
	put(t, r, doomed, "e", noise(2003))
	must(t, r.Delete(ctx, doomed))
	orphan := r.NewUpload()
	_, err := orphan.Add(ctx, "e", strings.NewReader(noise(2004)))
	must(t, err)
	orphan.Close()

	removed, err := r.Sweep(ctx)
	same(t, removed, err, 0)
	sweepLater(t, r, c, 4)
	same(t, slices.Sorted(slices.Values(collect(t, s.blobs.Keys(ctx)))), nil, slices.Sorted(slices.Values(keep)))
}

func testSweeperWaitsForTransfers(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	options := repo.Options{Now: c.now, SweepGrace: grace, KeepVersions: -1}
	r := s.open(t, options)
	object := create(t, r, "")

	reader, err := r.Read(ctx, put(t, r, object, "e", noise(2000)), 0, -1)
	put(t, r, object, "e", noise(2001))
	put(t, r, object, "e", noise(2003))
	sweepLater(t, r, c, 1) // the reader holds back only its own bytes
	same(t, readAll(t, reader, err), nil, noise(2000))
	sweepLater(t, r, c, 1)

	upload := r.NewUpload()
	content, err := upload.Add(ctx, "e", strings.NewReader(noise(2002)))
	must(t, err)
	sweepLater(t, r, c, 0)
	sweepLater(t, r, c, 0)
	id, err := r.Create(ctx, repo.NewObject{Elements: []repo.NewElement{{Name: "e", Content: content}}})
	must(t, err)
	upload.Close()
	sweepLater(t, r, c, 0)
	slow, err := r.Object(ctx, id)
	same(t, get(t, r, slow, "e"), err, noise(2002))

	backup := s.open(t, options)
	must(t, backup.Hold(ctx, func() error {
		must(t, r.Delete(ctx, slow))
		sweepLater(t, r, c, 0)
		return nil
	}))
	sweepLater(t, r, c, 1)
}

func testVerifyNamesDamage(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{})
	sound, object := create(t, r, ""), create(t, r, "")
	put(t, r, sound, "small", "x")
	put(t, r, sound, "internal.rights", "y")
	data := noise(5000)
	var want []repo.Damage
	for _, damage := range []struct{ name, data string }{{"flipped", "!" + data[1:]}, {"grown", data + "!"}, {"lost", ""}, {"short", data[:10]}} {
		key := put(t, r, object, damage.name, data).Blob
		must(t, s.blobs.Delete(ctx, key))
		if damage.data != "" {
			must(t, s.blobs.Put(ctx, key, strings.NewReader(damage.data)))
		}
		want = append(want, repo.Damage{ObjectID: object.ID, Element: damage.name, Missing: damage.data == ""})
	}

	ignore := func(repo.Damage) error { return nil }
	var read int64
	fixity, err := r.VerifyWithProgress(ctx, []string{sound.ID}, ignore, func(bytes int) { read += int64(bytes) })
	same(t, [...]int64{fixity.Elements, fixity.Missing + fixity.Altered, min(read, fixity.Bytes)}, err, [...]int64{2, 0, 2})
	fixity, err = r.Verify(ctx, []string{object.ID}, ignore)
	same(t, fixity.Damage, err, want)

	_, err = r.PutElement(ctx, object, "flipped", strings.NewReader("more"), repo.PutOptions{Append: true})
	wantError(t, err, repo.ErrAltered)
	short, err := r.Element(ctx, object, "short")
	must(t, err)
	body, err := r.Read(ctx, short.Content, 0, -1)
	must(t, err)
	defer body.Close()
	_, err = io.ReadAll(body)
	wantError(t, err, repo.ErrStorage)

	var background sync.WaitGroup
	background.Go(func() { r.VerifyInBackground(ctx, 1<<30, 20*time.Millisecond) })
	t.Cleanup(background.Wait)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if last, err := r.LastFixity(ctx); last != nil {
			same(t, last.Damage, err, want)
			return
		}
	}
	t.Fatal("the background verification did not finish")
}
