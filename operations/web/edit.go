package web

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

func (s *Site) depositPage(v *visit) error {
	if err := s.require(v, s.onRepository(dop.OpCreateObject)); err != nil {
		return err
	}
	type view struct {
		Prefix string
		Usage  operations.Usage
	}
	body := view{Prefix: s.prefix}
	if !v.anonymous() {
		var err error
		if body.Usage, err = s.service.Usage(v.ctx, v.caller, v.caller.ID); err != nil {
			return err
		}
	}
	return render(s, v, page[view]{template: "deposit", Title: "Deposit", Section: "deposit", Body: body})
}

func (s *Site) deposit(v *visit) error {
	change, hasFiles, err := s.readChange(v, true)
	if err != nil {
		return err
	}
	if !hasFiles && len(change.Attributes) == 0 {
		return badRequest("there is nothing to deposit; choose a file, or at least give a title")
	}
	if change.ID, err = s.typedID(v, change.ID); err != nil {
		return err
	}
	for name, value := range change.Attributes {
		change.Attributes[name] = asTyped.Replace(value)
	}
	if change.Public == nil { // a box without a tick is not sent
		change.Public = new(false)
	}
	defer unzipIfAsked(&change)()
	object, err := s.service.Change(v.ctx, v.caller, change)
	if err != nil {
		return err
	}
	return v.redirect(withParam(s.pageLink(v, object.ID), "done", "deposited"))
}

// editRights says which parts of the edit page are of use to the visitor.
type editRights struct{ MayDescribe, MayAdd, MayShare, MayDelete bool }

func (r editRights) any() bool { return r != editRights{} }

func (s *Site) rightsTo(access *operations.Access) editRights {
	if s.service.ReadOnly() != "" {
		return editRights{}
	}
	return editRights{
		MayDescribe: access.Allows(dop.OpSetAttributes, nil), MayAdd: access.Allows(dop.OpPutElement, nil), MayShare: access.Manages(),
		MayDelete: access.Allows(dop.OpDeleteObject, nil) && !s.repo.Case().Equal(access.Object.ID, s.service.ID()),
	}
}

type editView struct {
	ID, Title, Page string
	Openness        openness
	Attributes      []attributeRow
	Files           filesView
	Versioned       bool
	editRights
}

// attributeRow is an attribute in the form. Only rows that the visitor changed
// are saved, so that a form neither garbles the others nor undoes a colleague's edit.
type attributeRow struct {
	Key         string // the name of an existing attribute, escaped so that a browser returns it unchanged
	Was         string // a digest of its value as the form first showed it
	Name, Value string
	Remove      bool
}

// asTyped evens out what a text area does to its text.
var asTyped = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\x00", "\ufffd")

func typedDigest(value string) string { return digest(asTyped.Replace(value))[:16] }

func (s *Site) editPage(v *visit) error { return s.showEdit(v, nil, &problem{}) }

// showEdit shows the rows that were typed, if any, in place of the stored attributes.
func (s *Site) showEdit(v *visit, typed []attributeRow, outcome *problem) error {
	var files filesView
	found, err := s.describe(v, "", func(d *described) (err error) {
		files, err = listFiles(v, d, consoleLink("edit", d.object.ID))
		return err
	})
	if err != nil {
		return s.showUnavailable(v, err)
	}
	access, object := found.access, found.object
	view := editView{ID: object.ID, Page: s.pageLink(v, object.ID), Attributes: typed, Files: files, editRights: s.rightsTo(access)}
	view.Versioned = s.repo.KeepsVersions()
	if !view.any() {
		if err := s.require(v, dop.Request{Object: v.id, Operation: dop.OpSetAttributes}); err != nil {
			return err
		}
	}
	if view.Openness, err = s.openness(v, object); err != nil {
		return err
	}
	if view.Title, err = s.title(v, access); err != nil {
		return err
	}
	for i, row := range view.Files.Rows {
		if access.Allows(dop.OpDeleteElement, dop.NewPairs("elementid", row.Name)) {
			view.Files.Rows[i].Remove = withParam(consoleLink("remove", object.ID), "element", row.Name)
		}
	}
	if typed == nil {
		for _, a := range attributeViews(object.Attributes.Values()) {
			view.Attributes = append(view.Attributes, attributeRow{Key: url.QueryEscape(a.Name), Was: typedDigest(a.Value), Name: a.Name, Value: a.Value})
		}
		view.Attributes = append(view.Attributes, attributeRow{})
	}
	return render(s, v, page[editView]{template: "edit", Title: "Edit " + view.Title, Body: view}.failed(outcome))
}

