package web

import (
	"net/url"
	"path"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestLinksEndInTheFilesName(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("public", "true", "@charts/north.png", "pixels")
	link := w.stranger.get("/"+id).link("class", "name")
	equal(t, "the link", link, "/api/files/"+id+"/-/charts/north.png")
	w.stranger.get(link).is(200, "pixels").has("Content-Disposition", `attachment; filename="north.png"`).has("Content-Security-Policy", "sandbox")
	w.stranger.get(link, "Range", "bytes=3-").is(206, "els")
	w.stranger.get(link + "x").is(404)
	w.admin.do("DELETE", link, "").is(405)
	w.stranger.get(fileLink(w.deposit("@a", "closed"), "a")).is(401)

	base, _ := url.Parse("https://example.org/")
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringOfN(rapid.RuneFrom([]rune(`.//--%#? é2E`)), 1, 6, -1)
		id, name := text.Draw(t, "id"), text.Draw(t, "name")
		link, err := base.Parse(fileLink(id, name))
		if err != nil {
			t.Fatal(err)
		} else if link.RawQuery != "" {
			return // no path can say it
		}
		gotID, gotName, _ := strings.Cut(strings.TrimPrefix(link.Path, filesPath), fileSeparator)
		if gotID != id || gotName != name || path.Clean(link.EscapedPath()) != link.EscapedPath() {
			t.Fatalf("the link is %v", link)
		}
	})
}

func TestAFormTakesNoReservedName(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("@a", "1", "@docs/internal.review.pdf", "in a folder, it is a file like any other")
	for _, name := range []string{"internal.review.pdf", "internal.rights", "internal.docs/a", "obj_types", "obj_credentials"} {
		for _, part := range []string{"@" + name, "element." + queryEscape(name)} {
			for _, target := range []string{objectsPath, consolePath + "deposit", consoleLink("files", id)} {
				w.admin.upload(target, "@first", "1", part, "accept:*\t*\t*\n").is(400, name, "rename it")
			}
			w.admin.patch(apiLink(id), []string{part, ""}).is(400, name)
		}
	}
	w.admin.get(apiLink(id)).is(200).lacks("first")
	equal(t, "the number of objects", len(decode[listJSON](w.admin.get(objectsPath)).Objects), 2)
}

func TestNothingIsSaidTwice(t *testing.T) {
	w := newWorld(t)
	object := apiLink(w.deposit("title", "Tides"))
	for body, key := range map[string]string{
		`{"attributes": {"creator": "Ada", "creator": "Ben"}}`:       "creator",
		`{"attributes": {"creator": "Ada", "cr\u0065ator": null}}`:   "creator",
		`{"attributes": {"a": "1"}, "attributes": {"b": "2"}}`:       "attributes",
		`{"public": false, "Public": true}`:                          "Public",
		`{"elements": {"a": {"attributes": {"k": "v"}}, "a": null}}`: "a",
	} {
		w.admin.do("POST", objectsPath, body).is(400, `\"`+key+`\" twice`)
		w.admin.do("PATCH", object, body).is(400, "twice")
		w.admin.patch(object, []string{"change", body}).is(400, "twice")
	}
	w.admin.upload(objectsPath, "creator", "Ada", "att.creator", "Ben").is(400, "twice")
	w.admin.patch(object, []string{"change", `{"attributes": {"creator": "Ada"}}`, "creator", "Ben"}).is(400, "twice")
	w.admin.do("PATCH", object, `{"attributes": {"half": "\ud83d"}}`).is(400, "surrogate")
	w.admin.do("PATCH", object, `{"Attributes": {"creator": "Ada", "Creator": "Ben"}}`).is(204)
}

func TestTextPreviews(t *testing.T) {
	const cyrillic = "\xcf\xf0\xe8\xe2\xe5\xf2"
	for _, c := range []struct {
		stored, charset, want string
		partial, unsure       bool
	}{
		{stored: "caf\xc3\xa9 \ufffd", want: "café \ufffd"},
		{stored: "caf\xc3", partial: true, want: "caf"},
		{stored: "\xef\xbb\xbfa", charset: "koi8-r", want: "a"},
		{stored: "\xff\xfea\x00\xe9\x00", want: "aé"},
		{stored: "\xff\xfe\x00\x00\xe9\x00\x00\x00", want: "é"},
		{stored: cyrillic, charset: "windows-1251", want: "Привет"},
		{stored: "\x97\x5c\x92\xe8\x95", charset: "Shift_JIS", partial: true, want: "予定"},
		{stored: "\x1b$BM=Dj\x1b(B", want: "予定"},
		{stored: `<?xml version="1.0" encoding="cp1251"?>` + cyrillic, want: `<?xml version="1.0" encoding="cp1251"?>Привет`},
		{stored: "Gr\xfc\xdfe", want: "Grüße", unsure: true},
		{stored: cyrillic, want: strings.Repeat("\ufffd", 6), unsure: true},
		{stored: "Привет\xff мир", want: "Привет\ufffd мир", unsure: true},
		{stored: "caf\xe9s", charset: "utf-8", want: "caf\ufffds", unsure: true},
		{stored: "a\x00b\x00", unsure: true},
	} {
		if got, unsure := decodeText([]byte(c.stored), "text/plain; charset="+c.charset, c.partial); got != c.want || unsure != c.unsure {
			t.Errorf("%q is shown as %q (unsure: %t), want %q (%t)", c.stored, got, unsure, c.want, c.unsure)
		}
	}

	w := newWorld(t)
	id := w.deposit("@a.txt", cyrillic)
	w.admin.get("/"+id).is(200, "unknown encoding")
	body := strings.Replace(multipartBody("@a.txt", cyrillic), unknownType, "text/plain; charset=windows-1251", 1)
	w.admin.do("PATCH", apiLink(id), body, "Content-Type", formType).is(204)
	w.admin.get("/"+id).is(200, "Привет").lacks("unknown encoding")
}

func TestIncidentalFilesDoNotStandForAnObject(t *testing.T) {
	w := newWorld(t)
	litter := []string{"@.DS_Store", "x", "@._scan.png", "x", "@Scans/Thumbs.db", "x", "@__MACOSX/a.txt", "x", "@empty/.dorepo-empty", ""}
	w.admin.get("/"+w.deposit(append(litter, "@scan.png", "x")...)).is(200, ">scan.png</h1>", "Preview of scan.png").lacks("Preview of ._", "Preview of __")
	id := w.deposit(litter...)
	w.admin.get("/"+id).is(200, ">"+id+"</h1>", ">.DS_Store</a>")
}

func TestFilesTimesAndEmptyFolders(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("@a", "1", "@b", "2", "@notes/drafts/.dorepo-empty", "")
	w.admin.do("PATCH", elementLink(id, "a"), `{"attributes": {"internal.mtime": "1999-01-03T10:00:00.5Z"}}`).is(204)
	w.admin.get("/"+id).is(200, "File dated", "3 Jan 1999", ">notes/drafts/<", "Empty folder", "2 files").lacks("internal.mtime", "dorepo-empty")
	w.admin.get(consoleLink("edit", id)).is(200, ">notes/drafts/<", "Empty folder", `class="danger">Remove`)
}
