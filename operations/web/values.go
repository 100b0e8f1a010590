package web

import (
	"bytes"
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/batch"
)

// valueFormats are those of the Handle JSON API. The first three hold text, and the others JSON.
var valueFormats = []string{"string", "base64", "hex", "admin", "vlist", "site", "key"}

var permissionLabels = []struct {
	bit   handle.Permissions
	label string
}{
	{handle.PublicRead, "Anyone reads"}, {handle.AdminRead, "Administrators read"},
	{handle.AdminWrite, "Administrators write"}, {handle.PublicWrite, "Anyone writes"},
}

// valueView is a handle value as a form shows it.
type valueView struct {
	Index, Type, Format, Data, TTL, Summary string
	Permissions                             []permissionView
	Exists, Secret, Private, Open           bool
}

type permissionView struct {
	Label string
	Set   bool
}

// valueJSON is a value as the Handle JSON API spells it, which saves a second reader and writer of each format.
type valueJSON struct {
	Index uint32 `json:"index"`
	Type  string `json:"type"`
	Data  struct {
		Format string          `json:"format"`
		Value  json.RawMessage `json:"value"`
	} `json:"data"`
	TTL json.RawMessage `json:"ttl"`
}

func newValueView(value handle.Value) valueView {
	var spelled valueJSON
	encoded, _ := json.Marshal(value) // a value always has a JSON form
	_ = json.Unmarshal(encoded, &spelled)
	view := valueView{
		Index: strconv.Itoa(int(value.Index)), Type: value.Type, Format: spelled.Data.Format, TTL: strings.Trim(string(spelled.TTL), `"`),
		Exists: true, Secret: value.Is(handle.TypeSecretKey), Private: value.Permissions&handle.PublicRead == 0,
	}
	if json.Unmarshal(spelled.Data.Value, &view.Data) != nil {
		var indented bytes.Buffer
		_ = json.Indent(&indented, spelled.Data.Value, "", "  ")
		view.Data = indented.String()
	}
	view.Summary = summarize(value)
	if view.Secret {
		view.Format, view.Data = "string", ""
	}
	for _, p := range permissionLabels {
		view.Permissions = append(view.Permissions, permissionView{p.label, value.Permissions&p.bit != 0})
	}
	return view
}

func summarize(value handle.Value) string {
	if value.Is(handle.TypeSecretKey) {
		return "A secret, not shown"
	}
	if admin, err := handle.UnmarshalAdmin(value.Data); value.Is(handle.TypeAdmin) && err == nil && admin.Rights == handle.AllRights {
		return admin.Ref.String() + " has all rights"
	}
	return shorten(batch.Describe(value), 300)
}

// retype puts back what was typed into a form that was refused.
func (view *valueView) retype(form url.Values) {
	view.Open = true
	view.Index, view.Type, view.Format, view.TTL = form.Get("index"), form.Get("type"), form.Get("format"), form.Get("ttl")
	if !strings.EqualFold(view.Type, handle.TypeSecretKey) {
		view.Data = form.Get("data")
	}
	for i, p := range view.Permissions {
		view.Permissions[i].Set = slices.Contains(form["permission"], p.Label)
	}
}

func parseValue(index uint32, form url.Values) (value handle.Value, err error) {
	spelled := valueJSON{Index: index, Type: strings.TrimSpace(form.Get("type"))}
	spelled.Data.Format = form.Get("format")
	data := asTyped.Replace(form.Get("data"))
	if spelled.Data.Format != "string" || strings.EqualFold(spelled.Type, handle.TypeURL) {
		data = strings.TrimSpace(data)
	}
	if spelled.Data.Value = []byte(data); slices.Contains(valueFormats[:3], spelled.Data.Format) {
		spelled.Data.Value, _ = json.Marshal(data) // text always has a JSON form
	} else if !json.Valid(spelled.Data.Value) {
		return value, badRequest("data in the format %s is written as JSON", spelled.Data.Format)
	}
	spelled.TTL, _ = json.Marshal(strings.TrimSpace(form.Get("ttl")))
	encoded, err := json.Marshal(spelled)
	if err == nil {
		err = json.Unmarshal(encoded, &value)
	}
	if err != nil {
		return value, badRequest("%v", err)
	}
	value.Permissions = 0
	for _, p := range permissionLabels {
		if slices.Contains(form["permission"], p.label) {
			value.Permissions |= p.bit
		}
	}
	if value.Is(handle.TypeSecretKey) && (len(value.Data) == 0 || value.Permissions&(handle.PublicRead|handle.PublicWrite) != 0) {
		return value, badRequest(`a secret must not be empty, nor have a permission for "anyone"`)
	}
	return value, nil
}

// keepUntouched keeps what the form does not show, and data that only the browser has changed.
func keepUntouched(value *handle.Value, old handle.Value, form url.Values) {
	value.References = old.References
	if shown := newValueView(old); !shown.Secret && shown.Format == form.Get("format") && asTyped.Replace(shown.Data) == asTyped.Replace(form.Get("data")) {
		value.Data = old.Data
	}
}
