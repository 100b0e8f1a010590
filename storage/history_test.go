package storage_test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func lookup(t *testing.T, r *repo.Repository, id string) *repo.Object {
	t.Helper()
	object, err := r.Lookup(t.Context(), id)
	must(t, err)
	return object
}

func versionsOf(t *testing.T, r *repo.Repository, id string) []*repo.Version {
	t.Helper()
	return collect(t, r.Versions(t.Context(), lookup(t, r, id), 0))
}

// contentAt returns a version's elements by name, and under "" its attribute k.
func contentAt(t testing.TB, r *repo.Repository, v *repo.Version) map[string]string {
	t.Helper()
	view, err := r.ViewAt(t.Context(), v)
	if errors.Is(err, repo.ErrNoVersion) {
		return nil
	}
	must(t, err)
	defer view.Close()
	content := map[string]string{"": view.Object.Attributes["k"].Value}
	for _, element := range collect(t, view.Elements()) {
		body, err := view.Open(t.Context(), element)
		content[element.Name] = readAll(t, body, err)
		single, err := r.ElementAt(t.Context(), v, element.Name)
		same(t, single.SHA256, err, element.SHA256)
	}
	return content
}

// copyTo does what a mirror does: it merges the log, then adds the versions.
func copyTo(t *testing.T, from, to *repo.Repository, withVersions bool) {
	t.Helper()
	ctx := t.Context()
	for _, record := range collect(t, from.Transactions(ctx, 0)) {
		upload, incoming := to.NewUpload(), repo.Incoming{Transaction: *record}
		element, _ := from.Element(ctx, lookup(t, from, record.ObjectID), record.Element)
		wanted, err := to.Wants(ctx, record)
		must(t, err)
		if record.Kind == repo.UpdateElement && wanted && element != nil && element.SHA256 == record.SHA256 {
			content, err := upload.Add(ctx, record.Element, strings.NewReader(get(t, from, lookup(t, from, record.ObjectID), record.Element)))
			must(t, err)
			incoming.Content = &content
		}
		if record.Kind != repo.UpdateElement || incoming.Content != nil {
			must(t, to.Merge(ctx, repo.Changes{Transactions: []repo.Incoming{incoming}, Unversioned: !withVersions}))
		}
		upload.Close()
	}
	for _, v := range collect(t, from.VersionLog(ctx, 0)) {
		if !withVersions {
			return
		}
		must(t, to.AddVersion(ctx, *v, from.Deltas(ctx, v), func(delta *repo.Delta) (io.ReadCloser, error) {
			if extended, err := from.Extended(ctx, delta); extended || err != nil {
				return nil, err
			}
			content, _, err := from.Locate(ctx, &repo.Element{Object: delta.Object, Name: delta.Name, Content: repo.Content{Size: delta.Size, SHA256: delta.SHA256}})
			must(t, err)
			return from.ReadChecked(ctx, content)
		}))
	}
}

// checkTotals compares what is charged with what is stored, after all garbage has been swept.
func checkTotals(t *testing.T, s stores, r *repo.Repository, c *clock) (stored int64) {
	t.Helper()
	ctx := t.Context()
	for range 2 {
		c.advance(2 * grace)
		_, err := r.Sweep(ctx)
		must(t, err)
	}
	fixity, err := r.Verify(ctx, nil, func(repo.Damage) error { return nil })
	same(t, fixity.Damage, err, nil)
	objects, err := s.rows.Objects(ctx, 0, 100)
	must(t, err)
	blobs := map[string]bool{"dorepo-instance": true}
	for _, object := range objects {
		var bytes int64
		for _, num := range []int64{object.Num, -object.Num} {
			rows, err := s.rows.Elements(ctx, num, "", 5000)
			must(t, err)
			for _, row := range rows {
				bytes, blobs[row.Blob] = bytes+row.Size, true
			}
		}
		same(t, object.Bytes, nil, bytes)
		stored += bytes
	}
	delete(blobs, "")
	same(t, slices.Sorted(slices.Values(collect(t, s.blobs.Keys(ctx)))), nil, slices.Sorted(maps.Keys(blobs)))
	used, err := r.Usage(ctx, "")
	head, headErr := r.Head(ctx)
	same(t, [...]int64{used, head.Stored}, errors.Join(err, headErr), [...]int64{stored, stored})
	return stored
}

