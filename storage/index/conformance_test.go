package index_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/files"
	"github.com/dorepo/dorepo/storage/index"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func conform(t *testing.T, open func(*testing.T) *fixture) {
	for name, test := range map[string]func(*fixture){
		"queries": testQueries, "order": testOrder, "changes": testChanges, "extremes": testExtremes, "model": testAgainstModel,
		"spellings": testSpellings, "colons": testColons, "dates": testDates,
	} {
		t.Run(name, func(t *testing.T) { test(open(t)) })
	}
}

func TestSQLite(t *testing.T) { conform(t, newEmbedded) }

func TestPostgres(t *testing.T) {
	server := storagetest.StartPostgres(t)
	conform(t, func(t *testing.T) *fixture {
		url := server.NewDatabase(t)
		blobs, err := files.Open(t.TempDir())
		must(t, err)
		// Two servers share the index, and the second answers.
		var f *fixture
		for range 2 {
			store := storagetest.OpenPostgres(t, url)
			shared, err := index.OpenPostgres(url)
			must(t, err)
			t.Cleanup(func() { shared.Close() })
			f = &fixture{t: t, repo: storagetest.Open(t, store, blobs, repo.Options{InlineBytes: 1024}), rows: store, index: shared}
			f.start(search.Options{})
		}
		return f
	})
}

func testQueries(f *fixture) {
	f.finds("*:*", "")
	one := f.create("one", "Title", "Grüße aus Köln", "year", "987", "date", "1995-03-01")
	f.put(one, "read_me.txt", map[string]string{"type": "text/plain"})
	f.create("two", "title", "東京都の地図", "note", "aus", "place", "Köln", "year", "1990")
	f.create("two-b", "title", `it's "NEAR" a:* \ & !; DROP TABLE`, "year", "-2.5")
	for query, want := range map[string]string{
		"GRUSSE": "one", "koln": "two one", `"aus köln"`: "one", `"köln aus"`: "", "title:koln": "one", "objatt_title:gru*": "one",
		"京都": "two", "都京": "", "地図 AND aus": "two", "-koln": "two-b", "koln -place:*": "one",
		"two": "two-b two", "id:P/TWO": "two", "id:p/tw*": "two-b two", "id:two": "",
		"txt": "one", "element:read*": "one", "elatt_read_me.txt_type:plain": "one", "elatt_read%5Fme.txt_type:plain": "one",
		"title:plain": "", "grusse AND plain": "one", "elatt_read_me.txt_internal.size:5": "one", "elatt_read_me.txt_internal.size:{5 TO *]": "",
		"2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824": "one",
		"2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9825": "",
		"year:[900 TO 1990]": "two one", "year:[900 TO 1990}": "one", "year:[* TO 0]": "two-b", "date:[1990 TO 2000]": "one", "title:[g TO h]": "one",
		"objcreated:[2020 TO *]": "two-b two one", "objcreated:[* TO 2020-12]": "",
		"objcreated:" + search.ObjectFields(one)["objcreated"] + " AND one":                "one",
		fmt.Sprint("objatt_internal.created:", one.Created, " AND objmodified:2* AND one"): "one",
		`"it's \"NEAR\" a:* \\ & !; DROP"`:                                                 "two-b", `\' \" \: \* near`: "two-b", "&": "", "repoid:other": "",
	} {
		f.finds(query, want)
	}
}

func testSpellings(f *fixture) {
	f.create("a", "title", "Hawaiʻi's shores")
	f.create("b", "title", "Hawai‘i")
	f.create("c", "title", "Hawaii")
	f.create("d", "title", "L’homme d'O´Brien, col·lecció", "note", "м'ята کتاب\u200cها مـــصر")
	for query, want := range map[string]string{
		"hawaii": "c b a", "Hawaiʻi": "c b a", "Hawai'i": "c b a", "title:hawaii*": "c b a", `"hawaii's shores"`: "a",
		"homme": "d", "l'homme": "d", "lhomme": "d", "brien": "d", "colleccio": "d", "мʼята": "d", "كتابها": "d", "کتاب": "d", "مصر": "d",
	} {
		f.finds(query, want)
	}
}

func testColons(f *fixture) {
	f.create("play", "title", "Hamlet: Prince of Denmark", "year", "1603")
	f.create("other", "title", "John 3:16 in the year 1990", "link", "doi:10.1000/x")
	for query, want := range map[string]string{
		"Hamlet: Prince": "play", "Hamlet: Prince of John": "play other", "hamlet:prin*": "play", "denmark AND Hamlet: Prince": "play",
		"3:16": "other", "doi:10.1000/x": "other", "title: hamlet": "play",
		"year:1990": "", "john AND year:1990": "", "objatt_hamlet:prince": "", "hamlet:*": "",
	} {
		f.finds(query, want)
	}
}

