package storage_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/repo"
)

var errInjected = errors.New("injected fault")

// fault fails the write step that it counts down to, before or after that step takes effect.
type fault struct {
	countdown int
	applied   bool
}

func (f *fault) around(step func() error) error {
	if f.countdown--; f.countdown != 0 {
		return step()
	}
	if f.applied {
		return errors.Join(step(), errInjected)
	}
	return errInjected
}

type faultyRows struct {
	repo.Store
	*fault
}

func (f faultyRows) Write(ctx context.Context, build func(repo.Reader, repo.Head) (*repo.Batch, error)) error {
	return f.around(func() error { return f.Store.Write(ctx, build) })
}

type faultyBlobs struct {
	repo.BlobStore
	*fault
}

func (f faultyBlobs) Put(ctx context.Context, key string, r io.Reader) error {
	return f.around(func() error { return f.BlobStore.Put(ctx, key, r) })
}

func testFaultsAtEveryStep(t *testing.T, s stores) {
	ctx := t.Context()
	f := &fault{}
	r := stores{faultyRows{s.rows, f}, faultyBlobs{s.blobs, f}, s.inline}.open(t, repo.Options{})
	old, next := noise(3000), noise(4000)
	store := func(object *repo.Object, options repo.PutOptions) error {
		options.Attributes = map[string]string{"k": "v"}
		_, err := r.PutElement(ctx, object, "e", strings.NewReader(next), options)
		return err
	}
	operations := map[string]struct {
		steps int
		run   func(*repo.Object) error
	}{
		"replace":        {2, func(o *repo.Object) error { return store(o, repo.PutOptions{}) }},
		"append":         {2, func(o *repo.Object) error { return store(o, repo.PutOptions{Append: true}) }},
		"attribute":      {1, func(o *repo.Object) error { return r.SetAttributes(ctx, o, "", map[string]string{"k": "v"}) }},
		"delete element": {1, func(o *repo.Object) error { return r.DeleteElement(ctx, o, "e", nil) }},
		"delete":         {1, func(o *repo.Object) error { return r.Delete(ctx, o) }},
		"create": {2, func(o *repo.Object) error {
			upload := r.NewUpload()
			defer upload.Close()
			content, err := upload.Add(ctx, "e", strings.NewReader(next))
			if err == nil {
				_, err = r.Create(ctx, repo.NewObject{ID: o.ID + "+", Elements: []repo.NewElement{{Name: "e", Content: content}}})
			}
			return err
		}},
	}
	for name, operation := range operations {
		// attempt returns what readers see before and after the operation.
		attempt := func(injected fault) (before, after string, err error) {
			object := create(t, r, "")
			put(t, r, object, "e", old)
			head, err := r.Head(ctx)
			must(t, err)
			before = describe(t, r, object.ID, head.Log)
			*f = injected
			err = operation.run(object)
			*f = fault{}
			return before, describe(t, r, object.ID, head.Log), err
		}
		_, done, err := attempt(fault{})
		must(t, err)
		for step := 1; step <= operation.steps; step++ {
			for _, applied := range []bool{false, true} {
				want, got, err := attempt(fault{step, applied})
				wantError(t, err, repo.ErrStorage)
				if applied && step == operation.steps {
					want = done
				}
				if got != want {
					t.Errorf("%s, step %d failing, applied %t:\n got %s\nwant %s", name, step, applied, got, want)
				}
			}
		}
	}
}

// describe sums up an object and its sibling, with their handles and the log after since.
func describe(t *testing.T, r *repo.Repository, id string, since int64) string {
	var summary strings.Builder
	for _, id := range []string{id, id + "+"} {
		object, err := r.Lookup(t.Context(), id)
		must(t, err)
		_, err = r.Handles().Get(t.Context(), id)
		fmt.Fprint(&summary, "live=", object.Live(), " handle=", err == nil, " ")
		if object.Live() {
			fmt.Fprint(&summary, object.Attributes.Values())
			for _, element := range collect(t, r.Elements(t.Context(), object, "")) {
				fmt.Fprint(&summary, element.Name, len(get(t, r, object, element.Name)), element.Attributes.Values())
			}
		}
	}
	for _, transaction := range collect(t, r.Transactions(t.Context(), since)) {
		fmt.Fprint(&summary, " ", transaction.Kind)
	}
	return summary.String()
}
