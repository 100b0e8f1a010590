package web

import (
	"strings"
	"testing"
)

const past, future = "Mon, 01 Jan 2001 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"

func TestConditionsOnEveryTarget(t *testing.T) {
	w := newWorld(t)
	const holds, unchanged, fails = 200, 304, 412
	// TAG and DATE stand for the target's own.
	cases := []struct {
		headers     []string
		read, write int
	}{
		{[]string{"If-Match", `"other", TAG`}, holds, holds},
		{[]string{"If-Match", "*"}, holds, holds},
		{[]string{"If-Match", "W/TAG"}, fails, fails},
		{[]string{"If-None-Match", `"other"`}, holds, holds},
		{[]string{"If-None-Match", "W/TAG"}, unchanged, fails},
		{[]string{"If-None-Match", "*"}, unchanged, fails},
		{[]string{"If-Unmodified-Since", "DATE"}, holds, holds},
		{[]string{"If-Unmodified-Since", past}, fails, fails},
		{[]string{"If-Unmodified-Since", "Monday, 01-Jan-01 00:00:00 GMT"}, fails, fails},
		{[]string{"If-Unmodified-Since", "Mon Jan  1 00:00:00 2001"}, fails, fails},
		{[]string{"If-Unmodified-Since", "Mon, 01 Jan 2001 00:00:00 +0100"}, fails, fails},
		{[]string{"If-Unmodified-Since", "2001-01-01T00:00:00.5Z"}, fails, fails},
		{[]string{"If-Unmodified-Since", "no date"}, holds, holds},
		{[]string{"If-Unmodified-Since", past, "If-Match", "TAG"}, holds, holds},
		{[]string{"If-Modified-Since", "DATE"}, unchanged, holds},
		{[]string{"If-Modified-Since", past}, holds, holds},
		{[]string{"If-Modified-Since", future, "If-None-Match", `"other"`}, holds, holds},
	}
	for _, target := range []struct{ query, method string }{
		{"", "GET"}, {"?format=zip", "GET"}, {"?format=zip", "HEAD"}, {"?element=a", "GET"},
		{"", "PATCH"}, {"", "DELETE"}, {"?element=a", "PUT"}, {"?element=a", "PATCH"}, {"?element=a", "DELETE"},
	} {
		link := ""
		for _, c := range cases {
			if link == "" {
				link = apiLink(w.deposit("@a", "old")) + target.query
			}
			before := w.admin.get(link).is(200)
			own := strings.NewReplacer("TAG", before.header.Get("ETag"), "DATE", before.header.Get("Last-Modified"))
			var headers []string
			for _, text := range c.headers {
				headers = append(headers, own.Replace(text))
			}
			want, body := c.write, `{"attributes": {"k": "v"}}`
			if target.method == "GET" || target.method == "HEAD" {
				want, body = c.read, ""
			}
			got := w.admin.do(target.method, link, body, headers...).status
			if got == 204 {
				got = holds
			}
			if got != want {
				t.Errorf("%s %s with %q: status %d, want %d", target.method, target.query, c.headers, got, want)
			}
			if want == fails {
				equal(t, "the target", w.admin.get(link).body, before.body)
				w.guest.do(target.method, link, body, headers...).is(403)
			} else if target.method == "DELETE" {
				link = ""
			}
		}
	}
}

func TestConditionsOnWhatIsAbsent(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("title", "Tides")
	w.admin.do("PATCH", elementLink(id, "a"), `{"attributes": {"k": "v"}}`, "If-Match", "*").is(412)
	w.admin.do("PATCH", elementLink(id, "a"), `{"attributes": {"k": "v"}}`, "If-None-Match", "*").is(204)
	w.admin.do("PUT", elementLink(id, "u\u0308"), "from a Mac").is(201)
	w.admin.do("PATCH", elementLink(id, "\u00fc"), `{"attributes": {"k": "v"}}`, "If-None-Match", "*").is(412)
	w.admin.do("PUT", elementLink(id, "b"), "new", "If-Unmodified-Since", past).is(201)
	w.admin.do("DELETE", apiLink(prefix+"/never"), "", "If-Match", `"x"`).is(404)
	w.admin.do("POST", objectsPath, "{}", "If-Match", `"x"`).is(412)
	w.admin.do("POST", objectsPath, "{}", "If-None-Match", "*").is(201)
}

func TestARangeIsNeverCutFromOtherBytes(t *testing.T) {
	w := newWorld(t)
	link := elementLink(w.deposit("@a", "old bytes"), "a")
	before := w.admin.get(link).is(200).header
	w.admin.do("PUT", link, "new bytes").is(200)
	for _, validator := range []string{before.Get("Last-Modified"), before.Get("ETag"), "W/" + entityTag(digest("new bytes"))} {
		w.admin.get(link, "Range", "bytes=4-", "If-Range", validator).is(200, "new bytes")
	}
}
