package web

import (
	"fmt"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/repo"
)

func TestHeavyAttributesEndAPageEarly(t *testing.T) {
	const count = 12
	w := newWorld(t)
	heavy := map[string]string{"kind": "heavy", "padding": strings.Repeat(".", 500<<10)}
	upload := w.site.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(t.Context(), "a", strings.NewReader("x"))
	must(t, err)
	var parent repo.NewObject
	for i := range count {
		_, err := w.site.repo.Create(t.Context(), repo.NewObject{Attributes: heavy})
		must(t, err)
		parent.Elements = append(parent.Elements, repo.NewElement{Name: fmt.Sprint(i), Content: content, Attributes: heavy})
	}
	id, err := w.site.repo.Create(t.Context(), parent)
	must(t, err)

	for _, link := range []string{objectsPath, objectsPath + "?q=heavy&upToDate", apiLink(id)} {
		seen := 0
		for cursor, more := "", true; more; more = cursor != "" {
			page := w.admin.get(withParam(link, "cursor", cursor)).is(200)
			equal(t, "whether the page is within its bound", len(page.body) < 5<<20, true)
			seen, cursor = seen+strings.Count(page.body, `"kind":"heavy"`), decode[listJSON](page).Next
		}
		equal(t, "what "+link+" lists", seen, count)
	}
}
