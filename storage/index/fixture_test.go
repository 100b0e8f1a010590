package index_test

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// fixture is a repository with a running engine.
type fixture struct {
	t      *testing.T
	repo   *repo.Repository
	rows   search.Rows
	index  search.Index
	engine *search.Engine
	stop   func()
}

func newEmbedded(t *testing.T) *fixture {
	store, blobs := storagetest.Embedded(t)
	f := &fixture{t: t, repo: storagetest.Open(t, store, blobs, repo.Options{InlineBytes: 1024}), rows: store, index: storagetest.Index(t)}
	f.start(search.Options{})
	return f
}

func (f *fixture) start(options search.Options) {
	if options.Timeout == 0 {
		options.Timeout = 2 * time.Minute
	}
	f.engine = search.New(f.repo, f.rows, f.index, options)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	engine := f.engine
	running.Go(func() { engine.Run(ctx) })
	f.stop = func() { cancel(); running.Wait() }
	f.t.Cleanup(f.stop)
}

// create makes an object with an ID of one part, and attributes given as keys and values.
func (f *fixture) create(id string, attributes ...string) *repo.Object {
	f.t.Helper()
	values := map[string]string{}
	for pair := range slices.Chunk(attributes, 2) {
		values[pair[0]] = pair[1]
	}
	_, err := f.repo.Create(f.t.Context(), repo.NewObject{ID: "p/" + id, Attributes: values})
	must(f.t, err)
	object, err := f.repo.Object(f.t.Context(), "p/"+id)
	must(f.t, err)
	return object
}

func (f *fixture) put(object *repo.Object, name string, attributes map[string]string) {
	f.t.Helper()
	_, err := f.repo.PutElement(f.t.Context(), object, name, strings.NewReader("hello"), repo.PutOptions{Attributes: attributes})
	must(f.t, err)
}

func (f *fixture) search(request search.Request) (ids []string, results *search.Results, err error) {
	request.UpToDate = true
	if results, err = f.engine.Search(f.t.Context(), request, nil); err != nil {
		return nil, nil, err
	}
	for object, err := range results.Objects {
		if err != nil {
			return nil, nil, err
		}
		ids = append(ids, strings.TrimPrefix(object.ID, "p/"))
	}
	return ids, results, nil
}

// finds checks the IDs that a query finds, and their order.
func (f *fixture) finds(query, want string, sort ...string) {
	f.t.Helper()
	ids, results, err := f.search(search.Request{Query: query, Sort: sort})
	if got := strings.Join(ids, " "); err != nil || got != want || results.Total != len(ids) || results.More {
		f.t.Errorf("%.80s finds %q (%+v, %v); want %q", query, got, results, err, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
