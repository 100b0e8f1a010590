package rest

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

const maxAliases = 16

// serveProxy sends a browser to where a handle points. It always acts as a stranger.
func (h *handler) serveProxy(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		showPage(w, http.StatusMethodNotAllowed, page{Title: "Method not allowed", Text: "Handles are changed through /api/handles."})
		return
	}
	query, _ := parseQuery(r) // links are often sloppy, and nothing is changed here
	name, isHandle := NameInPath(r)
	if !isHandle {
		h.serveForm(w, r, query)
		return
	}
	if err := h.resolve(w, r, name, query); err != nil {
		refusal := h.disclose(r, err)
		status, p := statusOf(refusal.Code), page{Title: "The handle could not be resolved", Name: name, Text: refusal.Error()}
		switch {
		case refusal.Code == wire.CodeNotFound:
			p.Title, p.Text = "Handle not found", "No such handle is registered here. Check that the link is complete."
			p.Suggestion = h.withoutPunctuation(r.Context(), name)
		case refusal.Code == wire.CodeNotResponsible || refusal.Code.IsReferral():
			status, p.Title, p.Text = http.StatusNotFound, "Handle not found", "This server does not hold that prefix."
		}
		w.Header().Set("Vary", "Accept")
		if wanted := preferences(r.Header.Get("Accept")); len(wanted) > 0 && wanted[0] == "application/json" {
			(&call{handler: h, w: w, r: r}).send(status, result{Code: refusal.Code, Message: refusal.Message, Handle: name})
			return
		}
		showPage(w, status, p)
	}
}

// serveForm asks for a handle, and takes the answer as Handle.Net's own form sends it.
func (h *handler) serveForm(w http.ResponseWriter, r *http.Request, query url.Values) {
	typed := cmp.Or(query.Get("hdl"), query.Get("id"))
	name, err := handle.ParseName(typed)
	switch {
	case r.URL.Path != "/":
		showPage(w, http.StatusNotFound, page{Title: "Page not found", Text: "A handle has the form PREFIX/SUFFIX.", Form: true})
	case typed == "":
		showPage(w, http.StatusOK, page{Title: "Resolve a handle", Form: true})
	case err != nil:
		showPage(w, http.StatusBadRequest, page{Title: "That is not a handle", Text: err.Error(), Form: true})
	default:
		query.Del("hdl")
		query.Del("id")
		redirect(w, http.StatusFound, proxyPath(name, query))
	}
}

func proxyPath(name string, query url.Values) string {
	if len(query) == 0 {
		return "/" + handle.PathEscape(name)
	}
	return "/" + handle.PathEscape(name) + "?" + query.Encode()
}

func (h *handler) publicValues(ctx context.Context, name string, flags wire.Flags) ([]handle.Value, error) {
	values, err := h.Server.Resolve(ctx, handle.Ref{}, wire.Query{Name: name}, flags|wire.PublicOnly|wire.Recursive)
	if wire.CodeOf(err) == wire.CodeValueNotFound {
		return nil, nil
	}
	return values, err
}

func (h *handler) resolve(w http.ResponseWriter, r *http.Request, name string, query url.Values) error {
	indexes, err := parseIndexes(query)
	if err != nil {
		return err
	}
	authoritative, _ := flagBit(query, "auth", wire.Authoritative, false)
	values, err := h.publicValues(r.Context(), name, authoritative)
	if err != nil {
		return err
	}
	if target, isAlias := aliasIn(values); isAlias && !query.Has("ignore_aliases") {
		if h.aliasesLoop(r.Context(), target) {
			text := fmt.Sprintf("They lead through more than %d handles, which is the limit.", maxAliases)
			showPage(w, http.StatusLoopDetected, page{Title: "The handle's aliases do not end", Name: name, Text: text})
			return nil
		}
		// An alias can be changed, so browsers must not keep this "permanent" answer.
		w.Header().Set("Cache-Control", "no-cache")
		redirect(w, http.StatusMovedPermanently, proxyPath(target, query))
		return nil
	}
	values = handle.Select(values, indexes, query["type"])
	if !query.Has("noredirect") {
		if href, status := destination(w, r, name, values, query); href != "" {
			target := href + query.Get("urlappend")
			if hostOf(target) != hostOf(href) {
				return badRequest("urlappend may not change the host")
			}
			redirect(w, status, target)
			return nil
		}
	}
	slices.SortFunc(values, func(a, b handle.Value) int { return cmp.Compare(a.Index, b.Index) })
	showValues(w, name, values)
	return nil
}

