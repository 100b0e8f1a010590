package rest

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
)

func TestProxy(t *testing.T) {
	s := startSite(t)
	set := func(suffix string, values ...handle.Value) { s.Store.Set(prefix+"/"+suffix, values...) }
	set("host", text(1, "URL", "https://example.org"))
	set("odd", text(1, "URL", " https://example.org/é a\r\nX: y\n"))
	set("order", text(1, "URL.x", "https://example.org/x"), text(9, "URL", "https://example.org/9"), text(5, "url", "https://example.org/5"))
	set("script", text(1, "URL", "JavaScript:alert(1)"), text(2, "URL", "www.example.org"))
	set("alias", text(1, handle.TypeAlias, prefix+"/host"))
	set("loop", text(1, handle.TypeAlias, prefix+"/loop"))
	set("damaged", text(1, "URL", "https://example.org/plain"), text(2, typeLocations, "<locations><loc"))
	set("conneg", text(1, typeLocations, `<?xml version="1.0" encoding="ISO-8859-1"?><locations>
		<location href="https://example.org/page?a=1&b=2"/>
		<location weight="0" http_role="conneg" href_template="https://example.org/data/{hdl}"/>
		<location weight="0" country="fr" href="https://example.org/fr"/>
		<location weight="0" language="de" href="https://example.org/de"/></locations>`))
	set("near", text(1, typeLocations, `<locations><location href="https://example.org/far" score="9"/><location href="https://example.org/near" addresses="10.0.0.0/8, 127.0.0.0/8"/></locations>`))
	set("best", text(1, typeLocations, `<locations chooseby="score"><location href="https://example.org/far" score="9"/><location href="https://example.org/near" addresses="127.0.0.1"/></locations>`))
	for _, c := range []struct {
		path, header string
		status       int
		location     string
	}{
		{"host?urlappend=/a%3Fb=%2523", "", 302, "https://example.org/a?b=%23"},
		{"host?urlappend=@other.example", "", 400, ""},
		{"host?urlappend=.other.example/", "", 400, ""},
		{"host?index=x", "", 400, ""},
		{"odd", "", 302, "https://example.org/%C3%A9%20a%0D%0AX:%20y"},
		{"order", "", 302, "https://example.org/9"},
		{"script", "", 200, ""},
		{"alias?urlappend=/a", "", 301, "/" + prefix + "/host?urlappend=%2Fa"},
		{"loop", "", 508, ""},
		{"damaged", "", 302, "https://example.org/plain"},
		{"conneg", "Accept: text/html,*/*;q=0.8", 302, "https://example.org/page?a=1&b=2"},
		{"conneg", "Accept: text/html;q=0.5, text/turtle", 302, "https://example.org/data/" + prefix + "%2Fconneg"},
		{"conneg", "Accept-Language: nl, de;q=0.5", 302, "https://example.org/de"},
		{"conneg?country=FR", "", 302, "https://example.org/fr"},
		{"near", "", 302, "https://example.org/near"},
		{"best", "", 302, "https://example.org/far"},
	} {
		t.Log(c.path)
		got := s.do("GET /"+prefix+"/"+c.path, "", strings.FieldsFunc(c.header, func(r rune) bool { return r == '\n' })...).want(c.status)
		if got.wantHeader("Location", c.location); strings.Contains(handle.Fold(got.body), `href="javascript`) {
			t.Error("a script became a link")
		}
	}
	s.do("GET /hdl:"+prefix+"/host", "").want(302)
	s.do("GET /?hdl=hdl:"+prefix+"/a%23b", "").want(302).wantHeader("Location", "/"+prefix+"/a%23b")
	s.do("GET /"+prefix+"/host.", "").want(404, `href="/`+prefix+`/host"`).wantHeader("Content-Security-Policy", pagePolicy)
	s.do("GET /other/x", "").want(404, "prefix", "<style>"+pageStyle+"</style>")
	s.do("GET /nonsense", "").want(404, `<header><a href="/">`)
	s.do("GET /other/x", "", "Accept: application/json").want(404, `"responseCode":301`)
	s.do("POST /"+prefix+"/host", "").want(405)
}

func TestWeights(t *testing.T) {
	list, counts := []location{{"href": "a", "weight": "3"}, {"href": "b"}, {"href": "c", "weight": "0"}}, map[string]int{}
	for range 10_000 {
		counts[pickByWeight(list)["href"]]++
	}
	if counts["a"] < 7000 || counts["b"] < 2000 || counts["c"] > 0 {
		t.Errorf("weights 3, 1 and 0 gave %v", counts)
	}
}

func FuzzLocations(f *testing.F) {
	f.Add([]byte(`<locations chooseby="locatt,score,weighted"><location id="a" href="https://a.example/?a&b" weight="1e38" score="NaN" http_sc="303"/></locations>`), "id:a")
	f.Add([]byte(`<location href_template="x:{hdl:path}" addresses="::/0,1" weight=-1 country=fr>`), "text/html;q=x")
	f.Fuzz(func(t *testing.T, data []byte, wish string) {
		all, err := parseLocations(data, "a/b")
		if err != nil || len(all.list) == 0 {
			return
		}
		chosen := all.choose(wishes{attributes: append(preferences(wish), wish), country: wish, address: netip.IPv6Loopback()})
		if !isDestination(chosen["href"]) || chosen.status()/100 != 3 {
			t.Fatalf("chose %v", chosen)
		}
	})
}
