package web

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

func TestLandingPage(t *testing.T) {
	w := newWorld(t, func(o *Options) { o.CiteURL = "https://hdl.example.org/" })
	id := w.deposit("title", "Tide tables", "place", "North quay", "license", "https://example.org/licence", "@chart.png", "pixels", "@notes.txt", "High water")
	secrets := []string{"Tide tables", "North quay", "notes.txt", "High water", digest("pixels")}

	private := w.stranger.get("/"+id).is(403, id).lacks(secrets...)
	equal(t, "the way in", private.link("class", "button primary"), signInPath+"?next="+queryEscape("/"+id))
	w.guest.get("/" + id).is(403).lacks(secrets...)
	w.stranger.get("/"+id, "Accept", "application/json").is(403).lacks(secrets...)
	w.stranger.get(consoleLink("edit", id)).is(403).lacks(secrets...)

	w.admin.do("PATCH", apiLink(id), `{"public": true}`).is(204)
	page := w.stranger.get("/"+strings.ToUpper(id)+"?utm_source=a;b").is(200, secrets...).lacks("internal.", `id="edit"`)
	page.has("Link", `<https://hdl.example.org/`+id+`>; rel="cite-as"`).has("Link", `/chart.png>; rel="item"; type="image/png"`)
	page.has("Link", `rel="describedby"`).has("Link", `<https://example.org/licence>; rel="license"`)
	equal(t, "the preview", page.tags("img")[1]["src"], fileLink(id, "chart.png"))
	w.stranger.get("/"+id+"?preview=notes.txt").is(200, "High water").lacks("Preview of chart.png")
	w.stranger.do("HEAD", "/"+id, "").is(200).has("Link", "cite-as")
	equal(t, "the JSON", decode[objectJSON](w.stranger.get("/"+id, "Accept", "application/json").is(200)).ID, id)

	w.admin.do("DELETE", apiLink(id), "").is(204)
	w.stranger.get("/"+id).is(410, id, "deleted on").lacks(secrets...)
}

func TestLandingPageTakesASchemeBeforeTheHandle(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("title", "Tides", "public", "true")
	for _, scheme := range []string{"hdl:", "HDL:", "info:hdl/"} {
		w.stranger.get("/"+scheme+id).is(200, "Tides")
	}
	w.deposit("id", "hdl:"+id, "title", "Literal", "public", "true")
	w.stranger.get("/hdl:"+id).is(200, "Literal")
}

func TestAttributesStayTextInHeaders(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("license", `http:a>; rel="cite-as", <https://example.org/forged`, "@a", "1")
	w.admin.do("PATCH", elementLink(id, "a"), `{"attributes": {"mimetype": "text/`+strings.Repeat("x", 10_000)+`"}}`).is(204)
	equal(t, "a forged link", strings.Contains(strings.Join(w.admin.get("/" + id).is(200).header["Link"], ""), "forged"), false)
	w.admin.get(elementLink(id, "a")).is(200).has("Content-Type", unknownType)
}

func TestHeadersFitReverseProxies(t *testing.T) {
	w := newWorld(t)
	fits := func(a answer) answer {
		t.Helper()
		if size := headerBytes(a.header); size >= 4000 {
			t.Errorf("%.60s: the header has %d bytes", a.what, size)
		}
		return a
	}
	for _, length := range []int{1, 50, 150, 250, 330, 670} {
		id, name := prefix+"/"+strings.Repeat("地", length), strings.Repeat("图", min(length, 330))+".txt"
		w.deposit("id", id, "license", "https://example.org/"+strings.Repeat("l", 200), "@"+name, "1", "@b", "2")
		page, _ := handleLink(id)
		if shown := fits(w.admin.get(page).is(200)); length <= 250 {
			shown.has("Link", "cite-as")
		}
		fits(w.admin.get(elementLink(id, name)).is(200)).has("Content-Disposition", `.txt"`)
		fits(w.admin.get(apiLink(id)+"?format=zip").is(200)).has("Content-Disposition", `.zip"`)
		w.admin.do("DELETE", apiLink(id), "").is(204)
		fits(w.admin.get(page).is(410))
	}
}

func TestWhatIsLeftToTheProxy(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("title", "Tides", "public", "true")
	for _, path := range []string{"/" + guestID, "/" + id + "?noredirect", "/" + id + "?type=URL", "/?hdl=" + id, "/api/handles/" + id, "/favicon.ico"} {
		w.stranger.get(path).is(http.StatusTeapot)
	}
	setURL := func(action, link string) {
		w.admin.submit(consoleLink("handle", id), url.Values{
			"action": {action}, "index": {"1"}, "type": {"URL"}, "format": {"string"}, "data": {link}, "permission": {"Anyone reads", "Administrators write"},
		}).is(303)
	}
	setURL("add", "https://example.org/tides")
	w.stranger.get("/" + id).is(http.StatusTeapot)
	w.stranger.get(w.admin.get("/").link("class", "title")).is(200, "Tides")
	setURL("modify", w.secure.URL+"/"+id)
	w.stranger.get("/"+id).is(200, "Tides")
}

