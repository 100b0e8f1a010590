package web

import (
	"cmp"
	"errors"
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// changeField is the field of a multipart form that holds a changeJSON.
const changeField = "change"

// changeJSON is a whole change, but for the bytes of its files.
type changeJSON struct {
	ID string `json:"id"`
	attributesJSON
	Elements map[string]*attributesJSON `json:"elements"` // null removes one
	Public   *bool                      `json:"public"`
	Rights   []rightsJSON               `json:"rights"`
	Message  string                     `json:"message"`
}

type attributesJSON struct {
	Attributes map[string]*string `json:"attributes"` // null removes one
}

type rightsJSON struct {
	Caller string `json:"caller"`
	Role   string `json:"role"`
	Revoke bool   `json:"revoke"`
}

func (a *attributesJSON) split() (set map[string]string, unset []string) {
	set = map[string]string{}
	for name, value := range a.Attributes {
		if value == nil {
			unset = append(unset, name)
		} else {
			set[name] = *value
		}
	}
	return set, unset
}

// readChange reads the change that a request's body describes, and reports whether it brings any bytes.
func (s *Site) readChange(v *visit, create bool) (change operations.Change, hasBytes bool, err error) {
	var in changeJSON
	var form *fileForm
	if err := s.checkRoom(v, create); err != nil {
		return change, false, err
	}
	switch media := v.bodyType(); {
	case media == "application/zip", media == "application/x-zip-compressed":
		change.Charset = v.query.Get("charset")
		change.Zip, err = v.body(), checkAsSent(v.r.Header)
	case media == "multipart/form-data":
		if form, err = v.readFileForm(); err == nil {
			err = form.describe(&in, create)
		}
	case media == "application/json", media == "", !create:
		err = readJSON(v, &in)
	default:
		err = refuse(http.StatusUnsupportedMediaType, "the Content-Type must be application/json, application/zip or multipart/form-data")
	}
	if element := v.query.Get("element"); err == nil && element != "" {
		err = in.narrow(element, form != nil || change.Zip != nil)
	}
	if err != nil {
		return change, false, err
	} else if in.ID != "" && !create {
		return change, false, badRequest("the ID of an object cannot be changed")
	}
	change.Create, change.ID, change.Public, change.Message = create, cmp.Or(in.ID, v.id), in.Public, cmp.Or(in.Message, v.query.Get("message"))
	change.Attributes, change.Unset = in.split()
	for _, right := range in.Rights {
		change.Rights = append(change.Rights, operations.RightsChange(right))
	}
	if form != nil || len(in.Elements) > 0 {
		change.Files = s.filesOf(v, form, in.Elements, create)
	}
	if create {
		public, err := v.flag("public")
		if v.query.Has("public") {
			change.Public = cmp.Or(in.Public, &public)
		}
		return change, form != nil && form.ahead != nil, err
	}
	return change, change.Zip != nil || form != nil && form.ahead != nil, nil
}

// checkRoom refuses a body that cannot fit a quota, before it is sent. Not all of a form or a zip is content.
func (s *Site) checkRoom(v *visit, create bool) error {
	id := v.id
	if create {
		id = ""
	}
	return s.service.CheckRoom(v.ctx, v.caller, id, v.r.ContentLength-v.r.ContentLength/10-maxFormBytes)
}

// narrow makes the attributes those of one element.
func (in *changeJSON) narrow(element string, withBytes bool) error {
	if withBytes || in.Public != nil || len(in.Rights)+len(in.Elements) > 0 {
		return badRequest("with the parameter element, the body is JSON with its attributes; public and the rest are for a whole object")
	}
	if len(in.Attributes) > 0 {
		in.Elements, in.Attributes = map[string]*attributesJSON{element: {in.Attributes}}, nil
	}
	return nil
}

// describe fills in a change from the fields of a form. Those without another meaning are attributes.
func (f *fileForm) describe(in *changeJSON, create bool) error {
	// A deposit may have an attribute of this name.
	if text, found := f.fields[changeField]; found && (f.changeIsJSON || !create) {
		if err := decodeJSON(strings.NewReader(text), in); err != nil {
			return err
		}
		delete(f.fields, changeField)
	}
	if in.Attributes == nil {
		in.Attributes = map[string]*string{}
	}
	for name, value := range f.fields {
		switch {
		case value == "":
		case name == "id":
			in.ID = value
		case name == "public":
			public, err := parseFlag(name, value)
			if in.Public = &public; err != nil {
				return err
			}
		default:
			name = strings.TrimPrefix(name, "att.")
			if _, repeated := in.Attributes[name]; repeated {
				return badRequest("the form gives the attribute %q twice", name)
			}
			in.Attributes[name] = &value
		}
	}
	return nil
}

// filesOf yields the files of a form, if there is one, with what described says of them, and then the rest of described.
func (s *Site) filesOf(v *visit, form *fileForm, described map[string]*attributesJSON, create bool) iter.Seq2[operations.File, error] {
	describe := func(file operations.File) operations.File {
		attributes, found := described[file.Name]
		if delete(described, file.Name); attributes == nil {
			file.Remove = found
			return file
		}
		set, unset := attributes.split()
		for name, guess := range file.Attributes {
			if _, stated := attributes.Attributes[name]; !stated {
				set[name] = guess
			}
		}
		file.Attributes, file.Unset = set, unset
		return file
	}
	return func(yield func(operations.File, error) bool) {
		if form != nil {
			for file, err := range form.files() {
				if !create {
					file.Attributes = s.ifAllowed(v, file.Name, file.Attributes)
				}
				if !yield(describe(file), err) {
					return
				}
			}
		}
		for _, name := range slices.Sorted(maps.Keys(described)) {
			if !yield(describe(operations.File{Name: name}), nil) {
				return
			}
		}
	}
}

// ifAllowed drops the media type of an upload by someone who may write bytes but no attributes.
func (s *Site) ifAllowed(v *visit, element string, attributes map[string]string) map[string]string {
	params := dop.NewPairs("elementid", element)
	params.AddMap("att", attributes)
	if attributes == nil || s.service.Authorize(v.ctx, v.caller, dop.Request{Object: v.id, Operation: dop.OpSetAttributes, Params: params}) != nil {
		return nil
	}
	return attributes
}

// change makes a change to the object that the request names.
func (s *Site) change(v *visit, change operations.Change) error {
	change.ID = v.id
	object, err := s.service.Change(v.ctx, v.caller, change)
	if err == nil && object.Live() && !v.query.Has("element") {
		s.objectValidators(object).addTo(v.w.Header())
	}
	if errors.Is(err, repo.ErrChanged) && change.Revision != "" {
		return &problem{status: http.StatusPreconditionFailed, Message: "the request's condition does not hold: its target has changed", Code: dop.CodeOf(err)}
	}
	return err
}