func testEveryVersionReadsBack(t *testing.T, s stores) {
	ctx, c, random := t.Context(), &clock{}, rand.New(rand.NewPCG(7, 7))
	options := repo.Options{Now: c.now, SweepGrace: grace}
	rows, blobs := storagetest.Embedded(t)
	other := stores{rows, blobs, 1024}
	r, mirror := s.open(t, options), other.open(t, options)
	id := create(t, r, "").ID
	now := map[string]string{"": ""}
	model := map[string]map[string]string{versionsOf(t, r, id)[0].Hash: maps.Clone(now)}
	for step := range 90 {
		object, name, data := lookup(t, r, id), string(rune('a'+random.IntN(3))), noise(1+random.IntN(4)*600)
		switch random.IntN(9) {
		case 0, 1, 2:
			put(t, r, object, name, data)
			now[name] = data
		case 3, 4, 5:
			_, err := r.PutElement(ctx, object, name, strings.NewReader(data), repo.PutOptions{Append: true})
			must(t, err)
			now[name] += data
		case 6:
			must(t, r.DeleteElement(ctx, object, name, nil))
			delete(now, name)
		case 7:
			must(t, r.SetAttributes(ctx, object, "", map[string]string{"k": fmt.Sprint(step)}))
			now[""] = fmt.Sprint(step)
		case 8:
			copyTo(t, r, mirror, true)
		}
		model[lookup(t, r, id).Version] = maps.Clone(now)
	}
	must(t, r.Delete(ctx, lookup(t, r, id)))
	copyTo(t, r, mirror, true)
	checkTotals(t, s, r, c)
	checkTotals(t, other, mirror, c)
	for _, each := range []*repo.Repository{r, mirror} {
		versions := versionsOf(t, each, id)
		same(t, len(versions), nil, len(model)+1)
		for _, v := range versions {
			same(t, maps.Equal(contentAt(t, each, v), model[v.Hash]), nil, true)
			found, err := each.FindVersion(ctx, lookup(t, each, id), v.Hash[:12])
			same(t, found, err, v)
		}
		slices.Reverse(versions)
		same(t, collect(t, each.NewestVersions(ctx, lookup(t, each, id), 0)), nil, versions)
		same(t, collect(t, each.NewestVersions(ctx, lookup(t, each, id), 3)), nil, versions[len(versions)-2:])
	}
}

func testBytesAreKeptOnce(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	r := s.open(t, repo.Options{Now: c.now, SweepGrace: grace})
	object := create(t, r, "")
	for _, data := range []string{noise(5000), noise(5000), noise(3000), noise(5000)} {
		put(t, r, object, "e", data)
	}
	for range 20 {
		_, err := r.PutElement(ctx, object, "e", strings.NewReader("+"), repo.PutOptions{Append: true})
		must(t, err)
	}
	same(t, checkTotals(t, s, r, c), nil, 5020+3000)
	same(t, contentAt(t, r, versionsOf(t, r, object.ID)[1])["e"] == noise(5000), nil, true)
}

func testStatesWithoutAVersionAreFound(t *testing.T, s stores) {
	ctx := t.Context()
	earlier := s.open(t, repo.Options{KeepVersions: -1})
	object, err := rewriteAll(t, earlier, repo.Change{}, 600, "one")
	must(t, err)
	last := partName(599)
	same(t, versionsOf(t, earlier, object.ID), nil, nil)
	_, err = rewriteAll(t, s.crashingAfter(t, 4, repo.Options{}), repo.Change{Object: object}, 600, "two")
	must(t, err)
	r := s.open(t, repo.Options{})
	same(t, wholeState(t, r, object.ID, 600), nil, "two")
	var got []string
	for _, v := range versionsOf(t, r, object.ID) {
		element, err := r.ElementAt(ctx, v, last)
		must(t, err)
		content, _, err := r.Locate(ctx, element)
		must(t, err)
		data, err := r.ReadSmall(ctx, content)
		must(t, err)
		got = append(got, fmt.Sprintf("%s %d %.3s", v.Kind, v.Deltas, data))
	}
	same(t, got, nil, []string{"found 601 one", "changed 601 two"})
}

