package web

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
	"github.com/dorepo/dorepo/operations"
)

// The attributes that head an object's page, in order of preference and without case.
var (
	titleAttributes       = []string{"title", "dc.title", "dc:title", "name"}
	descriptionAttributes = []string{"description", "dc.description", "dc:description", "abstract"}
)

// maxTitleCandidates bounds the search for a file to name an untitled object after.
const maxTitleCandidates = 1000

const maxTitleRunes = 300

type attributeView struct{ Name, Value string }

type objectView struct {
	ID, Title, Description        string
	Created, Modified             int64
	Openness                      openness
	Attributes                    []attributeView
	Files                         filesView
	Previews                      []previewView
	Cite, JSON, Zip, Edit, Record string
	History                       string
	Version                       *versionView // nil for the present
}

func (s *Site) landingPage(v *visit) error {
	v.w.Header().Set("Vary", "Accept")
	if v.wantsJSON() {
		v.query = url.Values{"at": v.query["at"]}
		return s.apiGet(v)
	}
	var files filesView
	found, err := s.describe(v, v.query.Get("at"), func(d *described) (err error) {
		files, err = listFiles(v, d, d.at(s.pageLink(v, d.object.ID)))
		return err
	})
	if err != nil {
		return s.showUnavailable(v, err)
	}
	access, object := found.access, found.object
	view := objectView{ID: object.ID, Created: object.Created, Modified: object.Modified, Files: files, JSON: found.at(apiLink(object.ID))}
	values := object.Attributes.Values()
	titleKey, descriptionKey := findAttribute(values, titleAttributes), findAttribute(values, descriptionAttributes)
	if found.version != nil {
		view.Version = s.versionView(v, access, found.version)
		// Other proxies do not pass a query on.
		view.Title, view.Cite = cmp.Or(shorten(values[titleKey], maxTitleRunes), object.ID), s.origin(v.r)+view.Version.Page
	} else if err := s.describePresent(v, access, &view); err != nil {
		return err
	}
	view.History = s.historyLink(v, access)
	view.Description = values[descriptionKey]
	view.Attributes = slices.DeleteFunc(attributeViews(values), func(a attributeView) bool {
		return a.Name == descriptionKey || a.Name == titleKey && a.Value == view.Title
	})
	view.Previews = s.previews(v, found, view.Files.elements)
	for i, row := range view.Files.Rows {
		if slices.ContainsFunc(view.Previews, func(shown previewView) bool { return shown.Name == row.Name }) {
			view.Files.Rows[i].Preview = ""
		}
	}
	if (len(view.Files.Rows) > 0 || view.Files.From != "") && access.Allows(dop.OpSerializeObject, nil) {
		view.Zip = withParam(view.JSON, "format", "zip")
	}
	if _, err := s.repo.Handles().Get(v.ctx, object.ID); err == nil {
		view.Record = consoleLink("handle", object.ID)
	}
	s.addSignposts(v, &view)
	return render(s, v, page[objectView]{template: "object", Title: view.Title, Body: view})
}

// describePresent adds what the page of a version lacks.
func (s *Site) describePresent(v *visit, access *operations.Access, view *objectView) (err error) {
	if !s.lacksHandle(v, view.ID) {
		view.Cite = s.citeLink(v.r, view.ID)
	}
	if s.rightsTo(access).any() {
		view.Edit = consoleLink("edit", view.ID)
	}
	if view.Openness, err = s.openness(v, access.Object); err == nil {
		view.Title, err = s.title(v, access)
	}
	return err
}