func TestDepositedMarkupNeverRuns(t *testing.T) {
	w := newWorld(t)
	const markup = `"'></textarea></title><script>alert(1)</script><img src=x onerror=alert(1)>`
	id := w.deposit("id", prefix+"/"+markup, "title", markup, markup, markup, "description", markup,
		"element."+queryEscape(markup), markup, "@a.html", markup, "@b.svg", markup, "@c.js", markup, "@d.css", markup)
	for _, path := range []string{
		"/", consoleLink("object", id), consoleLink("edit", id), consoleLink("handle", id), "/console/handles", "/console/status",
		withParam("/console/search", "q", markup), withParam(signInPath, "next", markup), consoleLink("object", markup),
	} {
		page := w.admin.get(path).has("Content-Security-Policy", pagePolicy).lacks("<script>", "<img src=x", "style=")
		equal(t, "the number of scripts on "+path, len(page.tags("script")), 1)
	}
	for name, media := range map[string]string{"a.html": "text/html", "b.svg": "image/svg+xml", "c.js": "text/plain", "d.css": "text/plain"} {
		w.admin.get(elementLink(id, name)).is(200).has("Content-Type", media).
			has("Content-Disposition", "attachment").has("Content-Security-Policy", "sandbox;").has("X-Content-Type-Options", "nosniff")
	}
}

func TestManyFilesArePaged(t *testing.T) {
	w := newWorld(t)
	upload := w.site.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(t.Context(), "a", strings.NewReader("x"))
	must(t, err)
	var object repo.NewObject
	for i := range 2*filesPerPage + 1 {
		object.Elements = append(object.Elements, repo.NewElement{Name: fmt.Sprintf("page-%03d", i), Content: content})
	}
	id, err := w.site.repo.Create(t.Context(), object)
	must(t, err)
	first := w.admin.get("/"+id).is(200, "page-099").lacks("page-100").has("Link", `format=zip>; rel="item"`)
	second := w.admin.get(first.link("rel", "next")).is(200, "page-100", "page-199").lacks("page-200")
	equal(t, "what follows the end", w.admin.get(second.link("rel", "next")).is(200, "page-200").link("rel", "next"), "")
	equal(t, "the first file", w.admin.get("/"+id+"?from=page-150").link("class", "name"), fileLink(id, "page-150"))
}

func TestAnIDWithoutAHandleIsNotOfferedForCiting(t *testing.T) {
	w := newWorld(t)
	for _, id := range []string{"my-thesis", "mistyped/thesis"} {
		created := decode[createdJSON](w.admin.upload(objectsPath, "id", id).is(201, "no handle was made"))
		w.admin.get(created.Page).is(200, "has no handle").lacks("cite-as", "Cite this", `id="citation"`)
	}
	for typed, id := range map[string]string{
		" my-thesis ": "my-thesis", "theses/1911": "theses/1911", "/a": "a", prefix + "/b": "b", "hdl:" + prefix + "/c": "c", "https://hdl.handle.net/" + prefix + "/d": "d",
	} {
		page := w.admin.upload(consolePath+"deposit", "id", typed, "title", "T").is(303).header.Get("Location")
		equal(t, "the page", page, "/"+prefix+"/"+id+"?done=deposited")
		w.admin.get(page).is(200, "Cite this").has("Link", "cite-as")
	}
}

func TestTheBadgeSaysWhatStrangersGet(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("title", "Tides", "@open", "1", "@sealed", "2")
	for rules, badge := range map[string]string{
		"accept:1037/5,1037/50\t*\t*\n": "Public", "accept:1037/50\t*\t*\n": "Files restricted", "accept:1037/5\t*\t*\n": "Partly public",
		"reject:1037/5\t*\telementid=sealed\naccept:1037/5,1037/50\t*\t*\n": "Files restricted", "accept:1037/5,1037/50\t" + guestID + "\t*\n": "Private",
	} {
		w.admin.do("PUT", elementLink(id, "internal.rights"), rules)
		for _, page := range []string{"/", "/" + id, consoleLink("edit", id)} {
			if shown := w.admin.get(page).is(200, ">"+badge+"</span>"); badge != "Public" {
				shown.lacks(">Public</span>", "download its files")
			}
		}
	}
}

func TestLinksKeepAnyName(t *testing.T) {
	base, _ := url.Parse("https://example.org/console/edit")
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringOf(rapid.RuneFrom([]rune(`./%#?+&; \"é地a2E`))).Filter(func(s string) bool { return s != "" })
		id, name := text.Draw(t, "id"), text.Draw(t, "name")
		link, err := base.Parse(elementLink(id, name))
		if err != nil || strings.TrimPrefix(link.Path, objectsPath+"/")+link.Query().Get("id") != id || link.Query().Get("element") != name {
			t.Fatalf("the link is %v (%v)", link, err)
		}
		path, direct := handleLink(id)
		if link, err = base.Parse(path); err != nil || link.Host != base.Host || direct && (link.Path != "/"+id || handle.CheckName(id) != nil) {
			t.Fatalf("the page is %v (%v)", link, err)
		}
		if before := justBefore(name); before >= name || !utf8.ValidString(before) {
			t.Fatalf("%q is not before %q", before, name)
		}
	})
}

func FuzzLocalPath(f *testing.F) {
	for _, seed := range []string{"/a?b", "//example.org", "/\\example.org", "/\t/example.org", "https://example.org"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, next string) {
		asBrowser := strings.NewReplacer(`\`, "/", "\t", "", "\n", "", "\r", "").Replace(localPath(next))
		if !strings.HasPrefix(asBrowser, "/") || strings.HasPrefix(asBrowser, "//") {
			t.Fatalf("%q leaves the site", next)
		}
	})
}
