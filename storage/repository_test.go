package storage_test

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

const prefix = storagetest.Prefix

func testObjectLifecycle(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{HandleValues: []handle.Value{handle.NewValue(1, handle.TypeObjectServer, []byte("x/y"))}})
	object := create(t, r, prefix+"/Mixed")
	_, err := r.Create(ctx, repo.NewObject{ID: prefix + "/mIXED"})
	wantError(t, err, repo.ErrExists)

	large := noise(100_000)
	put(t, r, object, "large", large)
	rules := put(t, r, object, "internal.rights", "rules")
	if s.inline == 0 && rules.Blob == "" {
		t.Error("with S3, even rules must be in the bucket")
	}
	internal, err := r.Internal(ctx, object.ID, "internal.rights")
	same(t, string(internal.Data), err, "rules")

	_, err = r.PutElement(ctx, object, "large", cutOff(noise(50_000), io.ErrUnexpectedEOF), repo.PutOptions{})
	wantError(t, err, io.ErrUnexpectedEOF)
	_, err = r.PutElement(ctx, object, "large", strings.NewReader("tail"), repo.PutOptions{Append: true})
	same(t, get(t, r, object, "large") == large+"tail", err, true)

	must(t, r.SetAttributes(ctx, object, "new", map[string]string{"k": "v", repo.AttributeSize: "99"}))
	element, err := r.Element(ctx, object, "new")
	same(t, element.AllAttributes()["k"]+element.AllAttributes()[repo.AttributeSize], err, "v0")
	must(t, r.DeleteAttributes(ctx, object, "new", []string{"k", "absent"}))
	must(t, r.DeleteElement(ctx, object, "new", nil))
	must(t, r.DeleteElement(ctx, object, "new", nil))
	head, err := r.Head(ctx)
	same(t, [...]int64{head.Objects, head.Elements, head.Bytes, head.Handles}, err, [...]int64{1, 2, 100_009, 1})

	must(t, r.Delete(ctx, object))
	_, err = r.Object(ctx, object.ID)
	wantError(t, err, repo.ErrNoObject)
	record, err := r.Handles().Get(ctx, strings.ToUpper(object.ID))
	same(t, record.Name+" "+string(record.Values[0].Data), err, object.ID+" x/y")
	var kinds []repo.Kind
	for _, transaction := range collect(t, r.Transactions(ctx, 0)) {
		kinds = append(kinds, transaction.Kind)
	}
	same(t, fmt.Sprint(kinds), nil,
		"[add update_element update_element update_element update_element update_attribute delete_attribute del_element del]")

	// A new object under the same ID inherits nothing, and is safe from writers to the old one.
	again := create(t, r, object.ID)
	same(t, collect(t, r.Elements(ctx, again, "")), nil, nil)
	wantError(t, r.SetAttributes(ctx, object, "", map[string]string{"k": "v"}), repo.ErrNoObject)
}