func testConcurrentWritesAreBothKept(t *testing.T, s stores) {
	a, b := s.open(t, repo.Options{}), storagetest.Repository(t, repo.Options{})
	id := create(t, a, "").ID
	copyTo(t, a, b, true)
	put(t, a, lookup(t, a, id), "e", "from a")
	put(t, a, lookup(t, a, id), "only", "at a")
	put(t, b, lookup(t, b, id), "e", "from b")
	copyTo(t, a, b, true)
	copyTo(t, b, a, true)
	winner := get(t, a, lookup(t, a, id), "e")
	put(t, b, lookup(t, b, id), "later", "x")
	copyTo(t, b, a, true)
	var hashes [2][]string
	for i, r := range []*repo.Repository{a, b} {
		seen, versions := map[string]bool{}, versionsOf(t, r, id)
		for _, v := range versions {
			hashes[i], seen[contentAt(t, r, v)["e"]] = append(hashes[i], v.Hash), true
		}
		same(t, seen, nil, map[string]bool{"": true, "from a": true, "from b": true})
		same(t, contentAt(t, r, versions[len(versions)-1]), nil, map[string]string{"": "", "e": winner, "only": "at a", "later": "x"})
	}
	same(t, hashes[0], nil, hashes[1])
}

func testWritesOfOtherServersGetVersions(t *testing.T, s stores) {
	foreign, r := storagetest.Repository(t, repo.Options{KeepVersions: -1}), s.open(t, repo.Options{})
	object := create(t, foreign, "")
	for _, data := range []string{"one", "two"} {
		put(t, foreign, object, "e", data)
		copyTo(t, foreign, r, false)
	}
	must(t, foreign.Delete(t.Context(), object))
	copyTo(t, foreign, r, false)
	var got []string
	for _, v := range versionsOf(t, r, object.ID) {
		got = append(got, fmt.Sprint(v.Kind, " ", contentAt(t, r, v)["e"]))
	}
	same(t, got, nil, []string{"created ", "changed one", "changed two", "deleted "})
}

func testOldVersionsExpire(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	r := s.open(t, repo.Options{Now: c.now, SweepGrace: grace, KeepVersions: 24 * time.Hour})
	object := create(t, r, "")
	put(t, r, object, "steady", noise(2000))
	put(t, r, object, "e", noise(2001))
	put(t, r, object, "e", noise(2002))
	published := lookup(t, r, object.ID).Version
	_, err := r.PutElement(ctx, object, "e", strings.NewReader("+"), repo.PutOptions{Append: true})
	must(t, err)
	put(t, r, object, repo.PublishedElement, published+"\n")
	put(t, r, object, "e", noise(2004))
	c.advance(48 * time.Hour)
	put(t, r, object, "e", noise(2005))
	same(t, checkTotals(t, s, r, c), nil, 2000+2003+65+2004+2005)

	mirror := storagetest.Repository(t, repo.Options{})
	copyTo(t, r, mirror, true)
	for _, each := range []*repo.Repository{r, mirror} {
		var got []string
		for _, v := range versionsOf(t, each, object.ID) {
			content := contentAt(t, each, v)
			got = append(got, fmt.Sprint(len(content["steady"]), len(content["e"])))
		}
		same(t, got, nil, []string{"0 0", "0 0", "0 0", "2000 2002", "0 0", "0 0", "2000 2004", "2000 2005"})
	}
	r = s.open(t, repo.Options{Now: c.now, SweepGrace: grace, KeepVersions: -1})
	must(t, r.Delete(ctx, object))
	same(t, checkTotals(t, s, r, c), nil, 0)
}

