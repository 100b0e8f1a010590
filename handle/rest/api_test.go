package rest

import (
	"fmt"
	"html"
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/handletest"
)

const oneURL = `{"index":1,"type":"URL","data":"https://example.org/"}`

func TestAwkwardHandlesSurviveEveryLink(t *testing.T) {
	s := startSite(t)
	for i, suffix := range []string{"a#b", "a+b c", "100%", "%2F", "a//b", "../x", "a/./b/", "é/日本", "q?x=1&y;z", `"><script>`, `back\slash`, "a\r\nX: y"} {
		name := prefix + "/" + suffix
		path := "/" + handle.PathEscape(name)
		created := s.do("PUT /api/handles"+path, oneURL, asAdmin).want(201)
		if got := decode[result](t, s.do("GET "+created.header.Get("Location"), "").want(200).body); got.Handle != name {
			t.Fatalf("%q came back as %q", name, got.Handle)
		}
		alias := fmt.Sprint(prefix, "/alias", i)
		s.Store.Set(alias, text(1, handle.TypeAlias, name))
		s.do("GET "+s.do("GET /"+alias, "").want(301).header.Get("Location"), "").want(302).wantHeader("Location", "https://example.org/")
		for _, table := range []string{path + "?noredirect", "/" + alias + "?ignore_aliases"} {
			page := s.do("GET "+table, "").want(200).body
			if strings.Contains(page, "<script") {
				t.Fatalf("markup got into %s", page)
			}
			for _, link := range strings.Split(page, `href="/`)[1:] {
				s.do("GET /"+html.UnescapeString(link[:strings.IndexByte(link, '"')]), "").want(200)
			}
		}
		s.do("DELETE /api/handles"+path, "", asAdmin).want(200)
	}
	s.Store.Set(prefix+"/a//b/../c+d", text(1, "URL", "https://example.org/raw"))
	s.do("GET /"+prefix+"/a//b/../c+d", "").want(302)
}

func TestBadRequestsChangeNothing(t *testing.T) {
	s := startSite(t)
	path := "/api/handles/" + prefix + "/doc"
	s.do("PUT "+path, "\ufeff "+oneURL, asAdmin).want(201)
	for _, query := range []string{"index=", "index=1;2", "index=%zz", "index=-1", "type=URL"} {
		s.do("DELETE "+path+"?"+query, "", asAdmin).want(400)
	}
	for _, body := range []string{"", "null", "{}", `{"values":null}`, "[null]", `[{"type":"URL"}]`, "[" + oneURL, `{"handle":"x/y","values":[]}`, `{"index":1,"type":"A","data":"` + "\xe9" + `"}`} {
		s.do("PUT "+path, body, asAdmin).want(400)
	}
	s.do("PUT "+path, `{"index":1,"type":"URL","data":"https://a.example/","data":"https://b.example/"}`, asAdmin).want(400, "duplicate")
	s.do("PUT "+path+"?overwrite=no", "[]", asAdmin).want(400, "overwrite")
	s.do("PUT "+path, strings.Repeat(" ", DefaultMaxBodyBytes+1), asAdmin).want(413, "limit")
	s.do("POST "+path, oneURL, asAdmin).want(409)
	s.do("GET /api/nothing", "").want(404)
	s.do("GET "+path, "").want(200, "https://example.org/")
}

func TestListingPages(t *testing.T) {
	s := startSite(t)
	check(t, s.Store.SetHomed(t.Context(), "many", true))
	var all []string
	for i := range 2500 {
		all = append(all, fmt.Sprintf("many/%04d", i))
		s.Store.Set(all[i])
	}
	for query, want := range map[string][]string{
		"": all, "&page=1&pageSize=999": all[999:1998], "&page=2&pageSize=1000": all[2000:], "&page=9&pageSize=1000": nil, "&after=many/2100&pageSize=2": all[2101:2103],
	} {
		got := decode[struct{ Handles []string }](t, s.do("GET /api/handles?prefix=many"+query, "", asAdmin).want(200, `"totalCount":"2500"`).body)
		if !slices.Equal(got.Handles, want) {
			t.Errorf("%q gave %d names, want %d", query, len(got.Handles), len(want))
		}
	}
	s.do("GET /api/handles?prefix=many", "").want(401)
}

func TestPrivateValues(t *testing.T) {
	s := startSite(t)
	s.Store.Set(prefix+"/doc", text(1, "URL", "https://example.org/"), handletest.With(text(2, "NOTE", "hidden"), "1100"))
	stranger := s.User(prefix + "/stranger")
	asStranger, get := basic(stranger.ID, string(stranger.Secret)), "GET /api/handles/"+prefix+"/doc"
	s.do(get, "", asAdmin).want(200, "hidden").wantHeader("Cache-Control", "no-store")
	s.do(get+"?publicOnly=false", "", asStranger).want(403)
	s.do(get+"?publicOnly=false", "").want(401)
	for name, got := range map[string]response{
		"anonymous":  s.do(get, ""),
		"stranger":   s.do(get, "", asStranger),
		"plain HTTP": s.doAt(s.plain, get, "", asAdmin),
		"publicOnly": s.do(get+"?publicOnly", "", asAdmin),
		"JSONP":      s.do(get+"?callback=show", "", asAdmin).want(200, "show({"),
		"other site": s.do(get, "", asAdmin, "Origin: https://other.example"),
		"proxy":      s.do("GET /"+prefix+"/doc?noredirect", "", asAdmin),
	} {
		if strings.Contains(got.want(200, "example.org").body, "hidden") {
			t.Errorf("%s: the private value was shown", name)
		}
	}
}
