package web

import (
	"net/url"
	"slices"
	"strings"
	"testing"
)

func TestTitlesTypedIntoTheBoxAreFound(t *testing.T) {
	w := newWorld(t)
	for _, title := range []string{
		"Hamlet: Prince", "M*A*S*H", "Map [of Kent]", `A 12" record`, "1) Introduction", "Title: deeds", "ID: a novel",
		"WAR AND", `C:\`, "~1900", "Who?s who", "x^y", "Notes:",
	} {
		id := w.deposit("title", title, "@a", "1")
		w.admin.get(withParam("/console/search?upToDate", "q", title)).is(200, id)
	}
	w.admin.get(withParam("/console/search", "q", `"`)).is(200, "0 objects found")
	w.admin.get(withParam(objectsPath, "q", "Map [of Kent]")).is(400, "character 5")
}

func TestOrdersDoAsTheySay(t *testing.T) {
	w := newWorld(t)
	best := w.deposit("title", "harbour map", "@a", "1")
	newest := w.deposit("title", "map", "@a", "1")
	for label, first := range map[string]string{"Best match": best, "Newest first": newest, "Oldest first": best} {
		order := orders[slices.IndexFunc(orders, func(o orderView) bool { return o.Label == label })]
		page := w.admin.get("/console/search?upToDate&q=harbour+map&sort="+url.QueryEscape(order.Value)).is(200, best, newest).body
		equal(t, label, min(strings.Index(page, best), strings.Index(page, newest)), strings.Index(page, first))
	}
}
