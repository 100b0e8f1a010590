// Package rest serves handles over HTTP as Handle.Net does: the JSON API, its
// login, and the proxy that redirects browsers.
package rest

import (
	"net/http"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// NameInPath returns the handle that r's whole path names, without a scheme such
// as "hdl:". The path is decoded once and never cleaned, since "//" and ".." are
// legal in handles. Write such a path with handle.PathEscape.
func NameInPath(r *http.Request) (name string, ok bool) {
	name = strings.TrimPrefix(r.URL.Path, "/")
	for _, scheme := range []string{"hdl:", "info:hdl/", "doi:"} {
		if len(name) > len(scheme) && strings.EqualFold(name[:len(scheme)], scheme) {
			name = name[len(scheme):]
			break
		}
	}
	return name, handle.CheckName(name) == nil
}
