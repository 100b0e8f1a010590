// Package rest serves handles over HTTP as Handle.Net does: the JSON API, its
// login, and the proxy that redirects browsers.
package rest

import (
	"net/http"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// NameInPath returns the handle that follows base, such as "/" or "/api/handles/",
// in r's path. The path is decoded once and never cleaned, since "//" and ".."
// are legal in handles. Write such a path with handle.PathEscape.
func NameInPath(r *http.Request, base string) (name string, ok bool) {
	if name, ok = strings.CutPrefix(r.URL.Path, base); !ok {
		return "", false
	}
	for _, scheme := range []string{"hdl:", "info:hdl/", "doi:"} {
		if len(name) > len(scheme) && strings.EqualFold(name[:len(scheme)], scheme) {
			name = name[len(scheme):]
			break
		}
	}
	return name, handle.CheckName(name) == nil
}
