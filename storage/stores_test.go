package storage_test

import (
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

func write(t *testing.T, store repo.Store, batch *repo.Batch) error {
	return store.Write(t.Context(), func(repo.Reader, repo.Head) (*repo.Batch, error) { return batch, nil })
}

func same[T any](t testing.TB, got T, err error, want T) {
	t.Helper()
	must(t, err)
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func testRowsRoundTrip(t *testing.T, s stores) {
	const awkward = `'"; -- ? $1 \ % 日本`
	ctx := t.Context()
	attributes := repo.Attributes{awkward: {Value: "nul\x00<&>", Stamp: 1 << 50}, "gone": {Stamp: 2, Deleted: true}}
	object := &repo.Object{Num: 1 << 41, Key: awkward, ID: "A" + awkward, Creator: "c", Created: 1, Modified: 2, Added: 3, Deleted: 4, Attributes: attributes}
	element := &repo.Element{
		Object: object.Num, Name: awkward, Content: repo.Content{Size: 5 << 40, SHA256: "ab", Blob: "key", Data: []byte{0, 255}},
		Created: 1, Modified: 2, Stamp: 3, Deleted: 4, Attributes: attributes,
	}
	transaction := &repo.Transaction{ID: 7, Kind: repo.UpdateElement, ObjectID: awkward, Element: "e", Stamp: 8, Details: repo.Details{
		Attributes: map[string]string{awkward: ""}, Creator: "c", Created: 1, Modified: 2, Size: 3, SHA256: "ab",
	}}
	record := &handle.Record{Name: "P/" + awkward, Values: []handle.Value{handle.NewValue(1, "URL", []byte("x"))}, Stamp: 5, Seq: 6}
	head := repo.Head{Log: 1, HandleLog: 2, Objects: 3, Elements: 4, Bytes: 5, Handles: 6}
	must(t, write(t, s.rows, &repo.Batch{
		Head: head, Objects: []*repo.Object{object}, Elements: []*repo.Element{element}, Log: []*repo.Transaction{transaction},
		Handles: map[string]*handle.Record{"p/k": record}, State: map[string][]byte{"a/1": {0}, "a/é": {1}, "b": {2}},
		Garbage: map[string]int64{"key": 9},
	}))

	gotHead, err := s.rows.Head(ctx)
	same(t, gotHead, err, head)
	gotObject, err := s.rows.Object(ctx, awkward)
	same(t, gotObject, err, object)
	gotElement, err := s.rows.Element(ctx, object.Num, awkward)
	same(t, gotElement, err, element)
	log, err := s.rows.Log(ctx, 6, 10)
	same(t, log, err, []*repo.Transaction{transaction})
	gotRecord, err := s.rows.Handle(ctx, "p/k")
	same(t, gotRecord, err, record)
	state, err := s.rows.State(ctx, "a/")
	same(t, state, err, map[string][]byte{"a/1": {0}, "a/é": {1}})
	named, since, err := s.rows.BlobUse(ctx, "key")
	same(t, named && since == 9, err, true)

	must(t, write(t, s.rows, &repo.Batch{Purged: []*repo.Element{element}, State: map[string][]byte{"b": nil}, Garbage: map[string]int64{"key": 0}}))
	gotElement, err = s.rows.Element(ctx, object.Num, awkward)
	same(t, gotElement, err, nil)
	state, err = s.rows.State(ctx, "b")
	same(t, len(state), err, 0)
	named, since, err = s.rows.BlobUse(ctx, "key")
	same(t, named || since != 0, err, false)
}

func testFailedWriteLeavesNothing(t *testing.T, s stores) {
	twice := &repo.Transaction{ID: 1}
	if write(t, s.rows, &repo.Batch{Objects: []*repo.Object{{Num: 1, Key: "k"}}, Log: []*repo.Transaction{twice, twice}}) == nil {
		t.Fatal("two transactions with one ID were accepted")
	}
	object, err := s.rows.Object(t.Context(), "k")
	same(t, object, err, nil)
	must(t, write(t, s.rows, &repo.Batch{Log: []*repo.Transaction{twice}}))
}

func testSnapshotIsStable(t *testing.T, s stores) {
	must(t, s.rows.Snapshot(t.Context(), func(view repo.Reader) error {
		must(t, write(t, s.rows, &repo.Batch{Objects: []*repo.Object{{Num: 1, Key: "k"}}}))
		object, err := view.Object(t.Context(), "k")
		same(t, object, err, nil)
		return nil
	}))
}

func testListingsUseByteOrder(t *testing.T, s stores) {
	want := []string{" ", "B", "a", "a b", "a/b", "ab", "z", "é", "\uFFFD", "😀"}
	var batch repo.Batch
	for _, name := range slices.Backward(want) {
		batch.Elements = append(batch.Elements, &repo.Element{Object: 1, Name: name})
	}
	must(t, write(t, s.rows, &batch))
	var names []string
	for after := ""; ; {
		page, err := s.rows.Elements(t.Context(), 1, after, 3)
		must(t, err)
		if len(page) == 0 {
			break
		}
		for _, element := range page {
			names, after = append(names, element.Name), element.Name
		}
	}
	same(t, names, nil, want)
}

func testBlobsRoundTrip(t *testing.T, s stores) {
	ctx := t.Context()
	// The sizes lie on and around the points where S3 uploads change method.
	for _, size := range []int{0, 1, 256 << 10, 256<<10 + 1, 8 << 20, 16<<20 + 5} {
		data := noise(size)
		must(t, s.blobs.Put(ctx, "blob.1", strings.NewReader(data)))
		body, err := s.blobs.Get(ctx, "blob.1", 0, int64(size)+1)
		if readAll(t, body, err) != data {
			t.Fatalf("%d bytes came back changed", size)
		}
		if size > 10 {
			body, err = s.blobs.Get(ctx, "blob.1", 3, 4)
			same(t, readAll(t, body, err), nil, data[3:7])
		}
		same(t, collect(t, s.blobs.Keys(ctx)), nil, []string{"blob.1"})
		must(t, s.blobs.Delete(ctx, "blob.1"))
	}
	must(t, s.blobs.Delete(ctx, "blob.1"))
	_, err := s.blobs.Get(ctx, "blob.1", 0, 1)
	wantError(t, err, repo.ErrMissing)
}

func cutOff(data string, err error) io.Reader {
	return io.MultiReader(strings.NewReader(data), iotest.ErrReader(err))
}

func testCutOffBlobIsNotStored(t *testing.T, s stores) {
	for _, size := range []int{0, 100, 1 << 20, 9 << 20} {
		for _, cause := range []error{io.ErrUnexpectedEOF, errors.New("reset")} {
			wantError(t, s.blobs.Put(t.Context(), "blob.1", cutOff(noise(size), cause)), cause)
			// Keys would list a multipart upload that was left open.
			same(t, collect(t, s.blobs.Keys(t.Context())), nil, nil)
		}
	}
}
