package web

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

const (
	objectsPath = "/api/objects"
	objectPath  = objectsPath + "/{id}"
	filesPath   = "/api/files/"
	// fileSeparator parts an ID from an element's name, since both may hold slashes.
	fileSeparator = "/-/"
	filePath      = filesPath + "{id}" + fileSeparator + "{name}"
	historyPath   = "/api/history/"
	deletedPath   = "/api/deleted"
	usagePath     = "/api/usage"
	openAPIPath   = "/api/openapi.json"
	consolePath   = "/console/"
	assetsPath    = consolePath + "static/"
	signInPath    = consolePath + "sign-in"
)

// route is one method on one path. http.ServeMux will not do, since it
// rewrites the "//" and ".." that identifiers may hold.
type route struct {
	method, path string
	serve        func(*visit) error
	// params are the query parameters of an API route. It refuses any other, or
	// a misspelt "element" would delete a whole object.
	params []string
}

func (s *Site) apiRoutes() []route {
	return []route{
		{http.MethodGet, openAPIPath, serveOpenAPI, nil},
		{http.MethodGet, objectsPath, s.apiList, []string{"q", "sort", "upToDate", "cursor", "limit"}},
		{http.MethodPost, objectsPath, s.apiCreate, []string{"id", "public", "message", "charset"}},
		{http.MethodGet, objectPath, s.apiGet, []string{"id", "element", "format", "at", "cursor", "limit"}},
		{http.MethodGet, filePath, func(v *visit) error { return s.sendElement(v, v.file) }, []string{"at"}},
		{http.MethodPut, objectPath, s.apiPut, []string{"id", "element", "append"}},
		{http.MethodPatch, objectPath, s.apiPatch, []string{"id", "element", "message", "charset"}},
		{http.MethodDelete, objectPath, s.apiDelete, []string{"id", "element", "message"}},
		{http.MethodGet, historyPath + "{id}", s.apiHistory, []string{"id", "at", "cursor", "limit"}},
		{http.MethodPost, historyPath + "{id}", s.apiUseHistory, []string{"id", "action", "at", "element", "message"}},
		{http.MethodGet, deletedPath, s.apiDeleted, []string{"cursor", "limit"}},
		{http.MethodGet, usagePath, s.apiUsage, []string{"user"}},
	}
}

func (s *Site) consoleRoutes() []route {
	get := func(name string, serve func(*visit) error) route {
		return route{method: http.MethodGet, path: consolePath + name, serve: serve}
	}
	post := func(name string, serve func(*visit) error) route {
		return route{method: http.MethodPost, path: consolePath + name, serve: serve}
	}
	return []route{
		get("", s.browsePage), get("search", s.searchPage), get("object", s.landingPage), get("status", s.statusPage),
		get("deposit", s.depositPage), post("deposit", s.deposit),
		get("edit", s.editPage), post("attributes", s.saveAttributes), post("access", s.saveAccess), post("delete", s.deleteObject),
		post("files", s.addFiles), post("remove", s.removeFile),
		get("history", s.historyPage), post("history", s.useHistoryForm), get("deleted", s.deletedPage),
		get("handles", s.handlesPage), get("handle", s.handlePage), post("handle", s.saveHandle),
		get("sign-in", s.signInPage), post("sign-in", s.signIn), post("sign-out", s.signOut),
	}
}

// serve reports whether the request was the site's to answer.
func (s *Site) serve(w http.ResponseWriter, r *http.Request) bool {
	v := &visit{w: w, r: r, ctx: r.Context(), method: r.Method}
	if r.Method == http.MethodHead {
		v.method = http.MethodGet
	}
	path := r.URL.Path
	if id, found := strings.CutPrefix(path, objectsPath+"/"); found {
		path, v.id = objectPath, id
	} else if id, found := strings.CutPrefix(path, historyPath); found {
		path, v.id = historyPath+"{id}", id
	} else if rest, found := strings.CutPrefix(path, filesPath); found {
		if v.id, v.file, _ = strings.Cut(rest, fileSeparator); v.file != "" {
			path = filePath
		}
	} else if path == "/console" || path == "/" && v.method == http.MethodGet && !r.URL.Query().Has("hdl") {
		path = consolePath
	}

	var allowed []string
	for _, route := range s.routes {
		if route.path != path {
			continue
		}
		if route.method == v.method {
			s.run(v, route)
			return true
		}
		if allowed = append(allowed, route.method); route.method == http.MethodGet {
			allowed = append(allowed, http.MethodHead)
		}
	}
	switch {
	case allowed != nil:
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		s.fail(v, refuse(http.StatusMethodNotAllowed, "this address takes %s", w.Header().Get("Allow")))
	case v.method != http.MethodGet:
		return false
	case serveAsset(w, r):
	default:
		id, found := s.landingID(r)
		if !found {
			return false
		}
		v.id = id
		s.run(v, route{serve: s.landingPage})
	}
	return true
}

func (s *Site) run(v *visit, route route) {
	header := v.w.Header()
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
	err := v.readQuery(route)
	if err == nil && s.origins.Check(v.r) != nil {
		err = refuse(http.StatusForbidden, "changes are not taken from pages of another site")
	}
	if err == nil {
		err = s.identify(v)
	}
	if err == nil {
		v.meter = s.bodies.Meter(cmp.Or(s.repo.Case().Key(v.who.Handle), v.address().Addr().String()))
		defer v.meter.Release()
		err = route.serve(v)
	}
	if err != nil {
		s.fail(v, err)
	}
}

func (v *visit) readQuery(route route) (err error) {
	// What does not parse is refused, since dropping it could widen a deletion.
	if v.query, err = url.ParseQuery(v.r.URL.RawQuery); err != nil && route.path != "" {
		return badRequest("the query does not parse (%v); percent-encode its values", err)
	}
	if v.isAPI() {
		for name, values := range v.query {
			if !slices.Contains(route.params, name) {
				return badRequest("%s %s has no parameter %q; it takes %q", route.method, route.path, name, route.params)
			}
			if len(values) > 1 {
				return badRequest("the parameter %s is given more than once", name)
			}
		}
		if v.id != "" && v.query.Has("id") {
			return badRequest("give the object's ID in the path or as the parameter id, not both")
		}
	}
	for _, name := range []string{"element", "at"} {
		if v.query.Has(name) && v.query.Get(name) == "" {
			return badRequest("the parameter %s is empty", name)
		}
	}
	if v.id == "" {
		v.id = v.query.Get("id")
	}
	return nil
}