func testDates(f *fixture) {
	for _, date := range []string{"1914-12-31", "1915", "1915-05", "1915-05-01", "1915-05-01T10:30:00Z", "1915?", "1916-01-01", "19150"} {
		f.create(date, "date", date)
	}
	const may = "1915-05 1915-05-01 1915-05-01T10:30:00Z"
	for span, want := range map[string]string{
		"[1911 TO 1915]":                 "1914-12-31 1915 " + may + " 1915?",
		"[1911 TO 1915}":                 "1914-12-31",
		"{1915 TO 1920]":                 "1916-01-01",
		"[1915-05 TO 1915-05]":           "1915 " + may,
		"[1915-05-01 TO 1915-05-01]":     "1915 " + may,
		"[1915-05-02 TO 1915-06]":        "1915 1915-05",
		"{1915-05 TO 1915-12]":           "1915",
		"[1914-01-01 TO 1915-01-01}":     "1914-12-31",
		"[1914 TO 1915-01-01T00:00:00Z}": "1914-12-31",
		"[1915-05-01T11 TO 1915-05-01]":  "1915 1915-05 1915-05-01",
	} {
		f.finds("date:"+span, want, "id")
	}
}

func testOrder(f *fixture) {
	f.create("a", "n", "10", "title", "Zebra report")
	f.create("b", "n", "9", "title", "élan annual report")
	f.create("c", "n", "x", "title", "annual")
	f.put(f.create("d", "n", "9"), "content", map[string]string{"k": "1"})
	f.finds("*:*", "d c b a")
	f.finds("annual report", "b c a")
	f.finds("+n:* zebra", "a d c b")
	f.finds("*:*", "c b a d", "title")
	f.finds("*:*", "a b c d", "objatt_title DESC")
	f.finds("*:*", "b d a c", "n ASC", "id")
	f.finds("*:*", "d a b c", "elatt_content_k", "id")
	for _, sort := range [][]string{nil, {"id desc"}} {
		for offset, want := range map[int]string{0: "d c", 1: "c b", 2: "b a", 3: "a", 4: "", math.MaxInt: ""} {
			ids, results, err := f.search(search.Request{Query: "*", Sort: sort, Offset: offset, Limit: 2})
			if must(f.t, err); strings.Join(ids, " ") != want || results.Total != 4 || results.More != (offset < 2) {
				f.t.Errorf("from %d by %q: %q, %+v", offset, sort, ids, results)
			}
		}
	}
}

func testChanges(f *fixture) {
	ctx := f.t.Context()
	object := f.create("o", "k", "first")
	f.put(object, "kept", nil)
	f.put(object, "dropped", nil)
	f.finds("first AND kept AND dropped", "o")
	must(f.t, f.repo.SetAttributes(ctx, object, "", map[string]string{"k": "second"}))
	must(f.t, f.repo.SetAttributes(ctx, object, "kept", map[string]string{"k": "third"}))
	must(f.t, f.repo.DeleteElement(ctx, object, "dropped", nil))
	f.finds("second AND kept AND third AND NOT (first dropped)", "o")
	must(f.t, f.repo.Delete(ctx, object))
	f.finds("*:* second kept", "")
	f.create("o", "k", "again")
	f.finds("again -second -kept", "o")

	must(f.t, f.index.Reset(ctx))
	f.create("later")
	f.finds("again later", "later o")

	f.stop()
	f.start(search.Options{MaxEntries: 1})
	if _, _, err := f.search(search.Request{Query: "*:*"}); !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), "limit of 1 ") {
		f.t.Errorf("a search past its limit gives %v", err)
	}
	f.stop()
	f.start(search.Options{Timeout: time.Nanosecond})
	if _, _, err := f.search(search.Request{Query: "*:*"}); !errors.Is(err, search.ErrUnavailable) {
		f.t.Errorf("a search out of time gives %v", err)
	}
}

// testExtremes passes the limits of a tsvector: 1 MB, 2 KB a word, 16,383 positions and 256 for one word.
func testExtremes(f *fixture) {
	var words []string
	for i := range 120_000 {
		words = append(words, fmt.Sprintf("w%x", i))
	}
	long := strings.Repeat("é", 5000)
	f.create("huge", "text", strings.Join(words, " "))
	f.create("large", "text", strings.Join(slices.Concat(words[:70_000], slices.Repeat([]string{"x"}, 300)), " ")+" end")
	f.put(f.create("long", "text", long+"a"), strings.Repeat("n", 1024), nil)
	f.finds(`"w1d4be w1d4bf"`, "huge")
	f.finds(`"w1116e w1116f" AND "x end"`, "large")
	f.finds(long+"a AND "+long+"* AND nnn*", "long")
	f.finds(long+"b", "")
}
