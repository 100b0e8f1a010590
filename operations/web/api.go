package web

import (
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/dorepo/dorepo/dop"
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

type depositJSON struct {
	ID         string            `json:"id"`
	Attributes map[string]string `json:"attributes"`
	Public     bool              `json:"public"`
}

type createdJSON struct {
	ID   string `json:"id"`
	Page string `json:"page"`
}

type storedJSON struct {
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// patchJSON removes the attributes that are null.
type patchJSON struct {
	Attributes map[string]*string `json:"attributes"`
	Public     *bool              `json:"public"`
}

func (s *Site) objectJSON(v *visit, access *operations.Access) (out objectJSON, err error) {
	object := access.Object
	out.ID = object.ID
	if access.SeesAttributes() {
		out.Created, out.Modified, out.Attributes = instant(object.Created), instant(object.Modified), object.Attributes.Values()
	}
	out.Public, err = s.isPublic(v, object)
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
	if err != nil {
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
	access, err := s.describe(v)
	if err != nil {
		return err
	}
	out, err := s.objectJSON(v, access)
	if err != nil {
		return err
	}
	elements, more, err := s.elements(v, access, v.query.Get("cursor"), int(limit), true)
	if err != nil {
		return err
	}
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
	public, err := v.flag("public")
	if err != nil {
		return err
	}
	deposit := operations.Deposit{ID: v.id}
	switch v.bodyType() {
	case "application/json", "":
		in := depositJSON{ID: v.id, Public: public}
		err = readJSON(v, &in)
		deposit.ID, deposit.Attributes, public = in.ID, in.Attributes, in.Public
	case "application/zip", "application/x-zip-compressed":
		deposit.Zip, err = v.checkedBody()
	case "multipart/form-data":
		_, err = v.readDeposit(&deposit, &public)
	default:
		err = refuse(http.StatusUnsupportedMediaType, "the Content-Type must be application/json, application/zip or multipart/form-data")
	}
	if err != nil {
		return err
	}
	id, err := s.create(v, deposit, public)
	if err != nil {
		return err
	}
	v.w.Header().Set("Location", apiLink(id))
	return writeJSON(v, http.StatusCreated, createdJSON{id, s.origin(v.r) + s.pageLink(v, id)})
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
	body, err := v.checkedBody()
	if err != nil {
		return err
	}
	condition, replaced := precondition(v.r.Header), false
	content, err := s.service.Store(v.ctx, v.caller, v.id, name, body, repo.PutOptions{
		Append: appending, Attributes: s.ifAllowed(v, name, typeAttributes(v.r.Header.Get("Content-Type"))),
		If: func(old *repo.Element) bool {
			replaced = old != nil
			return condition == nil || condition(old)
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

// errNoTag keeps a condition that could not be honoured from being ignored.
var errNoTag = refuse(http.StatusPreconditionFailed, "If-Match and If-None-Match apply only to the bytes of an element")

func (s *Site) apiPatch(v *visit) error {
	var in patchJSON
	if err := readJSON(v, &in); err != nil {
		return err
	}
	element := v.query.Get("element")
	switch {
	case precondition(v.r.Header) != nil:
		return errNoTag
	case in.Public != nil && element != "":
		return badRequest("public is for a whole object, not for an element")
	case in.Public == nil && len(in.Attributes) == 0:
		return badRequest(`the body changes nothing; give "attributes" or "public"`)
	}
	set, removed := map[string]string{}, []string(nil)
	for name, value := range in.Attributes {
		if value == nil {
			removed = append(removed, name)
		} else {
			set[name] = *value
		}
	}
	// Refused before anything else is changed.
	if in.Public != nil {
		if err := s.service.Authorize(v.ctx, v.caller, dop.Request{Object: v.id, Operation: opGrant}); err != nil {
			return err
		}
	}
	err := s.changeAttributes(v, element, set, removed)
	if err == nil && in.Public != nil {
		err = s.setPublic(v, *in.Public)
	}
	if err == nil {
		v.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (s *Site) apiDelete(v *visit) (err error) {
	switch name, condition := v.query.Get("element"), precondition(v.r.Header); {
	case name != "":
		err = s.service.DeleteElement(v.ctx, v.caller, v.id, name, condition)
	case condition != nil:
		err = errNoTag
	default:
		err = s.service.Delete(v.ctx, v.caller, v.id)
	}
	if err == nil {
		v.w.WriteHeader(http.StatusNoContent)
	}
	return err
}
