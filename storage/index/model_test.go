package index_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
)

// model is an object as the texts of its fields.
type model map[string]string

// modelWords has words that nearly every object has, and rare ones, so that each way of evaluating is taken.
var modelWords = strings.Fields("the the the the the the the of of of of of map map maps mapping sea seal 7 zebra")

type dice struct{ *rand.Rand }

func (d dice) of(choices ...string) string { return choices[d.IntN(len(choices))] }

func (d dice) text(most int) string {
	words := make([]string, 1+d.IntN(most))
	for i := range words {
		words[i] = d.of(modelWords...)
	}
	return strings.Join(words, " ")
}

// query returns a query, and what it means.
func (d dice) query(depth int) (string, func(model) bool) {
	if depth > 0 && d.IntN(4) > 0 {
		left, a := d.query(depth - 1)
		right, b := d.query(depth - 1)
		switch d.IntN(5) {
		case 0:
			return fmt.Sprintf("(%s %s %s)", left, d.of("OR", ""), right), func(m model) bool { return a(m) || b(m) }
		case 1:
			return fmt.Sprintf("(%s %s%s)", left, d.of("-", "NOT ", "AND NOT "), right), func(m model) bool { return a(m) && !b(m) }
		case 2:
			return fmt.Sprintf("(%s OR NOT %s)", left, right), func(m model) bool { return a(m) || !b(m) }
		}
		return fmt.Sprintf(d.of("(%s AND %s)", "(+%s +%s)"), left, right), func(m model) bool { return a(m) && b(m) }
	}
	if d.IntN(5) == 0 {
		low := d.IntN(300) - 100
		high := low + d.IntN(150)
		return fmt.Sprintf("n:[%d TO %d}", low, high), func(m model) bool {
			n, err := strconv.Atoi(m["n"])
			return err == nil && low <= n && n < high
		}
	}
	name, text, star := d.of("", "", "a", "b", "elatt_e_a"), d.text(2), d.of("", "", "*")
	needle := " " + text + map[string]string{"": " "}[star]
	return strings.TrimPrefix(name+`:"`+text+`"`+star, ":"), func(m model) bool {
		for field, value := range m {
			if (name == "" || name == field) && strings.Contains(" "+strings.TrimPrefix(value, "-")+" ", needle) {
				return true
			}
		}
		return false
	}
}

// change makes a random change to an object, as a transaction and in the model.
func (d dice) change(id string, objects map[string]model, stamp int64, content *repo.Content) (changes []repo.Incoming) {
	add := func(kind repo.Kind, element string, attributes map[string]string) {
		t := repo.Transaction{Kind: kind, ObjectID: "p/" + id, Element: element, Stamp: stamp, Details: repo.Details{Attributes: attributes}}
		changes = append(changes, repo.Incoming{Transaction: t, Content: content})
	}
	switch m, choice := objects[id], d.IntN(6); {
	case m == nil:
		m = model{"a": d.text(6), "b": d.text(3), "n": strconv.Itoa(d.IntN(300) - 100)}
		objects[id] = m
		add(repo.AddObject, "", nil)
		add(repo.UpdateAttribute, "", map[string]string{"a": m["a"], "b": m["b"], "n": m["n"]})
	case choice == 0:
		delete(objects, id)
		add(repo.DeleteObject, "", nil)
	case choice == 1:
		delete(m, "elatt_e_a")
		add(repo.DeleteElement, "e", nil)
	case choice == 2:
		delete(m, "b")
		add(repo.DeleteAttribute, "", map[string]string{"b": ""})
	default:
		m["elatt_e_a"] = d.text(4)
		add(repo.UpdateElement, "e", nil)
		add(repo.UpdateAttribute, "e", map[string]string{"a": m["elatt_e_a"]})
	}
	return changes
}

func testAgainstModel(f *fixture) {
	d, objects, stamp := dice{rand.New(rand.NewPCG(1, 2))}, map[string]model{}, int64(0)
	upload := f.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(f.t.Context(), "e", strings.NewReader("")) // whose SHA-256 starts with none of the words
	must(f.t, err)
	matched := 0
	for range 3 {
		var changes repo.Changes
		for range 900 {
			stamp++
			changes.Transactions = append(changes.Transactions, d.change(fmt.Sprint("x", d.IntN(800)), objects, stamp, &content)...)
		}
		must(f.t, f.repo.Merge(f.t.Context(), changes))
		for range 25 {
			query, means := d.query(3)
			matched += compareWithModel(f.t, f, objects, query, means)
		}
	}
	if matched == 0 {
		f.t.Error("no query matched anything")
	}
}

func compareWithModel(t *testing.T, f *fixture, objects map[string]model, query string, means func(model) bool) int {
	var want []string
	for id, m := range objects {
		if means(m) {
			want = append(want, id)
		}
	}
	slices.Sort(want)
	got, results, err := f.search(search.Request{Query: query, Sort: []string{"id"}, Limit: 20})
	if must(t, err); results.Total != len(want) || !slices.Equal(got, want[:min(20, len(want))]) {
		t.Fatalf("%s finds %d, %q; want %d, %q", query, results.Total, got, len(want), want)
	}
	return len(want)
}