func (v *visit) backToEdit(done string) error {
	return v.redirect(withParam(consoleLink("edit", v.id), "done", done))
}

func (s *Site) saveAttributes(v *visit) error {
	form, err := v.readForm()
	if err != nil {
		return err
	}
	rows, err := attributeRows(form)
	if err != nil {
		return err
	}
	set, removed, err := attributeChanges(rows)
	if err == nil {
		err = s.change(v, operations.Change{Deposit: operations.Deposit{Attributes: set}, Unset: removed})
	}
	if err != nil {
		return s.showEdit(v, rows, s.explain(v, err))
	}
	return v.backToEdit("saved")
}

func attributeRows(form url.Values) ([]attributeRow, error) {
	keys := form["key"]
	if len(form["name"]) != len(keys) || len(form["was"]) != len(keys) || len(form["value"]) != len(keys) {
		return nil, badRequest("the form is incomplete")
	}
	rows := make([]attributeRow, len(keys))
	for i, key := range keys {
		row := attributeRow{Key: key, Was: form["was"][i], Name: strings.TrimSpace(form["name"][i]), Value: asTyped.Replace(form["value"][i])}
		if key != "" {
			var err error
			if row.Name, err = url.QueryUnescape(key); err != nil {
				return nil, unreadable("form", err)
			}
			row.Remove = slices.Contains(form["remove"], key)
		}
		rows[i] = row
	}
	return rows, nil
}

func attributeChanges(rows []attributeRow) (set map[string]string, removed []string, err error) {
	set, seen := map[string]string{}, map[string]bool{}
	for _, row := range rows {
		switch {
		case row.Name == "" && strings.TrimSpace(row.Value) == "":
			continue
		case row.Name == "":
			return nil, nil, badRequest("a new attribute needs a name")
		case seen[row.Name]:
			return nil, nil, badRequest("two attributes are named %q", row.Name)
		case row.Remove:
			removed = append(removed, row.Name)
		case row.Key == "" || row.Was != typedDigest(row.Value):
			set[row.Name] = row.Value
		}
		seen[row.Name] = true
	}
	return set, removed, nil
}

func (s *Site) saveAccess(v *visit) error {
	form, err := v.readForm()
	if err != nil {
		return err
	}
	public, err := parseFlag("public", form.Get("public"))
	if err != nil {
		return err
	}
	if err := s.change(v, operations.Change{Public: &public}); err != nil {
		return err
	}
	if public {
		return v.backToEdit("public")
	}
	return v.backToEdit("private")
}

func (s *Site) addFiles(v *visit) error {
	if err := s.checkRoom(v, false); err != nil {
		return err
	}
	form, err := v.readFileForm()
	if err != nil {
		return err
	}
	if form.ahead == nil {
		return badRequest("choose at least one file to add")
	}
	err = s.change(v, operations.Change{Deposit: operations.Deposit{Files: s.filesOf(v, form, nil, false)}, Keep: form.fields["replace"] == ""})
	if errors.Is(err, repo.ErrChanged) {
		return refuse(http.StatusConflict, "nothing was added: %s; tick the box to replace it", s.explain(v, err).Message)
	} else if err != nil {
		return err
	}
	return v.backToEdit("added")
}

func (s *Site) removeFile(v *visit) error {
	if err := s.service.DeleteElement(v.ctx, v.caller, v.id, v.query.Get("element"), nil); err != nil {
		return err
	}
	return v.backToEdit("removed")
}

func (s *Site) deleteObject(v *visit) error {
	if err := s.service.Delete(v.ctx, v.caller, v.id); err != nil {
		return err
	}
	return v.redirect(s.pageLink(v, v.id))
}
