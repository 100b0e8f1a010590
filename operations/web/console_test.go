package web

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

func TestDepositAndEditWithoutScript(t *testing.T) {
	w := newWorld(t)
	w.admin.get("/").is(200, "nothing here yet")
	w.admin.upload("/console/deposit", "title", "", "id", "", "@", "").is(400, "nothing to deposit")
	w.guest.upload("/console/deposit", "@a", "1").is(403)
	id := prefix + "/tides"
	done := w.admin.upload("/console/deposit", "title", "Tides", "date", "", "id", " "+id, "@a.txt", "1").is(303)
	w.admin.get(done.header.Get("Location")).is(200, "is deposited", "Tides", "a.txt")
	w.admin.get("/console/search?q=tides").is(200, "1 object found")
	w.admin.get("/console/search?q=(tides").is(200, `value="(tides"`, "1 object found")
	w.stranger.get("/console/search?q=hdl:"+id).is(303).has("Location", "/"+id)
	w.stranger.get("/console/search?q=tides").is(404).lacks(id)

	files := consoleLink("files", id)
	w.admin.upload(files, "@b.txt", "2", "@a.txt", "new").is(409, "Nothing was added", "a.txt")
	w.admin.get(elementLink(id, "b.txt")).is(404)
	w.admin.get(elementLink(id, "a.txt")).is(200, "1")
	w.admin.upload(files, "replace", "true", "@b.txt", "2", "@a.txt", "new").is(303)
	w.admin.get(elementLink(id, "a.txt")).is(200, "new")
	w.admin.submit(consoleLink("remove", id)+"&element=b.txt", nil).is(303)
	w.admin.get(elementLink(id, "b.txt")).is(404)

	for public, status := range map[string]int{"true": 200, "false": 403} {
		w.admin.submit(consoleLink("access", id), url.Values{"public": {public}}).is(303)
		w.stranger.get("/" + id).is(status)
	}
	w.guest.submit(consoleLink("delete", id), nil).is(403)
	w.admin.get(w.admin.submit(consoleLink("delete", id), nil).is(303).header.Get("Location")).is(410)
}

func TestTheAttributeFormSavesOnlyWhatChanged(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("@a", "")
	w.admin.do("PATCH", apiLink(id), `{"attributes": {"a\nb": "\nmixed\r\nends\r", "draft": "yes", "place": "quay", "title": "Tides"}}`).is(204)
	page, form := w.admin.get(consoleLink("edit", id)).is(200), url.Values{}
	for _, field := range slices.Concat(page.tags("input"), page.tags("textarea")) {
		if field["type"] != "checkbox" {
			form.Add(field["name"], strings.ReplaceAll(field["value"], "\n", "\r\n"))
		}
	}
	w.admin.do("PATCH", apiLink(id), `{"attributes": {"place": "changed meanwhile"}}`).is(204)
	form["value"][3], form["value"][4], form["remove"] = "Tide\r\ntables", "1911", []string{"draft"}
	w.admin.submit(consoleLink("attributes", id), form).is(400, "needs a name", "1911", "tables")
	form["name"][4] = "year"
	w.admin.submit(consoleLink("attributes", id), form).is(303)
	equal(t, "the attributes", fmt.Sprintf("%q", decode[objectJSON](w.admin.get(apiLink(id))).Attributes),
		`map["a\nb":"\nmixed\r\nends\r" "place":"changed meanwhile" "title":"Tide\ntables" "year":"1911"]`)
}