// showUnavailable tells of a private or deleted object no more than its public handle does.
func (s *Site) showUnavailable(v *visit, err error) error {
	switch p := s.explain(v, err); {
	case p.status == http.StatusGone:
		view := problemView{Heading: problemHeadings[p.status], ID: v.id, Message: "Its identifier is kept, so that citations still lead here."}
		if old, _ := s.repo.Lookup(v.ctx, v.id); old != nil {
			view.ID, view.Message = old.ID, "It was deleted on "+date(old.Deleted)+". "+view.Message
		}
		names, _ := s.options.Handles.Resolve(v.ctx, handle.Ref{}, wire.Query{Name: v.id, Types: []string{handle.TypeObjectName}}, wire.PublicOnly)
		if len(names) > 0 {
			view.Name = string(names[0].Data)
		}
		if !s.lacksHandle(v, view.ID) {
			addLinks(v.w.Header(), signpost(s.citeLink(v.r, view.ID), "cite-as", ""))
		}
		if s.mayRecall(v) {
			view.History = consoleLink("history", view.ID)
		}
		s.showProblem(v, p.status, view)
	case errors.Is(err, dop.ErrDenied):
		view := problemView{Heading: "This object is private", ID: v.id, Message: "Your identity has not been given the right to read it."}
		if v.query.Has("at") {
			view.Heading = "This version is not open to you"
		}
		if v.anonymous() {
			view.Message, view.SignIn = "Sign in if you have been given the right to read it.", v.signInLink()
		}
		s.showProblem(v, p.status, view)
	default:
		return p
	}
	return nil
}

// plainURL has no character that could end it early in a header, which a parsed URL may keep.
var plainURL = regexp.MustCompile(`^https?://[\w.~:/?#@!$&'()*+,;=%-]{1,250}$`)

// addSignposts adds the Link headers of signposting.org, the most useful first.
func (s *Site) addSignposts(v *visit, view *objectView) {
	header, origin := v.w.Header(), s.origin(v.r)
	if view.Cite != "" {
		addLinks(header, signpost(view.Cite, "cite-as", ""))
	}
	addLinks(header, signpost(origin+view.JSON, "describedby", "application/json"))
	addLinks(header, signpost("https://schema.org/AboutPage", "type", ""))
	for _, attribute := range view.Attributes {
		if handle.Fold(attribute.Name) == "license" && plainURL.MatchString(attribute.Value) {
			addLinks(header, signpost(attribute.Value, "license", ""))
		}
	}
	var items []string
	for i, row := range view.Files.Rows {
		if row.Link != "" {
			items = append(items, signpost(origin+row.Link, "item", mediaType(view.Files.elements[i])))
		}
	}
	// The zip stands for files that are too many to name.
	if named := view.Files.Next == "" && view.Files.From == "" && addLinks(header, items...); !named && view.Zip != "" {
		addLinks(header, signpost(origin+view.Zip, "item", "application/zip"))
	}
}

// findAttribute returns the name of the first of the wanted attributes that has a value.
func findAttribute(values map[string]string, wanted []string) string {
	names := slices.Sorted(maps.Keys(values))
	for _, want := range wanted {
		for _, name := range slices.Backward(names) { // lower case first
			if strings.EqualFold(name, want) && strings.TrimSpace(values[name]) != "" {
				return name
			}
		}
	}
	return ""
}

// title falls back on the names of the files, since many deposits have no attributes.
func (s *Site) title(v *visit, access *operations.Access) (string, error) {
	if !access.SeesAttributes() {
		return access.Object.ID, nil
	}
	values := access.Object.Attributes.Values()
	if name := findAttribute(values, titleAttributes); name != "" {
		return shorten(values[name], maxTitleRunes), nil
	}
	if access.Object.Settling {
		return access.Object.ID, nil // a list of objects must not wait for one
	}
	title, examined := "", 0
	for element, err := range s.service.Elements(v.ctx, access, "") {
		if examined++; err != nil || examined > maxTitleCandidates {
			return cmp.Or(title, access.Object.ID), err
		} else if isIncidental(element.Name) {
			continue
		} else if title != "" {
			return title + " and other files", nil
		}
		title = shorten(element.Name, maxTitleRunes)
	}
	return cmp.Or(title, access.Object.ID), nil
}

func shorten(text string, runes int) string {
	if utf8.RuneCountInString(text) <= runes {
		return text
	}
	return fmt.Sprintf("%.*s…", runes, text)
}

func attributeViews(values map[string]string) (views []attributeView) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		views = append(views, attributeView{name, values[name]})
	}
	return views
}
