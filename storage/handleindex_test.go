package storage_test

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/sqlstore"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// indexedStore writes handles as any release does, knowing nothing of their index.
type indexedStore struct {
	t     testing.TB
	store *sqlstore.Store
	index *sqlstore.HandleIndex
	db    *sql.DB
}

var newIndexedStore = map[string]func(testing.TB) indexedStore{
	"sqlite": func(t testing.TB) indexedStore {
		path := filepath.Join(t.TempDir(), "repository.db")
		store, err := sqlstore.OpenSQLite(t.Context(), path)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { store.Close() })
		return withIndex(t, store, "sqlite", path)
	},
	"postgres": func(t testing.TB) indexedStore {
		url := storagetest.StartPostgres(t).NewDatabase(t)
		return withIndex(t, storagetest.OpenPostgres(t, url), "pgx", url)
	},
}

func withIndex(t testing.TB, store *sqlstore.Store, driver, source string) indexedStore {
	db, err := sql.Open(driver, source)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return indexedStore{t, store, sqlstore.NewHandleIndex(store), db}
}

// write stores handles in one commit, and deletes those without values.
func (s indexedStore) write(handles map[string][]handle.Value) {
	err := s.store.Write(s.t.Context(), func(_ repo.Reader, head repo.Head) (*repo.Batch, error) {
		batch := &repo.Batch{Head: head, Handles: map[string]*handle.Record{}}
		for name, values := range handles {
			batch.Head.HandleLog++
			batch.Handles[name] = &handle.Record{Name: name, Values: values, Deleted: values == nil, Seq: batch.Head.HandleLog}
		}
		return batch, nil
	})
	if err != nil {
		s.t.Fatal(err)
	}
}

// catchUp starts the indexer again after each batch, which spares it its rests.
func (s indexedStore) catchUp() {
	lag := func() (lag int64) {
		if err := s.db.QueryRow("SELECT handle_seq - seq FROM head, handle_terms_position").Scan(&lag); err != nil {
			s.t.Fatal(err)
		}
		return lag
	}
	for before := lag(); before > 0; before = lag() {
		ctx, stop := context.WithTimeout(s.t.Context(), time.Minute)
		var running sync.WaitGroup
		running.Go(func() { s.index.Run(ctx, zerolog.New(zerolog.NewTestWriter(s.t))) })
		for lag() == before && ctx.Err() == nil {
			time.Sleep(5 * time.Millisecond)
		}
		stuck := ctx.Err() != nil
		stop()
		if running.Wait(); stuck {
			s.t.Fatal("the index makes no progress")
		}
	}
}

func (s indexedStore) candidates(prefix string, wanted ...handle.Value) (found []*handle.Record) {
	err := s.index.Candidates(s.t.Context(), prefix, wanted, func(record *handle.Record) bool {
		found = append(found, record)
		return true
	})
	if err != nil {
		s.t.Fatal(err)
	}
	return found
}

func text(typ, data string) handle.Value { return handle.NewValue(1, typ, []byte(data)) }