func TestHandleRecords(t *testing.T) {
	w := newWorld(t)
	name := prefix + "/a#b"
	record := consoleLink("handle", name)
	value := func(action, index, typ, format, data string) url.Values {
		return url.Values{"action": {action}, "index": {index}, "type": {typ}, "format": {format}, "data": {data}, "ttl": {"60"},
			"permission": {"Anyone reads", "Administrators read", "Administrators write"}}
	}
	w.stranger.get(record).is(404)
	w.admin.get(record).is(200, "does not exist")
	w.guest.submit(record, value("create", "1", "URL", "string", "https://example.org/typed")).is(403, "https://example.org/typed")
	w.admin.submit(record, value("create", "1", "URL", "string", " https://example.org/a\r\n")).is(303)
	w.admin.submit(record, value("add", "1", "EMAIL", "string", "x")).is(409)
	w.admin.submit(record, value("add", "2", "HS_VLIST", "vlist", "not JSON")).is(400, "not JSON")
	w.admin.submit(record, value("add", "2", "HS_SECKEY", "string", "hunter2")).is(400).lacks("hunter2")
	w.admin.submit(record, value("add", "2", "HS_VLIST", "vlist", `[{"handle": "`+guestID+`", "index": 300}]`)).is(303)
	w.admin.submit(record, value("modify", "1", "URL", "hex", "6869")).is(303)
	values, err := w.site.options.Handles.Resolve(t.Context(), handle.Ref{}, wire.Query{Name: name, Indexes: []uint32{1}}, 0)
	must(t, err)
	equal(t, "the value", fmt.Sprintf("%s %d %s", values[0].Data, values[0].TTL, values[0].Permissions), "hi 60 1110")
	w.stranger.get(record).is(200, "300:"+guestID, "has all rights").lacks("<textarea")
	w.guest.submit(record, value("remove", "2", "", "", "")).is(403)
	w.admin.submit(record, value("remove", "2", "", "", "")).is(303)
	w.admin.get(record).is(200).lacks("HS_VLIST")

	w.admin.get(consoleLink("handle", guestID)).is(200, "HS_SECKEY").lacks(secret)
	w.guest.get(consoleLink("handle", adminID)).is(200).lacks("HS_SECKEY")
	w.admin.get("/console/handles").is(200, name)
	w.guest.get("/console/handles").is(200, "may not list").lacks(name)
	w.admin.submit(record, url.Values{"action": {"delete"}}).is(303)
	w.stranger.get(record).is(404)
}

func TestStatusIsForAdministrators(t *testing.T) {
	w := newWorld(t, func(o *Options) {
		o.Peers = func(context.Context) ([]Peer, error) {
			return []Peer{{Name: "annex", Lag: 90 * time.Second}, {Name: "vault", Error: "connection refused"}}, nil
		}
	})
	id := w.deposit("@big", strings.Repeat("x", 10<<10))
	w.admin.get("/console/status").is(200, "10 KiB", id, "File stored", "not been checked", "1m30s behind", "connection refused")
	_, err := w.site.repo.Verify(t.Context(), nil, nil)
	must(t, err)
	w.admin.get("/console/status").is(200, "Intact", "0 missing")
	w.guest.get("/console/status").is(403).lacks(id)
	w.stranger.get("/console/status").is(403, "Sign in").lacks(id)
}

func TestAReadOnlyMirrorSaysWhereToWrite(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("@a", "1")
	const source = "source.example.org:9900"
	w.site.service.SetReadOnly(source)
	w.admin.get("/"+id).is(200, source).lacks(`id="edit"`, "/console/deposit")
	w.admin.get("/console/deposit").is(403, source)
	w.admin.do("PUT", elementLink(id, "a"), "2").is(403, source)
	w.stranger.do("PUT", elementLink(id, "a"), "2").is(403, source)
}

func TestWhatStrangersFindOfPublicObjects(t *testing.T) {
	w := newWorld(t)
	const advice = "dorepo rights grant everyone list"
	private := w.deposit("title", "Tides, draft")
	w.admin.get("/").is(200).lacks(advice)
	public := w.deposit("title", "Tides", "public", "true")
	w.admin.get("/").is(200, advice)
	w.stranger.get("/").is(200, "not listed here").lacks(public)
	w.stranger.get("/console/search?q=tides").is(404, "searching by words is not open").lacks(public)
	w.stranger.get(objectsPath+"?q=tides").is(401, "the role list")

	object, err := w.site.repo.Object(t.Context(), repositoryID)
	must(t, err)
	_, err = w.site.repo.PutElement(t.Context(), object, rights.ObjectElement, strings.NewReader("accept:1037/10,1037/search * *"), repo.PutOptions{})
	must(t, err)
	w.admin.get("/").is(200).lacks(advice)
	for _, path := range []string{"/", "/console/search?q=tides&upToDate", objectsPath + "?q=tides"} {
		w.stranger.get(path).is(200, public).lacks(private)
	}
}
