package operations_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// searchSite is a service whose indexer can be stopped.
type searchSite struct {
	t            *testing.T
	repo         *repo.Repository
	service      *operations.Service
	stopIndexing func()
	stopped      bool
}

func newSearchSite(t *testing.T) *searchSite { return newLimitedSearchSite(t, 0) }

func newLimitedSearchSite(t *testing.T, maxEntries int) *searchSite {
	store, blobs := storagetest.Embedded(t)
	s := &searchSite{t: t, repo: storagetest.Open(t, store, blobs, repo.Options{CheckInternal: rights.Check, InlineBytes: 1024})}
	s.service = operations.New(s.repo, operations.Options{ID: "p/repository", Admins: []string{"p/admin"}})
	engine := search.New(s.repo, store, storagetest.Index(t), search.Options{Timeout: 2 * time.Minute, MaxEntries: maxEntries})
	s.service.EnableSearch(engine)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { engine.Run(ctx) })
	s.stopIndexing = func() { cancel(); running.Wait(); s.stopped = true }
	t.Cleanup(s.stopIndexing)
	s.create("repository", "", "", "")
	return s
}

func (s *searchSite) create(id, creator, title, rules string, elements ...string) {
	_, err := s.repo.Create(s.t.Context(), repo.NewObject{ID: "p/" + id, Creator: creator, Attributes: map[string]string{"title": title}})
	must(s.t, err)
	if rules != "" {
		s.put(id, rights.ObjectElement, rules)
	}
	for _, name := range elements {
		s.put(id, name, "")
	}
}

func (s *searchSite) put(id, element, content string) {
	object, err := s.repo.Object(s.t.Context(), "p/"+id)
	must(s.t, err)
	_, err = s.repo.PutElement(s.t.Context(), object, element, strings.NewReader(content), repo.PutOptions{})
	must(s.t, err)
}

// find returns the total, and then the hits.
func (s *searchSite) find(caller, query string, sort ...string) string {
	s.t.Helper()
	found, err := s.service.Search(s.t.Context(), operations.Caller{ID: caller}, search.Request{Query: query, Sort: sort, UpToDate: !s.stopped})
	must(s.t, err)
	equal(s.t, found.Behind, s.stopped)
	text := fmt.Sprint(found.Total, ":")
	for hit, err := range found.Hits {
		must(s.t, err)
		text += " " + strings.TrimPrefix(hit.Object.ID, "p/")
	}
	return text
}

const readableByAll = "accept:1037/5,1037/50 * *\n"

func TestSearchRevealsNothingThatRightsWithhold(t *testing.T) {
	s := newSearchSite(t)
	_, err := s.service.Search(t.Context(), operations.Caller{}, search.Request{Query: "*"})
	refused(t, err, dop.ErrDenied, "the role list")
	s.put("repository", rights.ObjectElement, "accept:1037/search * *\n")
	_, err = s.service.Search(t.Context(), operations.Caller{}, search.Request{Query: "a AND (b"})
	refused(t, err, dop.ErrBadRequest, "character 7")

	s.create("private", "", "secret", "")
	s.create("alice", "", "secret", "")
	s.create("hers", "p/alice", "secret", "")
	s.create("public", "", "a secret", readableByAll, "notes")
	s.create("bytes", "", "A secret", "accept:1037/5 * *\n", "notes")
	s.create("partly", "", "z", "accept:1037/5 * elementid=open\naccept:1037/50 * *\n", "open", "notes")

	equal(t, s.find("p/admin", "secret"), "5: bytes public hers alice private")
	equal(t, s.find("p/alice", "secret"), "3: public hers alice")
	equal(t, s.find("", "secret"), "1: public")
	equal(t, s.find("", "*:*"), "3: partly bytes public")
	equal(t, s.find("", "-secret"), "2: partly bytes")
	equal(t, s.find("", "id:p/bytes AND (title:[a TO b] objcreated:* notes)"), "0:")
	equal(t, s.find("", "*:*", "title"), "3: public partly bytes")
	equal(t, s.find("", "notes"), "1: public")
	equal(t, s.find("", "open"), "1: partly")
}

func TestOutcomeIgnoresWhatIsWithheld(t *testing.T) {
	s := newLimitedSearchSite(t, 3)
	s.put("repository", rights.ObjectElement, "accept:1037/search * *\n")
	for i, title := range []string{"all most", "all most", "all most", "all Hamlet: Prince"} {
		s.create(fmt.Sprint(i), "", title, readableByAll)
	}
	check := func() {
		t.Helper()
		for query, want := range map[string]string{
			"most secret": "3: 2 1 0", "most -secret": "3: 2 1 0", "all AND secret": "0:", "all AND (prince secret)": "1: 3",
			"all AND most AND (most all)": "3: 2 1 0", "Hamlet: Prince": "1: 3",
		} {
			equal(t, s.find("", query), want)
		}
		equal(t, s.find("", "most", "element"), "3: 2 1 0")
		for _, query := range []string{"all", "most prince", "all AND all"} {
			_, err := s.service.Search(t.Context(), operations.Caller{}, search.Request{Query: query})
			refused(t, err, dop.ErrBadRequest, "limit of 3 matches")
		}
	}
	check()
	s.create("bytes", "", "secret most", "accept:1037/5 * *\n")
	// So many that the index's counts lead to other plans.
	var private repo.Changes
	for i := range 600 {
		added := repo.Transaction{Kind: repo.AddObject, ObjectID: fmt.Sprint("p/private", i), Stamp: 1}
		described := added
		described.Kind, described.Attributes = repo.UpdateAttribute, map[string]string{"hamlet": "secret prince"}
		private.Transactions = append(private.Transactions, repo.Incoming{Transaction: added}, repo.Incoming{Transaction: described})
	}
	must(t, s.repo.Merge(t.Context(), private))
	check()
}

func TestSearchAppliesRightsAheadOfTheIndex(t *testing.T) {
	s := newSearchSite(t)
	s.put("repository", rights.ObjectElement, "accept:1037/search * *\n")
	for i := range 3 {
		s.create(fmt.Sprint("open", i), "", "old", readableByAll)
		s.create(fmt.Sprint("shut", i), "", "old", "")
	}
	equal(t, s.find("", "old"), "3: open2 open1 open0")

	s.stopIndexing()
	s.put("open1", rights.ObjectElement, "reject:* * *\n")
	s.put("shut1", rights.ObjectElement, readableByAll)
	replaced, err := s.repo.Object(t.Context(), "p/shut2")
	must(t, err)
	must(t, s.repo.Delete(t.Context(), replaced))
	s.create("shut2", "", "new", readableByAll)
	equal(t, s.find("", "old"), "3: open2 shut1 open0")
	s.put("repository", rights.DefaultElement, readableByAll)
	equal(t, s.find("", "old"), "4: open2 shut1 shut0 open0")
}