func TestHandleIndexMissesNothing(t *testing.T) {
	long := strings.Repeat("x", 300)
	texts := []string{"", "a", "A", "ab", "a%", "a_b", "a\x00\xff", "\xff\xff", long + "1", long + "2"}
	patterns := append([]string{"*", "a*", "*b", "a*b", "\xff*", long + "*", "*x2"}, texts...)
	for name, open := range newIndexedStore {
		t.Run(name, func(t *testing.T) {
			s, model, random := open(t), map[string][]handle.Value{}, rand.New(rand.NewPCG(1, 2))
			pick := func(from ...string) string { return from[random.IntN(len(from))] }
			for round := range 8 {
				changes := map[string][]handle.Value{}
				for range 40 {
					name := pick("21.1/", "21.10/") + pick("a", "b", strings.Repeat("é", 1000)) + fmt.Sprint(random.IntN(15))
					changes[name] = nil
					for range random.IntN(4) {
						changes[name] = append(changes[name], text(pick("URL", "url", "URL.2", handle.TypeObjectServer), pick(texts...)))
					}
					model[name] = changes[name]
				}
				if s.write(changes); round%2 == 1 {
					s.catchUp()
				}
				for _, pattern := range patterns {
					prefix, typ := pick("", "21.1"), pick("Url", "URL", handle.TypeObjectServer)
					fits := regexp.MustCompile("^" + strings.ReplaceAll(fmt.Sprintf("%x", pattern), "2a", "(..)*") + "$")
					matches := func(v handle.Value) bool { return v.Is(typ) && fits.MatchString(fmt.Sprintf("%x", v.Data)) }
					var got, want []string
					for name, values := range model {
						if (prefix == "" || handle.Prefix(name) == prefix) && slices.ContainsFunc(values, matches) {
							want = append(want, name)
						}
					}
					for _, record := range s.candidates(prefix, text(typ, pattern)) {
						if slices.ContainsFunc(record.Values, matches) {
							got = append(got, record.Name)
						}
					}
					if slices.Sort(want); !slices.Equal(got, want) {
						t.Fatalf("round %d, %s=%.20q under %q: got %.12q, want %.12q", round, typ, pattern, prefix, got, want)
					}
				}
			}

			// More changes than a look-up takes from the log, and than one step of a scan.
			s.fill(0, 10_500)
			if all, one := s.candidates("1", text("URL", "https://*")), s.candidates("", text("URL", urlOf(10_499))); len(all) != 10_500 || len(one) != 1 {
				t.Errorf("a scan found %d handles, and %d for one URL", len(all), len(one))
			}
		})
	}
}

func urlOf(n int) string { return fmt.Sprintf("https://example.org/%08x", uint32(n)*2654435761) }

func (s indexedStore) fill(from, to int) {
	for ; from < to; from += 5000 {
		handles := map[string][]handle.Value{}
		for n := from; n < min(from+5000, to); n++ {
			handles[fmt.Sprintf("1/%08d", n)] = []handle.Value{text("URL", urlOf(n))}
		}
		s.write(handles)
	}
}

// BenchmarkReverseLookup times exact look-ups in two stores by turns, so that both meet the same load.
func BenchmarkReverseLookup(b *testing.B) {
	for name, open := range newIndexedStore {
		b.Run(name, func(b *testing.B) {
			sizes := []int{100_000, 1_000_000}
			stores, times := make([]indexedStore, 2), make([][]time.Duration, 2)
			for i, size := range sizes {
				stores[i] = open(b)
				stores[i].fill(0, size)
				stores[i].catchUp()
				if name == "postgres" { // or its upkeep after the load would be timed too
					for _, upkeep := range []string{"VACUUM ANALYZE", "CHECKPOINT"} {
						if _, err := stores[i].db.Exec(upkeep); err != nil {
							b.Fatal(err)
						}
					}
				}
			}
			for b.Loop() {
				for _, i := range rand.Perm(2) {
					started := time.Now()
					if found := stores[i].candidates("", text("URL", urlOf(rand.IntN(sizes[i])))); len(found) != 1 {
						b.Fatalf("%d handles were found", len(found))
					}
					times[i] = append(times[i], time.Since(started))
				}
			}
			// On a busy machine the median is mostly the wait for a processor, and the quickest tenth is the work.
			for name, part := range map[string]int{"median": 2, "decile": 10} {
				ms := func(i int) float64 {
					return slices.Sorted(slices.Values(times[i]))[len(times[i])/part].Seconds() * 1000
				}
				b.ReportMetric(ms(0), name+"-ms@100k")
				b.ReportMetric(ms(1), name+"-ms@1M")
				b.ReportMetric(ms(1)/ms(0), name+"-ratio")
			}
			started := time.Now()
			stores[1].candidates("", text("URL", "*nowhere*"))
			b.ReportMetric(time.Since(started).Seconds(), "s/scan@1M")
		})
	}
}
