package web

import (
	"bytes"
	"cmp"
	"embed"
	"html/template"
	"io/fs"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
)

//go:embed templates static openapi.json
var embedded embed.FS

// pagePolicy lets a page use this site's own files, and nothing inline.
const pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// page is what the layout shows around a template's Body.
type page[T any] struct {
	template string
	status   int

	Title, Section, Error string
	Body                  T
	frame
}

// frame is the part of a page that depends only on the visitor.
type frame struct {
	Site, User, SignIn, WriteAt, Notice string
	InSession, Admin, MayDeposit        bool
}

// notices are the confirmations that a link may ask for with "done". A link cannot bring its own words.
var notices = map[string]string{
	"deposited": "The object is deposited.",
	"saved":     "The changes are saved.",
	"added":     "The files are added.",
	"removed":   "The file is removed.",
	"public":    "Anyone can now read this object.",
	"private":   "This object is now private.",
	"revert":    "The earlier state is back, as a new version.",
	"undelete":  "The object is back.",
	"publish":   "Those who may read the object can now read that version.",
	"withdraw":  "That version is no longer published.",
}

// failed shows the page with a problem at its head, so that what was typed stays.
func (p page[T]) failed(outcome *problem) page[T] {
	if p.status = outcome.status; outcome.Message != "" {
		p.Error = sentence(outcome.Message)
	}
	return p
}

func render[T any](s *Site, v *visit, p page[T]) error {
	p.frame = frame{
		Site: s.options.Name, User: v.who.Handle, SignIn: v.signInLink(), WriteAt: s.service.ReadOnly(),
		InSession: v.inSession, Admin: s.service.Unrestricted(v.caller), MayDeposit: s.may(v, dop.OpCreateObject),
	}
	if !v.anonymous() {
		p.Notice = notices[v.query.Get("done")]
	}
	var html bytes.Buffer
	if err := templates()[p.template+".html"].Execute(&html, p); err != nil {
		return err
	}
	header := v.w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Length", strconv.Itoa(html.Len()))
	header.Set("Content-Security-Policy", pagePolicy)
	v.w.WriteHeader(cmp.Or(p.status, http.StatusOK))
	_, _ = html.WriteTo(v.w) // fails only if the visitor has gone
	return nil
}

// may reports whether the visitor could perform an operation on the repository.
func (s *Site) may(v *visit, operation string) bool {
	return s.service.Authorize(v.ctx, v.caller, s.onRepository(operation)) == nil
}

// require refuses a visitor who could not make a request. Unlike may, it logs and audits the refusal.
func (s *Site) require(v *visit, request dop.Request) error {
	refusal := s.service.Authorize(v.ctx, v.caller, request)
	if refusal == nil {
		return nil
	}
	return s.service.Perform(v.ctx, v.caller, request, func(*operations.Task) error { return refusal })
}

func (s *Site) onRepository(operation string) dop.Request {
	return dop.Request{Object: s.service.ID(), Operation: operation}
}

var templates = sync.OnceValue(func() map[string]*template.Template {
	layout := template.Must(template.New("layout.html").Funcs(template.FuncMap{
		"asset":    func(name string) string { return assetsPath + name + "?v=" + assets()[name].version },
		"console":  consoleLink,
		"date":     date,
		"clock":    func(millis int64) string { return instant(millis).Format("15:04 UTC") },
		"instant":  func(millis int64) string { return instant(millis).Format(time.RFC3339) },
		"ago":      func(millis int64) string { return humanize.Time(time.UnixMilli(min(millis, time.Now().UnixMilli()))) },
		"span":     func(d time.Duration) string { return max(d.Round(time.Second), time.Second).String() },
		"size":     size,
		"number":   humanize.Comma,
		"count":    count,
		"change":   describeChange,
		"segments": func(link string) []string { return strings.SplitAfter(link, "/") },
		"formats":  func() []string { return valueFormats },
	}).ParseFS(embedded, "templates/layout.html"))
	pages := map[string]*template.Template{}
	for _, file := range embeddedFolder("templates") {
		pages[file.Name()] = template.Must(template.Must(layout.Clone()).ParseFS(embedded, "templates/"+file.Name()))
	}
	return pages
})

func instant(millis int64) time.Time { return time.UnixMilli(millis).UTC() }

func date(millis int64) string { return instant(millis).Format("2 Jan 2006") }

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

type asset struct {
	data    []byte
	version string
}

var assets = sync.OnceValue(func() map[string]asset {
	all := map[string]asset{}
	for _, file := range embeddedFolder("static") {
		data, _ := embedded.ReadFile("static/" + file.Name()) // it was just listed
		all[file.Name()] = asset{data, digest(string(data))[:12]}
	}
	return all
})

func embeddedFolder(name string) []fs.DirEntry {
	files, _ := embedded.ReadDir(name) // the compiler saw to it
	return files
}

// serveAsset reports whether the request was for one.
func serveAsset(w http.ResponseWriter, r *http.Request) bool {
	name, isAsset := strings.CutPrefix(r.URL.Path, assetsPath)
	found, exists := assets()[name]
	if !isAsset || !exists {
		return false
	}
	w.Header().Set("Content-Type", typeByName(name))
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if r.URL.Query().Get("v") == found.version {
		w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	}
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(found.data))
	return true
}

func serveOpenAPI(v *visit) error {
	http.ServeFileFS(v.w, v.r, embedded, "openapi.json")
	return nil
}
