package web

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestAnObjectsLife(t *testing.T) {
	w := newWorld(t)
	created := w.admin.do("POST", objectsPath, `{"attributes": {"title": "Tides", "draft": "yes"}}`, "Content-Type", "application/json").is(201)
	object := created.header.Get("Location")
	w.admin.do("PUT", object+"?element=a.txt", "one").is(201, digest("one")).has("ETag", digest("one"))
	w.admin.do("PUT", object+"?element=a.txt&append", " two").is(200, digest("one two"))
	w.admin.do("PUT", object+"?element=scan", "x", "Content-Type", "image/png").is(201)
	w.admin.get(object+"?element=scan").is(200).has("Content-Type", "image/png")
	w.admin.do("PATCH", object, "\ufeff"+`{"attributes": {"draft": null, "year": "1911"}}`+"\r\n").is(204)
	w.admin.do("PATCH", object+"?element=a.txt", `{"attributes": {"note": "raw"}}`).is(204)

	got := decode[objectJSON](w.admin.get(object).is(200))
	equal(t, "the attributes", fmt.Sprint(got.Attributes), "map[title:Tides year:1911]")
	equal(t, "the element", fmt.Sprintf("%s %d %v", got.Elements[0].Name, got.Elements[0].Size, got.Elements[0].Attributes), "a.txt 7 map[note:raw]")

	w.stranger.get(object).is(401).has("WWW-Authenticate", "Basic").lacks("Tides")
	w.guest.get(object + "?element=a.txt").is(403)
	w.admin.do("PATCH", object, `{"public": true}`).is(204)
	w.stranger.get(object+"?element=a.txt").is(200, "one two")
	w.stranger.get(object).is(200, `"public":true`).lacks("internal.rights")
	for _, method := range []string{"PUT", "PATCH", "DELETE"} {
		w.stranger.do(method, object+"?element=a.txt", `{"attributes": {"a": "b"}}`).is(401)
		w.guest.do(method, object+"?element=a.txt", `{"attributes": {"a": "b"}}`).is(403)
	}
	w.guest.do("PATCH", object, `{"public": false}`).is(403)

	zip := w.stranger.get(object+"?format=zip").is(200).has("Content-Disposition", ".zip")
	copied := w.admin.do("POST", objectsPath+"?id="+prefix+"/copy&public", zip.body, "Content-Type", "application/zip").is(201)
	w.stranger.get(copied.header.Get("Location")).is(200, "Tides", digest("one two"))
	w.admin.upload(objectsPath, "id", prefix+"/COPY").is(409)

	w.admin.do("DELETE", object+"?element=a.txt", "").is(204)
	w.admin.get(object + "?element=a.txt").is(404)
	w.admin.do("DELETE", object, "").is(204)
	w.admin.get(object).is(410, got.ID)
	w.admin.get(apiLink(prefix + "/never")).is(404)
}

func TestRulesWrittenByHand(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("title", "Tides", "@open", "1", "@sealed", "2")
	rules := "accept:1037/6\t" + guestID + "\t*\naccept:1037/5\t*\telementid=open\naccept:1037/50\t*\t*\n"
	w.admin.do("PUT", elementLink(id, "internal.rights"), "nonsense").is(400, "line 1")
	w.admin.do("PUT", elementLink(id, "internal.rights"), rules).is(201)
	w.stranger.get("/"+id).is(200, "/-/open").lacks("sealed", "format=zip")
	w.stranger.get("/" + id + "?preview=sealed").is(200).lacks("sealed</")
	w.guest.do("PUT", elementLink(id, "new"), "3", "Content-Type", "text/plain").is(201)
	w.guest.do("PUT", elementLink(id, "internal.rights"), "").is(403)
	w.admin.do("PATCH", apiLink(id), `{"public": false}`).is(204)
	w.stranger.get(elementLink(id, "open")).is(401)
}

