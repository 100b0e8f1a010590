package web

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

const (
	defaultLimit = 100
	maxLimit     = 1000
)

// objectJSON has only an ID if the caller may not read the attributes.
type objectJSON struct {
	ID         string            `json:"id"`
	Created    time.Time         `json:"created,omitzero"`
	Modified   time.Time         `json:"modified,omitzero"`
	Deleted    time.Time         `json:"deleted,omitzero"`
	Revision   string            `json:"revision,omitempty"`
	Version    string            `json:"version,omitempty"`
	Public     bool              `json:"public"`
	Attributes map[string]string `json:"attributes,omitzero"`
	Elements   []elementJSON     `json:"elements,omitzero"`
	Next       string            `json:"next,omitempty"`
}

type elementJSON struct {
	Name       string            `json:"name"`
	Size       int64             `json:"size"`
	SHA256     string            `json:"sha256"`
	Type       string            `json:"type"`
	Created    time.Time         `json:"created"`
	Modified   time.Time         `json:"modified"`
	Attributes map[string]string `json:"attributes"`
}

type listJSON struct {
	Objects []objectJSON `json:"objects"`
	Total   *int64       `json:"total,omitempty"`
	Behind  bool         `json:"behind,omitempty"`
	Next    string       `json:"next,omitempty"`
}

type createdJSON struct {
	ID   string `json:"id"`
	Page string `json:"page"`
	// Warning says that the ID is no handle of this repository's, and so will not resolve to the object.
	Warning string `json:"warning,omitempty"`
}

