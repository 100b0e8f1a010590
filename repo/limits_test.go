package repo_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func TestRefusalsNameTheirCause(t *testing.T) {
	ctx := t.Context()
	r := storagetest.Repository(t, repo.Options{MaxElementBytes: 2 << 20, CheckInternal: func(string, []byte) error { return errors.New("line 1") }})
	id, err := r.Create(ctx, repo.NewObject{Attributes: map[string]string{"half": strings.Repeat("é", 100_000)}})
	must(t, err)
	object, err := r.Object(ctx, id)
	must(t, err)
	before, err := r.Head(ctx)
	must(t, err)

	create := func(object repo.NewObject) error {
		_, err := r.Create(ctx, object)
		return err
	}
	put := func(name string, size int) error {
		_, err := r.PutElement(ctx, object, name, strings.NewReader(strings.Repeat("x", size)), repo.PutOptions{})
		return err
	}
	set := func(key, value string) error { return r.SetAttributes(ctx, object, "", map[string]string{key: value}) }
	for _, refusal := range []struct {
		err  error
		want string
	}{
		{create(repo.NewObject{ID: strings.Repeat("x", 2049)}), "the limit is 2048"},
		{create(repo.NewObject{ID: "a/\xff"}), "valid UTF-8"},
		{create(repo.NewObject{Elements: []repo.NewElement{{Name: "a"}, {Name: "b", Attributes: map[string]string{"": ""}}}}), "name is empty"},
		{put(strings.Repeat("x", 1025), 1), "the limit is 1024"},
		{put("nul\x00", 1), "without NUL"},
		{put("large", 2<<20+1), "limit of 2097152 bytes"},
		{put("internal.rights", 1<<20+1), "limit of 1048576 bytes"},
		{put("internal.rights", 1), "internal.rights: line 1"},
		{set("k", "\xff"), "not valid UTF-8"},
		{set("other half", strings.Repeat("é", 100_000)), "the limit is 1015808"},
	} {
		if !errors.Is(refusal.err, repo.ErrInvalid) || !strings.Contains(refusal.err.Error(), refusal.want) {
			t.Errorf("got %v, want a refusal with %q", refusal.err, refusal.want)
		}
	}
	if after, err := r.Head(ctx); err != nil || after != before {
		t.Errorf("refused writes moved the head from %+v to %+v (%v)", before, after, err)
	}
}

func TestRemovedAttributesAreBounded(t *testing.T) {
	r, ctx := storagetest.Repository(t, repo.Options{MaxAttributeBytes: 1000}), t.Context()
	id, err := r.Create(ctx, repo.NewObject{})
	must(t, err)
	object, err := r.Object(ctx, id)
	must(t, err)
	setAndRemove := func(n int) error {
		key := strings.Repeat("k", 500+n)
		return errors.Join(r.SetAttributes(ctx, object, "", map[string]string{key: "v"}), r.DeleteAttributes(ctx, object, "", []string{key}))
	}
	for n := 0; n < 20 && err == nil; n++ {
		err = setAndRemove(n)
	}
	if !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), "the limit is 4000") {
		t.Fatalf("got %v, want a refusal that names the limit", err)
	}
	must(t, setAndRemove(0)) // a name that has been used adds nothing
}

func TestWhichChosenIDsGetHandles(t *testing.T) {
	r := storagetest.Repository(t, repo.Options{})
	must(t, r.Handles().SetHomed(t.Context(), handle.RootPrefix, true))
	for id, want := range map[string]bool{storagetest.Prefix + "/a": true, "elsewhere/a": false, "no-slash": false, "0.NA/99": false} {
		_, err := r.Create(t.Context(), repo.NewObject{ID: id})
		must(t, err)
		if _, err := r.Handles().Get(t.Context(), id); (err == nil) != want {
			t.Errorf("%s: resolving gave %v; want a handle: %t", id, err, want)
		}
	}
}

func TestPanicInOneWriteSparesTheRest(t *testing.T) {
	r := storagetest.Repository(t, repo.Options{})
	if err := r.UpdateState(t.Context(), "k", func([]byte) ([]byte, error) { panic("broken") }); err == nil {
		t.Fatal("the panic was not reported")
	}
	must(t, r.SetState(t.Context(), "k", []byte("v")))
}
