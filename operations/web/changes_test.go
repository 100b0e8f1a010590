package web

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/operations/internal/budget"
)

const formType = "multipart/form-data; boundary=" + boundary

func (v *visitor) patch(path string, parts []string, headers ...string) answer {
	v.t.Helper()
	return v.do(http.MethodPatch, path, multipartBody(parts...), append(headers, "Content-Type", formType)...)
}

func TestOneRequestMakesAWholeChange(t *testing.T) {
	w := newWorld(t)
	path := apiLink(w.deposit("title", "Old", "draft", "yes", "change", "an attribute", "@a.txt", "old", "@b.txt", "old"))
	before := w.admin.get(path).is(200, `"change":"an attribute"`)
	tag := before.header.Get("ETag")
	change := `{"attributes": {"draft": null}, "elements": {"b.txt": null, "a.txt": {"attributes": {"k": "v"}}}, "rights": [{"caller": "` + guestID + `", "role": "read"}]}`
	whole := []string{"change", change, "title", "New", "@a.txt", "new", "@c.txt", "new"}

	w.admin.patch(path, whole, "If-Match", `"other"`).is(412, "has changed")
	w.admin.patch(path, append(whole, "@c.txt", "again")).is(400, "two files")
	w.admin.patch(path, append(whole, "@b.txt", "removed too")).is(400, "both removed and written")
	w.admin.patch(path, []string{"change", `{"rights": [{"caller": "x/y", "role": "raed"}]}`, "@a.txt", "new"}).is(400, "raed")
	w.admin.do(http.MethodPatch, path, strings.TrimSuffix(multipartBody(whole...), "--\r\n")+"\r\nContent-", "Content-Type", formType).is(400, "cut off")
	w.admin.upload(consoleLink("files", decode[objectJSON](before).ID), "@new.txt", "x", "@b.txt", "x").is(409, "Nothing was added")
	w.guest.patch(path, whole).is(403)
	w.admin.do(http.MethodDelete, path, "", "If-Match", `"other"`).is(412)
	equal(t, "the object", w.admin.get(path).body, before.body)

	tag = w.admin.patch(path+"?message=Corrected", whole, "If-Match", tag).is(204).header.Get("ETag")
	w.guest.get(path).is(200, `"title":"New"`, `"k":"v"`, "c.txt").lacks("draft", "b.txt").has("ETag", tag)
	w.guest.get(path+"?element=a.txt").is(200, "new")
	w.admin.do(http.MethodDelete, path, "", "If-Match", tag).is(204)
}

func TestUnfinishedFormsShareABudget(t *testing.T) {
	w := newWorld(t)
	large := strings.Repeat("x", 3<<20)
	body, rest := io.Pipe()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, w.secure.URL+objectsPath, body)
	must(t, err)
	request.Header.Set("Content-Type", formType)
	request.SetBasicAuth("300%3A"+adminID, secret)
	go func() {
		if response, err := w.admin.client.Do(request); err == nil {
			response.Body.Close()
		}
	}()
	_, err = fmt.Fprintf(rest, "--%s\r\nContent-Disposition: form-data; name=a\r\n\r\n%s", boundary, large)
	must(t, err)
	awaitUse := func(holds func(used int) bool) {
		for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
			used := w.site.bodies.Used()
			if holds(used) {
				return
			} else if time.Now().After(deadline) {
				t.Fatalf("the forms hold %d bytes", used)
			}
		}
	}
	awaitUse(func(used int) bool { return used > len(large)-2*budget.Free })
	w.admin.upload(objectsPath, "a", large[:5<<19]).is(503, "try again")
	w.guest.upload(objectsPath, "a", large).is(403)
	w.deposit("title", "Small", "@large", large)
	rest.CloseWithError(io.ErrUnexpectedEOF)
	awaitUse(func(used int) bool { return used == 0 })
}