type storedJSON struct {
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

func (s *Site) objectJSON(v *visit, access *operations.Access) (out objectJSON, err error) {
	object := access.Object
	out.ID = object.ID
	if access.SeesAttributes() {
		out.Created, out.Modified, out.Attributes = instant(object.Created), instant(object.Modified), object.Attributes.Values()
		out.Revision = s.repo.Revision(object)
	}
	open, err := s.openness(v, object)
	out.Public = open != private
	return out, err
}

func (s *Site) apiList(v *visit) error {
	limit, err := v.number("limit", defaultLimit, 1, maxLimit)
	if err != nil {
		return err
	}
	cursor, err := v.number("cursor", 0, 0, math.MaxInt64/2)
	if err != nil {
		return err
	}
	var found listing
	out := listJSON{Objects: []objectJSON{}}
	switch {
	case v.query.Has("q"):
		found, err = s.search(v, v.query.Get("q"), cursor, limit)
		out.Total, out.Behind = &found.total, found.behind
	case v.query.Has("sort") || v.query.Has("upToDate"):
		err = badRequest("sort and upToDate belong to a search; q=* finds every object")
	default:
		found, err = s.list(v, cursor, limit)
	}
	if err := cmp.Or(err, v.checkRead(&validators{})); err != nil {
		return err
	}
	if found.next != 0 {
		out.Next = strconv.FormatInt(found.next, 10)
	}
	for _, access := range found.objects {
		object, err := s.objectJSON(v, access)
		if err != nil {
			return err
		}
		out.Objects = append(out.Objects, object)
	}
	return writeJSON(v, http.StatusOK, out)
}

func (s *Site) apiGet(v *visit) error {
	switch element, format := v.query.Get("element"), v.query.Get("format"); {
	case format != "" && (format != "zip" || element != ""):
		return badRequest("the only format is zip, and it is for a whole object")
	case format != "":
		return s.sendZip(v)
	case element != "":
		return s.sendElement(v, element)
	}
	limit, err := v.number("limit", maxLimit, 1, maxLimit)
	if err != nil {
		return err
	}
	var elements []*repo.Element
	var more bool
	found, err := s.describe(v, v.query.Get("at"), func(d *described) (err error) {
		elements, more, err = d.page(v.query.Get("cursor"), int(limit), true)
		return err
	})
	if err != nil {
		return err
	}
	state := s.objectValidators(found.object)
	out, err := s.objectJSON(v, found.access)
	if then := found.object; found.version != nil {
		state.tag, out.Public = entityTag(found.version.Hash), out.Public && found.version.Published
		out.Created, out.Modified, out.Attributes = instant(then.Created), instant(then.Modified), then.Attributes.Values()
		out.Revision, out.Version = "", found.version.Hash
	}
	if err := cmp.Or(err, v.checkRead(state)); err != nil {
		return err
	}
	state.addTo(v.w.Header())
	out.Elements = make([]elementJSON, len(elements))
	for i, e := range elements {
		out.Elements[i] = elementJSON{e.Name, e.Size, e.SHA256, mediaType(e), instant(e.Created), instant(e.Modified), e.Attributes.Values()}
		if more {
			out.Next = e.Name
		}
	}
	return writeJSON(v, http.StatusOK, out)
}

func (s *Site) apiCreate(v *visit) error {
	if !v.conditions().unchanged(&validators{}) {
		return errCondition
	}
	change, _, err := s.readChange(v, true)
	if err != nil {
		return err
	}
	object, err := s.service.Change(v.ctx, v.caller, change)
	if err != nil {
		return err
	}
	created := createdJSON{ID: object.ID, Page: s.origin(v.r) + s.pageLink(v, object.ID)}
	if _, err := s.repo.Handles().Get(v.ctx, object.ID); errors.Is(err, handle.ErrNotFound) {
		created.Warning = "no handle was made, since the ID does not start with a prefix that is homed here, such as " + s.prefix + "/"
	}
	v.w.Header().Set("Location", apiLink(object.ID))
	s.objectValidators(object).addTo(v.w.Header())
	return writeJSON(v, http.StatusCreated, created)
}

func (s *Site) apiPut(v *visit) error {
	name := v.query.Get("element")
	if name == "" {
		return badRequest("PUT writes an element, which the parameter element must name; POST to %s creates an object", objectsPath)
	}
	appending, err := v.flag("append")
	if err != nil {
		return err
	}
	if err := cmp.Or(checkAsSent(v.r.Header), s.service.CheckRoom(v.ctx, v.caller, v.id, v.r.ContentLength)); err != nil {
		return err
	}
	conditions, replaced := v.conditions(), false
	content, err := s.service.Store(v.ctx, v.caller, v.id, name, v.body(), repo.PutOptions{
		Append: appending, Attributes: s.ifAllowed(v, name, typeAttributes(v.r.Header.Get("Content-Type"))),
		If: func(old *repo.Element) bool {
			replaced = old != nil
			return conditions.onElement(old)
		},
	})
	if err != nil {
		return err
	}
	v.w.Header().Set("ETag", entityTag(content.SHA256))
	status := http.StatusCreated
	if replaced {
		status = http.StatusOK
	}
	return writeJSON(v, status, storedJSON{content.Size, content.SHA256})
}

func (s *Site) apiPatch(v *visit) error {
	change, hasBytes, err := s.readChange(v, false)
	if err != nil {
		return err
	}
	if change.Revision, err = s.revisionWanted(v); err != nil {
		return err
	}
	if !hasBytes && change.Files == nil && change.Public == nil && len(change.Attributes)+len(change.Unset)+len(change.Rights) == 0 {
		return badRequest(`the body changes nothing; give "attributes", "elements", "rights" or "public"`)
	}
	return noContent(v, s.change(v, change))
}

func (s *Site) apiDelete(v *visit) error {
	if name := v.query.Get("element"); name != "" && v.query.Has("message") {
		return badRequest("to remove an element with a message, PATCH its object")
	} else if name != "" {
		return noContent(v, s.service.DeleteElement(v.ctx, v.caller, v.id, name, v.conditions().onElement))
	}
	revision, err := s.revisionWanted(v)
	if err != nil {
		return err
	}
	return noContent(v, s.change(v, operations.Change{Delete: true, Revision: revision, Message: v.query.Get("message")}))
}

func noContent(v *visit, err error) error {
	if err == nil {
		v.w.WriteHeader(http.StatusNoContent)
	}
	return err
}
