package web

import (
	"errors"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo/search"
)

const objectsPerPage = 25

type browseView struct {
	Objects             []rowView
	Query, Sort, Prefix string
	Orders              []orderView
	Total               int64
	Behind              bool
	Previous, Next      string

	// Closed says that the visitor may only open an object by its identifier.
	Closed, Searched, Anonymous, MaySearch, MayDeposit bool
	// Unlisted tells an administrator that strangers cannot find the public objects on the page.
	Unlisted bool
}

type rowView struct {
	ID, Title, Summary, Link string
	Created                  int64
	Openness                 openness
}

type orderView struct{ Label, Value string }

var orders = []orderView{
	{"Best match", ""}, {"Newest first", "objcreated DESC"}, {"Oldest first", "objcreated"},
	{"Last changed", "objmodified DESC"}, {"By title", "objatt_title"},
}

func (s *Site) newBrowsePage(v *visit) page[browseView] {
	return page[browseView]{template: "browse", Section: "objects", Body: browseView{
		Prefix: s.prefix, Orders: orders, Anonymous: v.anonymous(), MaySearch: s.may(v, dop.OpSearch), MayDeposit: s.may(v, dop.OpCreateObject),
	}}
}

func (s *Site) browsePage(v *visit) error {
	p := s.newBrowsePage(v)
	if p.Body.Closed = !s.may(v, dop.OpListObjects); p.Body.Closed {
		return render(s, v, p)
	}
	cursor, err := v.number("cursor", 0, 0, math.MaxInt64)
	if err != nil {
		return err
	}
	found, err := s.list(v, cursor, objectsPerPage)
	if err != nil {
		return err
	}
	for _, access := range found.objects {
		if s.isFurniture(access.Object.ID) {
			continue
		}
		row, err := s.rowView(v, access)
		if err != nil {
			return err
		}
		p.Body.Objects = append(p.Body.Objects, row)
	}
	if s.service.Unrestricted(v.caller) && slices.ContainsFunc(p.Body.Objects, func(row rowView) bool { return row.Openness != private }) {
		p.Body.Unlisted = s.service.Authorize(v.ctx, operations.Caller{}, s.onRepository(dop.OpListObjects)) != nil
	}
	if cursor != 0 {
		p.Body.Previous = "/"
	}
	if found.next != 0 {
		p.Body.Next = withParam("/", "cursor", strconv.FormatInt(found.next, 10))
	}
	return render(s, v, p)
}

// isFurniture reports whether an object stands for the repository or an administrator, rather than for a deposit.
func (s *Site) isFurniture(id string) bool { return s.service.Unrestricted(dop.Caller{ID: id}) }

func (s *Site) searchPage(v *visit) error {
	query := strings.TrimSpace(v.query.Get("q"))
	if query == "" {
		return v.redirect("/")
	}
	if id, err := handle.ParseName(query); err == nil {
		if object, _ := s.repo.Lookup(v.ctx, id); object != nil {
			return v.redirect(s.pageLink(v, object.ID))
		}
		if _, err := s.repo.Handles().Get(v.ctx, id); err == nil {
			return v.redirect(consoleLink("handle", id))
		}
	}
	p := s.newBrowsePage(v)
	p.Title, p.Body.Query, p.Body.Sort = "Search", query, v.query.Get("sort")
	if p.Body.Closed = s.require(v, s.onRepository(dop.OpSearch)) != nil; p.Body.Closed {
		return render(s, v, p.failed(&problem{status: http.StatusNotFound, Message: "no object here has that identifier, and searching by words is not open to you"}))
	}
	cursor, err := v.number("cursor", 0, 0, math.MaxInt32)
	if err != nil {
		return err
	}
	found, err := s.searchTyped(v, query, cursor)
	if err != nil {
		return render(s, v, p.failed(s.explain(v, err)))
	}
	for _, access := range found.objects {
		row, err := s.rowView(v, access)
		if err != nil {
			return err
		}
		p.Body.Objects = append(p.Body.Objects, row)
	}
	p.Body.Searched, p.Body.Total, p.Body.Behind = true, found.total, found.behind
	self := withParam(withParam(consolePath+"search", "q", query), "sort", p.Body.Sort)
	if cursor != 0 {
		p.Body.Previous = withParam(self, "cursor", strconv.FormatInt(max(cursor-objectsPerPage, 0), 10))
	}
	if found.next != 0 {
		p.Body.Next = withParam(self, "cursor", strconv.FormatInt(found.next, 10))
	}
	return render(s, v, p)
}

// unquote leaves text that means only its words when it is put in quotes.
var unquote = strings.NewReplacer(`"`, " ", `\`, " ")

// searchTyped searches for what was typed into the box, which may be a query, or
// a title that only looks like one: M*A*S*H, NOT WANTED ON THE VOYAGE.
func (s *Site) searchTyped(v *visit, text string, cursor int64) (listing, error) {
	found, err := s.search(v, text, cursor, objectsPerPage)
	words := strings.Fields(unquote.Replace(strings.ToValidUTF8(text, " ")))
	if _, malformed := errors.AsType[*search.SyntaxError](err); malformed {
		return s.search(v, `"`+strings.Join(words, `" "`)+`"`, cursor, objectsPerPage)
	} else if err == nil && found.total == 0 && len(words) > 1 {
		return s.search(v, `"`+strings.Join(words, " ")+`"`, cursor, objectsPerPage)
	}
	return found, err
}

func (s *Site) rowView(v *visit, access *operations.Access) (row rowView, err error) {
	object := access.Object
	row = rowView{ID: object.ID, Link: s.pageLink(v, object.ID)}
	if access.SeesAttributes() {
		values := object.Attributes.Values()
		row.Created, row.Summary = object.Created, shorten(values[findAttribute(values, descriptionAttributes)], 180)
	}
	if row.Title, err = s.title(v, access); err != nil {
		return row, err
	}
	row.Openness, err = s.openness(v, object)
	return row, err
}