func testPurgeReachesEveryCopy(t *testing.T, s stores) {
	ctx, c := t.Context(), &clock{}
	options := repo.Options{Now: c.now, SweepGrace: grace}
	rows, blobs := storagetest.Embedded(t)
	other := stores{rows, blobs, 1024}
	r, mirror := s.open(t, options), other.open(t, options)
	kept, doomed := create(t, r, ""), create(t, r, "")
	for _, object := range []*repo.Object{kept, doomed} {
		put(t, r, object, "other", "other")
		put(t, r, object, "e", "secret"+noise(2000))
		must(t, r.SetAttributes(ctx, object, "e", map[string]string{"k": "secret", "stays": "yes"}))
		put(t, r, object, "e", "redacted")
		must(t, r.DeleteAttributes(ctx, object, "e", []string{"k"}))
	}
	copyTo(t, r, mirror, true)
	wantError(t, r.Purge(ctx, repo.Purge{Object: kept, Element: "mistyped"}), repo.ErrNoElement)
	must(t, errors.Join(r.Purge(ctx, repo.Purge{Object: kept, Element: "e", Actor: "p/admin"}), r.Purge(ctx, repo.Purge{Object: doomed})))
	copyTo(t, mirror, r, true) // a writable mirror gives nothing back
	copyTo(t, r, mirror, true)
	late := storagetest.Repository(t, repo.Options{})
	copyTo(t, r, late, true)
	for _, each := range []*repo.Repository{r, mirror, late} {
		must(t, each.AwaitErasure(ctx))
		var got []string
		for _, v := range slices.Concat(versionsOf(t, each, kept.ID), versionsOf(t, each, doomed.ID)) {
			content := contentAt(t, each, v)
			got = append(got, fmt.Sprint(v.Kind, v.Actor, " ", content["other"], content["e"]))
		}
		same(t, got, nil, []string{"created ", "changed other", "changed other", "changed other", "changed other", "changed otherredacted", "purgedp/admin ", "purged "})
		for _, record := range collect(t, each.Transactions(ctx, 0)) {
			same(t, record.Size > 100 || record.Attributes["k"] != "" || record.ObjectID == doomed.ID && record.Kind != repo.DeleteObject, nil, false)
		}
		element, err := each.Element(ctx, lookup(t, each, kept.ID), "e")
		same(t, element.Attributes.Values(), err, map[string]string{"stays": "yes"})
	}
	for _, store := range []repo.BlobStore{s.blobs, other.blobs} {
		for _, key := range collect(t, store.Keys(ctx)) {
			body, err := store.Get(ctx, key, 0, 6)
			same(t, readAll(t, body, err) == "secret", nil, false)
		}
	}
	same(t, [...]int64{checkTotals(t, s, r, c), checkTotals(t, other, mirror, c)}, nil, [...]int64{13, 13})
}

func testVerifyCoversHistory(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{})
	object := create(t, r, "")
	lost := put(t, r, object, "lost", noise(2000))
	dropped := put(t, r, object, "dropped", noise(2001))
	must(t, r.SetAttributes(ctx, object, "", map[string]string{"k": "v"}))
	must(t, r.Delete(ctx, object))
	versions := versionsOf(t, r, object.ID)
	edited := collect(t, r.Deltas(ctx, versions[3]))[0]
	edited.Attributes["k"] = "forged"
	head, err := r.Head(ctx)
	must(t, errors.Join(err, s.blobs.Delete(ctx, lost.Blob), write(t, s.rows, &repo.Batch{
		Head: head, Purged: []*repo.Element{{Object: -object.Num, Name: dropped.SHA256 + "dropped"}}, History: repo.HistoryBatch{Deltas: []*repo.Delta{edited}},
	})))
	fixity, err := r.Verify(ctx, nil, func(repo.Damage) error { return nil })
	same(t, fixity.Damage, err, []repo.Damage{
		{ObjectID: object.ID, Element: "lost", Missing: true, Earlier: true, Version: versions[1].Hash},
		{ObjectID: object.ID, Element: "dropped", Missing: true, Earlier: true, Version: versions[2].Hash},
		{ObjectID: object.ID, Earlier: true, Version: versions[3].Hash},
	})
}
