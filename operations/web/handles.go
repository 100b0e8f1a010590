package web

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strconv"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

const (
	handlesPerPage = 50
	// adminIndex is where Handle.Net's tools put a handle's first HS_ADMIN.
	adminIndex = 100
)

type handlesView struct {
	Prefix, After, Next string
	Prefixes, Names     []string
	Closed              bool
}

func isRefusal(err error) bool {
	code := wire.CodeOf(err)
	return code == wire.CodeNotAuthorized || code == wire.CodeAccessDenied || code == wire.CodeAuthNeeded
}

func (s *Site) handlesPage(v *visit) (err error) {
	if v.anonymous() {
		return errSignInFirst
	}
	view := handlesView{Prefix: cmp.Or(v.query.Get("prefix"), s.prefix), After: v.query.Get("after")}
	if view.Prefixes, err = s.options.Handles.Prefixes(v.ctx, v.who); err != nil && !isRefusal(err) {
		return err
	}
	view.Names, err = s.options.Handles.List(v.ctx, v.who, view.Prefix, view.After, handlesPerPage+1)
	if view.Closed = isRefusal(err); err != nil && !view.Closed {
		return err
	}
	if len(view.Names) > handlesPerPage {
		view.Names = view.Names[:handlesPerPage]
		view.Next = view.Names[handlesPerPage-1]
	}
	return render(s, v, page[handlesView]{template: "handles", Title: "Handles", Section: "handles", Body: view})
}

type handleView struct {
	Name, Object     string
	Values           []valueView
	New              valueView
	Absent, Writable bool
}

// readHandle returns the values that the visitor may read.
func (s *Site) readHandle(v *visit) ([]handle.Value, error) {
	values, err := s.options.Handles.Resolve(v.ctx, v.who, wire.Query{Name: v.id}, wire.DoNotRefer)
	if isRefusal(err) {
		values, err = s.options.Handles.Resolve(v.ctx, v.who, wire.Query{Name: v.id}, wire.DoNotRefer|wire.PublicOnly)
	}
	if wire.CodeOf(err) == wire.CodeValueNotFound {
		return nil, nil
	}
	return slices.SortedFunc(slices.Values(values), func(a, b handle.Value) int { return cmp.Compare(a.Index, b.Index) }), err
}

func (s *Site) handlePage(v *visit) error {
	if _, err := s.repo.Handles().Get(v.ctx, v.id); err != nil {
		// It was typed, so it may be a URL or have stray spaces.
		if v.id, err = handle.ParseName(v.id); err != nil {
			return badRequest("%v", err)
		}
	}
	return s.showHandle(v, nil, &problem{})
}

// showHandle shows the form that was typed, if any, in place of its value.
func (s *Site) showHandle(v *visit, typed url.Values, outcome *problem) error {
	values, err := s.readHandle(v)
	view := handleView{Name: v.id, Absent: errors.Is(err, handle.ErrNotFound), Writable: !v.anonymous() && s.service.ReadOnly() == ""}
	if err != nil && (!view.Absent || !view.Writable) {
		return err
	}
	free := uint32(1)
	for _, value := range values {
		if value.Index == free {
			free++
		}
		shown := newValueView(value)
		if typed.Get("action") == "modify" && typed.Get("index") == shown.Index {
			shown.retype(typed)
		}
		view.Values = append(view.Values, shown)
	}
	view.New = newValueView(handle.NewValue(free, handle.TypeURL, nil))
	view.New.Exists = false
	if action := typed.Get("action"); action == "add" || action == "create" {
		view.New.retype(typed)
	}
	if object, _ := s.repo.Lookup(v.ctx, v.id); object != nil {
		view.Object = s.pageLink(v, object.ID)
	}
	return render(s, v, page[handleView]{template: "handle", Title: v.id, Section: "handles", Body: view}.failed(outcome))
}

func (s *Site) saveHandle(v *visit) error {
	if v.anonymous() {
		return errSignInFirst
	}
	form, err := v.readForm()
	if err != nil {
		return err
	}
	if err := s.changeHandle(v, form); err != nil {
		if isRefusal(err) && v.who.Index == 0 {
			err = refuse(s.explain(v, err).status, "%v; your identity has several keys and this sign-in does not say which was used, so it has the rights of none", err)
		}
		return s.showHandle(v, form, s.explain(v, err))
	}
	s.options.Log.Info().Stringer("caller", v.who).Str("handle", v.id).Str("action", form.Get("action")).Msg("handle changed in the console")
	if form.Get("action") == "delete" {
		return v.redirect(withParam(consolePath+"handles", "done", "saved"))
	}
	return v.redirect(withParam(consoleLink("handle", v.id), "done", "saved"))
}

func (s *Site) changeHandle(v *visit, form url.Values) error {
	handles, action := s.options.Handles, form.Get("action")
	if action == "delete" {
		return handles.Delete(v.ctx, v.who, v.id)
	}
	index, err := strconv.ParseUint(form.Get("index"), 10, 31)
	if err != nil {
		return badRequest("the index must be a whole number")
	}
	if action == "remove" {
		return handles.Remove(v.ctx, v.who, v.id, []uint32{uint32(index)})
	}
	value, err := parseValue(uint32(index), form)
	if err != nil {
		return err
	}
	switch action {
	case "add":
		_, err = handles.Add(v.ctx, v.who, v.id, []handle.Value{value}, 0)
	case "create":
		owner := handle.NewValue(adminIndex, handle.TypeAdmin, handle.Admin{Ref: v.who, Rights: handle.AllRights}.Marshal())
		if value.Index == adminIndex {
			owner.Index++
		}
		_, _, err = handles.Create(v.ctx, v.who, v.id, []handle.Value{value, owner}, 0)
	case "modify":
		var old []handle.Value
		if old, err = s.readHandle(v); err != nil {
			return err
		}
		for _, old := range handle.Select(old, []uint32{value.Index}, nil) {
			keepUntouched(&value, old, form)
		}
		err = handles.Modify(v.ctx, v.who, v.id, []handle.Value{value})
	default:
		err = badRequest("the form names no action")
	}
	return err
}