func testConcurrentAppends(t *testing.T, s stores) {
	r := s.open(t, repo.Options{})
	object := create(t, r, "")
	var want []string
	var writers sync.WaitGroup
	for i := range 12 {
		line := fmt.Sprintf("%02d%s", i, strings.Repeat("x", 300))
		want = append(want, line)
		writers.Go(func() {
			if _, err := r.PutElement(t.Context(), object, "log", strings.NewReader(line+"\n"), repo.PutOptions{Append: true}); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	same(t, slices.Sorted(strings.FieldsSeq(get(t, r, object, "log"))), nil, want)
}

func testHandles(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{MaxHandlesPerPrefix: 2})
	handles := r.Handles()
	values := []handle.Value{handle.NewValue(1, "URL", []byte("a"))}
	for _, name := range []string{prefix + "/B", prefix + "/a", prefix + ".1/c", prefix + "0/d"} {
		must(t, handles.Put(ctx, name, values, 0))
	}
	wantError(t, handles.Put(ctx, prefix+"/b", values, 0), handle.ErrConflict)
	wantError(t, handles.Put(ctx, prefix+"/third", values, 0), handle.ErrQuota)
	_, err := r.Create(ctx, repo.NewObject{})
	wantError(t, err, handle.ErrQuota)
	same(t, collect(t, r.Objects(ctx, 0)), nil, nil)

	create(t, r, prefix+"/a")
	record, err := handles.Get(ctx, prefix+"/A")
	same(t, record.Values, err, values)
	names, err := handles.List(ctx, prefix, "", 10)
	same(t, names, err, []string{prefix + "/a", prefix + "/B"})

	wantError(t, handles.Delete(ctx, prefix+"/a", record.Seq-1), handle.ErrConflict)
	must(t, handles.Delete(ctx, prefix+"/a", record.Seq))
	for _, absent := range []string{prefix + "/a", prefix, "nul/\x00", "bad/\xff"} {
		_, err = handles.Get(ctx, absent)
		wantError(t, err, handle.ErrNotFound)
	}
	changes, err := handles.Changes(ctx, 0, 100)
	same(t, changes[len(changes)-1].Deleted && len(changes) == 5, err, true)
	prefixes, err := handles.Prefixes(ctx)
	same(t, prefixes, err, []string{prefix})
}

func testAuditRecords(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{AuditRetention: time.Millisecond})
	upload := r.NewUpload()
	defer upload.Close()
	input, err := upload.Add(ctx, "", strings.NewReader(noise(5000)))
	must(t, err)
	for i, caller := range []string{"P/Éa", "p/b\x00", "P/Éa"} {
		must(t, r.AddAuditRecord(ctx, repo.AuditRecord{Time: int64(i + 1), Caller: caller, Input: input}))
	}
	all := collect(t, r.AuditRecords(ctx, repo.AuditFilter{}))
	same(t, len(all), nil, 3)
	same(t, collect(t, r.AuditRecords(ctx, repo.AuditFilter{Caller: "p/ÉA", Start: 2})), nil, all[2:])
	same(t, collect(t, r.AuditRecords(ctx, repo.AuditFilter{ID: all[1].ID})), nil, all[1:2])
	named, _, err := s.rows.BlobUse(ctx, input.Blob)
	same(t, named, err, true)

	var upkeep sync.WaitGroup
	upkeep.Go(func() { r.Maintain(ctx) })
	t.Cleanup(upkeep.Wait)
	for deadline := time.Now().Add(time.Minute); len(collect(t, r.AuditRecords(ctx, repo.AuditFilter{}))) > 0; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the records did not expire")
		}
	}
}

func testLargeObjectListsAndDeletes(t *testing.T, s stores) {
	ctx := t.Context()
	r := s.open(t, repo.Options{})
	upload := r.NewUpload()
	defer upload.Close()
	empty, err := upload.Add(ctx, "", strings.NewReader(""))
	must(t, err)
	elements := make([]repo.NewElement, 1234)
	for i := range elements {
		elements[i] = repo.NewElement{Name: fmt.Sprint(i), Content: empty}
	}
	id, err := r.Create(ctx, repo.NewObject{Elements: elements})
	must(t, err)
	object, err := r.Object(ctx, id)
	same(t, len(collect(t, r.Elements(ctx, object, ""))), err, len(elements))
	same(t, len(collect(t, r.Transactions(ctx, 0))), nil, len(elements)+1)
	must(t, r.Delete(ctx, object))
	left, err := s.rows.Elements(ctx, object.Num, "", 1)
	same(t, left, err, nil)
}

func testOtherRepositoryIsRefused(t *testing.T, s stores) {
	r := s.open(t, repo.Options{})
	otherRows, otherBlobs := storagetest.Embedded(t)
	for name, open := range map[string]func() (*repo.Repository, error){
		"empty blob store": func() (*repo.Repository, error) { return repo.Open(t.Context(), s.rows, otherBlobs, repo.Options{}) },
		"empty database":   func() (*repo.Repository, error) { return repo.Open(t.Context(), otherRows, s.blobs, repo.Options{}) },
		"both new": func() (*repo.Repository, error) {
			return repo.Open(t.Context(), otherRows, otherBlobs, repo.Options{Instance: r.Instance()})
		},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := open()
			wantError(t, err, repo.ErrWrongStore)
		})
	}
	same(t, s.open(t, repo.Options{Instance: r.Instance()}).Instance(), nil, r.Instance())
}
