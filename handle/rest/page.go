package rest

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/batch"
)

var (
	//go:embed page.html
	pageSource string
	//go:embed page.css
	pageStyle string

	pageTemplate = template.Must(template.New("page").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(pageStyle) },
	}).Parse(pageSource))

	styleHash = sha256.Sum256([]byte(pageStyle))
	// No form-action: it would also apply to the redirect that follows the form.
	pagePolicy = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleHash[:]) + "'"
)

type page struct {
	Title, Name, Text string
	Suggestion        string // a handle
	Form              bool
	Rows              []row
	JSON              string // a link
}

// SuggestionLink is for the template.
func (p page) SuggestionLink() string { return proxyPath(p.Suggestion, nil) }

type row struct {
	Index                     uint32
	Type, Data, Link, Changed string
}

func showPage(w http.ResponseWriter, status int, p page) {
	w.Header().Set("Content-Type", "text/html;charset=UTF-8")
	w.Header().Set("Content-Security-Policy", pagePolicy)
	w.WriteHeader(status)
	_ = pageTemplate.Execute(w, p) // fails only if the client has gone
}

func showValues(w http.ResponseWriter, name string, values []handle.Value) {
	p := page{Title: name, JSON: "/api/handles/" + handle.PathEscape(name) + "?pretty"}
	if len(values) == 0 {
		p.Text = "The handle has no public values to show."
	}
	for _, v := range values {
		line := row{Index: v.Index, Type: v.Type, Data: batch.Describe(v), Changed: time.Unix(int64(v.Timestamp), 0).UTC().Format("2006-01-02 15:04:05 UTC")}
		switch text := strings.TrimSpace(string(v.Data)); {
		case strings.HasPrefix(text, "https://") || strings.HasPrefix(text, "http://"):
			line.Link = text
		case (v.Is(handle.TypeAlias) || v.Is(handle.TypeServ) || v.Is(handle.TypeObjectServer)) && handle.CheckName(text) == nil:
			line.Link = proxyPath(text, nil) + "?noredirect&ignore_aliases"
		}
		p.Rows = append(p.Rows, line)
	}
	showPage(w, http.StatusOK, p)
}
