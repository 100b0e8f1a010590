package web

import (
	"net/http"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
)

// opGrant is the operation whose right SetPublic needs.
const opGrant = "dorepo/grant"

// readDeposit fills in a deposit from a multipart form, whose other fields are attributes.
func (v *visit) readDeposit(deposit *operations.Deposit, public *bool) (hasFiles bool, err error) {
	form, err := v.readFileForm()
	if err != nil {
		return false, err
	}
	deposit.Files, deposit.Attributes = form.files(), map[string]string{}
	for name, value := range form.fields {
		switch {
		case value == "":
		case name == "id":
			deposit.ID = value
		case name == "public":
			if *public, err = parseFlag(name, value); err != nil {
				return false, err
			}
		default:
			deposit.Attributes[strings.TrimPrefix(name, "att.")] = value
		}
	}
	return form.ahead != nil, nil
}

func (s *Site) create(v *visit, deposit operations.Deposit, public bool) (string, error) {
	id, err := s.service.Create(v.ctx, v.caller, deposit)
	if err != nil || !public {
		return id, err
	}
	if err := s.service.SetPublic(v.ctx, v.caller, id, true); err != nil {
		p := s.explain(v, err)
		return id, refuse(p.status, "%s was created, but could not be made public: %s", id, p.Message)
	}
	return id, nil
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

// changeAttributes sets before it removes, so that a failure between the two loses nothing.
func (s *Site) changeAttributes(v *visit, element string, set map[string]string, removed []string) error {
	if len(set) > 0 {
		if err := s.service.SetAttributes(v.ctx, v.caller, v.id, element, set); err != nil {
			return err
		}
	}
	if len(removed) == 0 {
		return nil
	}
	return s.service.DeleteAttributes(v.ctx, v.caller, v.id, element, removed)
}

// setPublic checks its effect, since rules that were written by hand can outweigh it.
func (s *Site) setPublic(v *visit, public bool) error {
	if err := s.service.SetPublic(v.ctx, v.caller, v.id, public); err != nil {
		return err
	}
	object, err := s.repo.Object(v.ctx, v.id)
	if err != nil {
		return err
	}
	if is, err := s.isPublic(v, object); err != nil || is == public {
		return err
	}
	return refuse(http.StatusConflict, `another rule of this object outweighs the change; "dorepo rights show" lists them`)
}
