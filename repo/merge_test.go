package repo_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// Few names and few stamps, so that writes collide and tie.
func anyTransaction(t *rapid.T) repo.Transaction {
	pick := func(label string, from ...string) string { return rapid.SampledFrom(from).Draw(t, label) }
	return repo.Transaction{
		Kind:    repo.Kind(pick("kind", "add", "del", "update_element", "update_element", "del_element", "update_attribute", "delete_attribute")),
		Element: pick("element", "a", "b"), Stamp: rapid.Int64Range(1, 6).Draw(t, "stamp"),
		Details: repo.Details{
			Creator: pick("creator", "", "x/y"), Created: rapid.Int64Range(1, 2).Draw(t, "created"),
			Attributes: map[string]string{pick("key", "k", "l"): pick("value", "1", "2")},
		},
	}
}

// merge applies a transaction to the object id; an element's bytes are the transaction's attributes, as text.
func merge(t *testing.T, r *repo.Repository, id string, transaction repo.Transaction) {
	t.Helper()
	upload := r.NewUpload()
	defer upload.Close()
	content, err := upload.Add(t.Context(), "", strings.NewReader(fmt.Sprint(transaction.Attributes)))
	must(t, err)
	transaction.ObjectID = id
	if strings.HasSuffix(string(transaction.Kind), "attribute") && transaction.Creator != "" {
		transaction.Element = ""
	}
	must(t, r.Merge(t.Context(), repo.Changes{Transactions: []repo.Incoming{{Transaction: transaction, Content: &content}}}))
}

func state(t *testing.T, r *repo.Repository, id string) string {
	t.Helper()
	o, err := r.Lookup(t.Context(), id)
	must(t, err)
	summary := fmt.Sprint(o.Creator, o.Created, o.Modified, o.Added, o.Deleted, o.Attributes)
	for listed, err := range r.Elements(t.Context(), o, "") {
		must(t, err)
		e, err := r.Reload(t.Context(), listed)
		must(t, err)
		summary += fmt.Sprintln(e.Name, string(e.Data), e.Created, e.Modified, e.Stamp, e.Deleted, e.Attributes)
	}
	return summary
}

func TestMergeIgnoresOrderAndRepetition(t *testing.T) {
	r := storagetest.Repository(t, repo.Options{})
	history := rapid.Custom(func(t *rapid.T) [2][]repo.Transaction {
		written := rapid.SliceOfN(rapid.Custom(anyTransaction), 4, 12).Draw(t, "written")
		return [2][]repo.Transaction{written, rapid.Permutation(written).Draw(t, "shuffled")}
	})
	for seed := range 100 {
		orders := history.Example(seed)
		ids := [2]string{fmt.Sprint("a/", seed), fmt.Sprint("b/", seed)}
		for i, order := range orders {
			for _, transaction := range order {
				merge(t, r, ids[i], transaction)
			}
		}
		if a, b := state(t, r, ids[0]), state(t, r, ids[1]); a != b {
			t.Fatalf("seed %d: %+v\nends as\n%s\nor as\n%s", seed, orders, a, b)
		}
		before, err := r.Head(t.Context())
		must(t, err)
		for _, transaction := range orders[1] {
			merge(t, r, ids[0], transaction)
		}
		if after, err := r.Head(t.Context()); err != nil || after != before {
			t.Fatalf("seed %d: repeating transactions moved the head from %+v to %+v (%v)", seed, before, after, err)
		}
	}
}

func TestLocalWritesSupersedeTheFuture(t *testing.T) {
	ctx := t.Context()
	r := storagetest.Repository(t, repo.Options{})
	future := time.Now().Add(time.Hour).UnixMilli()
	merge(t, r, "a/1", repo.Transaction{Kind: repo.AddObject, Stamp: 1})
	merge(t, r, "a/1", repo.Transaction{Kind: repo.UpdateElement, Element: "e", Stamp: future})
	merge(t, r, "a/1", repo.Transaction{Kind: repo.UpdateAttribute, Stamp: future, Details: repo.Details{Attributes: map[string]string{"k": "theirs"}}})
	object, err := r.Object(ctx, "a/1")
	must(t, err)

	_, err = r.PutElement(ctx, object, "e", strings.NewReader("ours"), repo.PutOptions{})
	must(t, err)
	must(t, r.SetAttributes(ctx, object, "", map[string]string{"k": "ours"}))
	if got := state(t, r, "a/1"); strings.Count(got, "ours") != 2 {
		t.Fatalf("the local writes lost: %s", got)
	}

	// A write that arrives after the deletion neither revives the object nor shows in its successor.
	must(t, r.Delete(ctx, object))
	merge(t, r, "a/1", repo.Transaction{Kind: repo.UpdateElement, Element: "late", Stamp: future + 1000})
	_, err = r.Create(ctx, repo.NewObject{ID: "a/1"})
	must(t, err)
	if got := state(t, r, "a/1"); strings.Contains(got, "late") || strings.Contains(got, "ours") {
		t.Fatalf("the new object inherited: %s", got)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