// destination returns the URL that values point to, if any, and the status to send.
func destination(w http.ResponseWriter, r *http.Request, name string, values []handle.Value, query url.Values) (href string, status int) {
	for _, v := range handle.Select(values, nil, []string{typeLocations}) {
		// A value that is damaged leaves the handle's URL working.
		if all, err := parseLocations(v.Data, name); err == nil && len(all.list) > 0 {
			w.Header().Set("Vary", "Accept, Accept-Language")
			chosen := all.choose(wishesOf(r, query))
			return chosen["href"], chosen.status()
		}
	}
	for _, typ := range []string{handle.TypeURL, handle.TypeURL + "."} {
		for _, v := range values {
			if href := strings.TrimSpace(string(v.Data)); v.Matches(nil, []string{typ}) && isDestination(href) {
				return href, http.StatusFound
			}
		}
	}
	return "", 0
}

func aliasIn(values []handle.Value) (target string, found bool) {
	for _, v := range values {
		if v.Is(handle.TypeAlias) {
			target = strings.TrimSpace(string(v.Data))
			return target, handle.CheckName(target) == nil
		}
	}
	return "", false
}

func (h *handler) aliasesLoop(ctx context.Context, name string) bool {
	for range maxAliases {
		values, _ := h.publicValues(ctx, name, 0) // a failure is shown when the browser gets there
		var isAlias bool
		if name, isAlias = aliasIn(values); !isAlias {
			return false
		}
	}
	return true
}

// withoutPunctuation returns the handle that was meant, if name has caught the end of a sentence.
func (h *handler) withoutPunctuation(ctx context.Context, name string) string {
	if trimmed := strings.TrimRight(name, "/.,;:)]> "); trimmed != name && handle.CheckName(trimmed) == nil {
		if _, err := h.publicValues(ctx, trimmed, 0); err == nil {
			return trimmed
		}
	}
	return ""
}

// isDestination reports whether href is an absolute URL that runs no code.
func isDestination(href string) bool {
	scheme, _, found := strings.Cut(handle.Fold(href), ":")
	return found && scheme != "" && strings.Trim(scheme, "abcdefghijklmnopqrstuvwxyz0123456789+-.") == "" &&
		!slices.Contains([]string{"javascript", "vbscript", "data"}, scheme)
}

// hostOf returns the scheme and authority of href, as a browser would delimit them.
func hostOf(href string) string {
	scheme, rest, _ := strings.Cut(href, ":")
	authority := strings.TrimLeft(rest, `/\`)
	if !strings.HasPrefix(rest, "//") && !strings.HasPrefix(handle.Fold(scheme), "http") {
		return scheme
	}
	if end := strings.IndexAny(authority, "/?#"); end >= 0 {
		authority = authority[:end]
	}
	return scheme + "://" + authority
}

// redirect escapes only what a header cannot hold, and cleans nothing.
func redirect(w http.ResponseWriter, status int, target string) {
	var location strings.Builder
	for _, b := range []byte(target) {
		if b <= ' ' || b > '~' {
			fmt.Fprintf(&location, "%%%02X", b)
		} else {
			location.WriteByte(b)
		}
	}
	w.Header().Set("Location", location.String())
	w.WriteHeader(status)
}