func TestRangesAndConditions(t *testing.T) {
	w := newWorld(t)
	data := strings.Repeat("0123456789", 10_000)
	link, tag := elementLink(w.deposit("@d.bin", data), "d.bin"), entityTag(digest(data))
	equal(t, "the range", w.admin.get(link, "Range", "bytes=50003-50006").is(206).has("Content-Range", "/100000").body, "3456")
	equal(t, "the tail", w.admin.get(link, "Range", "bytes=-2", "If-Range", tag).is(206).body, "89")
	equal(t, "several ranges", w.admin.get(link, "Range", "bytes=0-1,5-6").is(200).body, data)
	equal(t, "a stale range", w.admin.get(link, "Range", "bytes=-2", "If-Range", `"old"`).is(200).body, data)
	w.admin.get(link, "Range", "bytes=100000-").is(416)
	w.admin.do("HEAD", link, "").is(200).has("Content-Length", "100000").has("ETag", tag).has("Accept-Ranges", "bytes")
	w.admin.get(link, "If-None-Match", tag).is(304)
	w.admin.get(link, "If-Match", `"old"`).is(412)

	w.admin.do("PUT", link, "new", "If-None-Match", "*").is(412)
	w.admin.do("PUT", link, "new", "If-Match", "W/"+tag).is(412)
	w.admin.do("PUT", link+"2", "new", "If-Match", "*").is(412)
	w.admin.do("DELETE", link, "", "If-Match", `"old"`).is(412)
	sum := w.admin.get(link).is(200, data).header.Get("Repr-Digest")
	w.admin.do("PUT", link+"2", data+"!", "Content-Digest", sum).is(400, "Content-Digest")
	w.admin.do("PUT", link+"2", data, "Content-Digest", sum, "If-None-Match", "*").is(201)

	var winners atomic.Int32
	var racing sync.WaitGroup
	for i := range 8 {
		racing.Go(func() {
			if w.admin.do("PUT", link, fmt.Sprint(i), "If-Match", `"other", `+tag).status == http.StatusOK {
				winners.Add(1)
			}
		})
	}
	racing.Wait()
	equal(t, "the number of writers whose If-Match held", winners.Load(), 1)
}

func TestAFailedReadNeverPassesForTheWhole(t *testing.T) {
	w := newWorld(t)
	var data strings.Builder
	for i := range 40_000 {
		data.WriteString(digest(fmt.Sprint(i)))
	}
	id := w.deposit("@big", data.String())
	w.blobs.failAfter.Store(0)
	equal(t, "the disposition", w.admin.get(elementLink(id, "big")).is(500, "storage").header.Get("Content-Disposition"), "")
	w.blobs.failAfter.Store(2 << 20)
	for _, link := range []string{elementLink(id, "big"), apiLink(id) + "?format=zip"} {
		if w.admin.get(link).err == nil {
			t.Errorf("%s ended as if it were complete", link)
		}
	}
}

func TestACutOffUploadChangesNothing(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("@a", "old")
	before, err := w.site.repo.Head(t.Context())
	must(t, err)
	part := strings.Repeat("x", 100_000)
	for request, body := range map[string]string{
		"PUT " + elementLink(id, "a"):             part,
		"PUT " + elementLink(id, "a") + "&append": part,
		"POST " + objectsPath:                     multipartBody("@a", "whole", "@b", part)[:50_000],
	} {
		conn, err := tls.Dial("tcp", w.secure.Listener.Addr().String(), w.secure.Client().Transport.(*http.Transport).TLSClientConfig)
		must(t, err)
		login := http.Request{Header: http.Header{}}
		login.SetBasicAuth("300%3A"+adminID, secret)
		fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: x\r\nAuthorization: %s\r\nContent-Type: multipart/form-data; boundary=%s\r\nContent-Length: 999999\r\n\r\n%s",
			request, login.Header.Get("Authorization"), boundary, body)
		must(t, conn.CloseWrite())
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		equal(t, request, response.StatusCode, 400)
		response.Body.Close()
		conn.Close()
	}
	after, err := w.site.repo.Head(t.Context())
	must(t, err)
	equal(t, "the repository", after, before)
}

