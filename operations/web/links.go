package web

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/rest"
)

// queryEscape writes a space as %20, which no reader takes for anything else.
func queryEscape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

// withParam adds a parameter to a link, unless its value is empty.
func withParam(link, name, value string) string {
	switch {
	case value == "":
		return link
	case strings.Contains(link, "?"):
		return link + "&" + name + "=" + queryEscape(value)
	}
	return link + "?" + name + "=" + queryEscape(value)
}

func consoleLink(page, id string) string { return withParam(consolePath+page, "id", id) }

func apiLink(id string) string {
	if id == "." || id == ".." { // no spelling of these survives in a browser's path
		return withParam(objectsPath+"/", "id", id)
	}
	return objectsPath + "/" + handle.PathEscape(id)
}

func elementLink(id, name string) string { return withParam(apiLink(id), "element", name) }

// fileLink ends in the element's name, which is what curl -O and wget save it as, unless no path can say it.
func fileLink(id, name string) string {
	isDots := func(text string) bool { return text == "." || text == ".." }
	if strings.Contains(id+"/", fileSeparator) || isDots(id) || isDots(name) {
		return elementLink(id, name)
	}
	return filesPath + handle.PathEscape(id) + fileSeparator + handle.PathEscape(name)
}

// handleLink is /ID, for an ID that is a handle and that no route could be mistaken for.
func handleLink(id string) (link string, ok bool) {
	if prefix := handle.Prefix(id); handle.CheckName(id) != nil || prefix == "api" || prefix == "console" {
		return consoleLink("object", id), false
	}
	return "/" + handle.PathEscape(id), true
}

// pageLink leads to an object's landing page, even if its handle leads elsewhere.
func (s *Site) pageLink(v *visit, id string) string {
	if link, ok := handleLink(id); ok && !s.leadsElsewhere(v.r, id) {
		return link
	}
	return consoleLink("object", id)
}

func (s *Site) citeLink(r *http.Request, id string) string {
	link, ok := handleLink(id)
	if ok && s.options.CiteURL != "" {
		return s.options.CiteURL + link
	}
	return s.origin(r) + link
}

func (s *Site) origin(r *http.Request) string {
	if r.TLS != nil {
		return cmp.Or(s.options.PublicURL, "https://"+r.Host)
	}
	return cmp.Or(s.options.PublicURL, "http://"+r.Host)
}

// proxyParams are those with which a visitor asks about the handle, not the object.
var proxyParams = []string{"noredirect", "type", "index", "locatt", "action"}

// landingID returns the object, live or deleted, that a request for /HANDLE is for, if there is one here.
func (s *Site) landingID(r *http.Request) (id string, found bool) {
	if slices.ContainsFunc(proxyParams, r.URL.Query().Has) {
		return "", false
	}
	bare, _ := rest.NameInPath(r)
	for _, id := range slices.Compact([]string{strings.TrimPrefix(r.URL.Path, "/"), bare}) {
		if _, ok := handleLink(id); !ok {
			continue
		}
		// The page reports a failure, which must not pass for "not found".
		if object, err := s.repo.Lookup(r.Context(), id); err != nil || object != nil {
			return id, !s.leadsElsewhere(r, id)
		}
	}
	return "", false
}

// leadsElsewhere reports whether the proxy would redirect a handle. A URL of the
// landing page itself, put there for other proxies, does not count: it would loop.
func (s *Site) leadsElsewhere(r *http.Request, id string) bool {
	record, err := s.repo.Handles().Get(r.Context(), id)
	if err != nil {
		// Only a handle takes precedence over the paths of reverse lookup.
		return id == "hrls/ping" || strings.HasPrefix(id+"/", "hrls/handles/")
	}
	others, _ := s.destinations(r.Context(), record)
	return others != nil && !slices.ContainsFunc(others, func(v handle.Value) bool {
		return s.isOwnPage(r, string(v.Data), id) || s.isPageValue(r.Context(), v, record.Name)
	})
}

func (s *Site) isOwnPage(r *http.Request, link, id string) bool {
	target, err := url.Parse(strings.TrimSpace(link))
	if err != nil || !s.repo.Case().Equal(strings.TrimPrefix(target.Path, "/"), id) {
		return false
	}
	own, err := url.Parse(s.origin(r))
	return strings.EqualFold(target.Host, r.Host) || err == nil && strings.EqualFold(target.Host, own.Host)
}

// signInLink brings the visitor back here afterwards.
func (v *visit) signInLink() string {
	if v.method != http.MethodGet || v.r.URL.Path == "/" || v.r.URL.Path == signInPath {
		return signInPath
	}
	return withParam(signInPath, "next", v.r.URL.RequestURI())
}

// localPath returns path if it stays on this site, and otherwise the start page.
func localPath(path string) string {
	unsafe := func(r rune) bool { return r <= ' ' || r == '\\' || r >= 0x7f }
	if !strings.HasPrefix(path, "/") || strings.HasPrefix(path, "//") || strings.ContainsFunc(path, unsafe) {
		return "/"
	}
	return path
}