func TestMistakesAreRefused(t *testing.T) {
	w := newWorld(t)
	object := apiLink(w.deposit("@a", "kept"))
	for _, query := range []string{"?elemnt=a", "?element=", "?element=a;b", "?element=100%", "?element=a&element=b", "?id=other"} {
		w.admin.do("DELETE", object+query, "").is(400)
	}
	w.admin.do("DELETE", object, "", "If-Match", `"x"`).is(412)
	w.admin.do("PUT", object, "x").is(400, "element")
	w.admin.do("PUT", object+"?element=a", "x", "Content-Range", "bytes 0-0/4").is(400)
	w.admin.do("PUT", object+"?element=a", "x", "Content-Encoding", "gzip").is(415)
	w.admin.do("POST", object, "").is(405).has("Allow", "GET, HEAD, PUT, PATCH, DELETE")
	w.admin.do("PATCH", object, "{\"attributes\": {\"place\": \"caf\xe9\"}}").is(400, "UTF-8")
	w.admin.do("PATCH", object, `{"title": "x"}`).is(400, "title")
	w.admin.do("PATCH", object, `{"attributes": {"year": 1911}}`).is(400, "strings")
	w.admin.do("PATCH", object, `{"attributes": {"a": "`+strings.Repeat("x", maxFormBytes)+`"}}`).is(413, "limit")
	w.admin.do("POST", objectsPath, "x", "Content-Type", "text/plain").is(415)
	w.admin.do("POST", objectsPath, "", "Content-Type", "application/json").is(400, "empty")
	w.admin.do("POST", objectsPath, "no zip", "Content-Type", "application/zip").is(400)
	w.admin.upload(objectsPath, "@a", "1", "title", "late").is(400, "before the first file")
	w.admin.upload(objectsPath, "@a", "1", "@a", "2").is(400)
	w.admin.get(objectsPath+"?limit=5000").is(400, "1000")
	w.admin.get(objectsPath + "?q=(tides").is(400)
	w.admin.get(object + "?cursor=%00%ff").is(400)
	w.visitor(w.plain, adminID).get(object).is(403, "HTTPS")
	w.admin.get(object+"?element=a").is(200, "kept")
	equal(t, "the number of objects", len(decode[listJSON](w.admin.get(objectsPath)).Objects), 2)
}

func TestAwkwardNamesWorkInEveryLink(t *testing.T) {
	w := newWorld(t)
	for _, text := range []string{"a#b?c", "a+b c", "100%25", "a//b", "../..", "a/./b/", `"it's" <b>&;`, "Überfahrt 地図", `back\slash`} {
		for _, id := range []string{prefix + "/" + text, "api/" + text} {
			created := w.admin.upload(objectsPath, "id", id, "public", "true", "element."+queryEscape(text), "bytes").is(201)
			equal(t, "the ID", decode[objectJSON](w.stranger.get(created.header.Get("Location")).is(200)).ID, id)
			page := w.stranger.get(decode[createdJSON](created).Page).is(200).lacks("<b>")
			file := w.stranger.get(page.link("class", "name")).is(200, "bytes")
			if strings.HasPrefix(id, prefix) {
				w.stranger.get(page.link("id", "citation")).is(200)
			}
			w.stranger.get(page.link("id", "zip")).is(200)
			w.admin.get(w.admin.get(decode[createdJSON](created).Page).link("id", "edit")).is(200, "Save attributes")
			for _, link := range page.tags("a") {
				path, _, _ := strings.Cut(strings.TrimPrefix(link["href"], w.secure.URL), "?")
				if strings.Contains(path, "//") || strings.Contains(path+"/", "/./") || strings.Contains(path+"/", "/../") {
					t.Errorf("a browser would rewrite %s", link["href"])
				}
			}
			for _, header := range slices.Concat(page.header["Link"], file.header["Link"]) {
				if link, _, _ := strings.Cut(header[1:], ">"); strings.HasPrefix(link, w.secure.URL) {
					w.stranger.get(link).is(200)
				}
			}
		}
	}
	w.stranger.get(elementLink(w.deposit("id", "..", "public", "true", "@a", "dots"), "a")).is(200, "dots")
}

func TestFileNames(t *testing.T) {
	for name, want := range map[string]string{
		"map.tif": "map.tif", "Überfahrt 地図.txt": "Überfahrt 地図.txt", `say "100%";.txt`: `say "100%";.txt`,
		"a\r\nSet-Cookie: x": "a__Set-Cookie: x", `..\x`: ".._x", "..": "download", "a\u202egpj.exe": "a_gpj.exe",
	} {
		_, params, err := mime.ParseMediaType(attachment(name))
		must(t, err)
		equal(t, "the saved name", params["filename"], want)
	}
}

func TestPaging(t *testing.T) {
	w := newWorld(t)
	var all, public []string
	for i := range 7 {
		id := w.deposit("title", "tide table", "public", fmt.Sprint(i%2 == 0), "@a", "", "@b c", "", "@d&e", "")
		if all = append(all, id); i%2 == 0 {
			public = append(public, id)
		}
	}
	w.guest.get(objectsPath).is(403)
	w.admin.do("PUT", elementLink(repositoryID, "internal.rights"), "accept:1037/10,1037/search\t"+guestID+"\t*\n").is(201)
	walk := func(v *visitor, link string) (ids []string) {
		for cursor := ""; ; {
			page := decode[listJSON](v.get(withParam(link, "cursor", cursor)).is(200))
			for _, object := range page.Objects {
				ids = slices.Insert(ids, 0, object.ID)
			}
			if cursor = page.Next; cursor == "" {
				return ids
			}
		}
	}
	equal(t, "the list", fmt.Sprint(walk(w.admin, objectsPath+"?limit=2")[1:]), fmt.Sprint(all))
	equal(t, "the guest's list", fmt.Sprint(walk(w.guest, objectsPath+"?limit=2")), fmt.Sprint(public))
	equal(t, "the guest's search", fmt.Sprint(walk(w.guest, objectsPath+"?limit=3&upToDate&q=tide")), fmt.Sprint(public))
	w.guest.get(objectsPath+"?q=tide&limit=1").is(200, `"total":4`)

	first := decode[objectJSON](w.admin.get(apiLink(all[1]) + "?limit=2"))
	rest := decode[objectJSON](w.admin.get(withParam(apiLink(all[1]), "cursor", first.Next)))
	equal(t, "the pages", fmt.Sprintf("%d %s %q", len(first.Elements), rest.Elements[0].Name, rest.Next), `2 d&e ""`)
}

// readAllFiles returns a form's fields and files, the latter with @ before their names.
func readAllFiles(body string) (map[string]string, error) {
	form, err := readFileForm(strings.NewReader(body), boundary, newBodyBudget().Meter(""))
	if err != nil {
		return nil, err
	}
	all := maps.Clone(form.fields)
	for file, err := range form.files() {
		var data []byte
		if err == nil {
			data, err = io.ReadAll(file.Body)
		}
		if err != nil {
			return nil, err
		}
		all["@"+file.Name] = string(data)
	}
	return all, nil
}

func TestEveryTruncatedFormIsAnError(t *testing.T) {
	body := strings.TrimSpace(multipartBody("title", "T", "@", "", "@maps/a %22b%22", "1", "@c", "2"))
	all, err := readAllFiles(body)
	must(t, err)
	equal(t, "the form", fmt.Sprint(all), `map[@c:2 @maps/a "b":1 title:T]`)
	for length := range len(body) {
		if all, err := readAllFiles(body[:length]); err == nil {
			t.Fatalf("%q was read as %v", body[:length], all)
		}
	}
}

func FuzzFileForm(f *testing.F) {
	f.Add(multipartBody("title", "T", "@a", "1", "element.%zz", "2"))
	f.Fuzz(func(t *testing.T, body string) {
		all, err := readAllFiles(body)
		if err == nil && !strings.Contains(body, "--"+boundary+"--") {
			t.Fatalf("a form with no end was read as %v", all)
		}
	})
}
