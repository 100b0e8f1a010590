package local_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/internal/memstore"
	"github.com/dorepo/dorepo/handle/wire"
)

func storeWith(names handle.Case, namespace string) *memstore.Store {
	store := memstore.New(names, "1", "1.2")
	store.Set("0.NA/1", ht.Text(2, handle.TypeNamespace, namespace))
	store.Set("1/t", ht.Text(1, "URL", "http://x/a"), ht.Text(2, "EMAIL", "e@x"), ht.With(ht.Text(3, "URL", "hidden"), "1100"))
	return store
}

func expand(t *testing.T, store handle.Store, name string) string {
	values, err := local.Lookup(t.Context(), store, name)
	switch {
	case wire.CodeOf(err) == wire.CodeNotFound:
		return "NOTFOUND"
	case err != nil:
		return err.Error()
	case len(values) == 0:
		return "NOVALUES"
	}
	var got []string
	for _, v := range values {
		got = append(got, fmt.Sprintf("%d:%s=%s", v.Index, v.Type, strings.ReplaceAll(string(v.Data), "\n", "⏎")))
	}
	return strings.Join(got, " ")
}

func template(delimiter, body string) string {
	return `<namespace><template delimiter="` + delimiter + `">` + body + `</template></namespace>`
}

func matching(expression string) string {
	return template("@", `<if test="matches" expression="`+expression+`"><value type="T" data="$0"/></if>`)
}

var fragment = template("@", `<foreach><if value="type" test="equals" expression="URL"><value data="${data}#${extension}"/></if></foreach>`)

// Each line has a name, an extension, a namespace, and what Handle.Net 9.3.1's
// NamespaceInfo.templateConstruct makes of them for the public values of 1/t.
func TestTemplatesMatchHandleNet(t *testing.T) {
	cases, err := os.ReadFile("testdata/templates.tsv")
	ht.Check(t, err)
	for line := range strings.Lines(string(cases)) {
		c := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		store := storeWith(handle.CaseInsensitive, c[2])
		ht.Check(t, local.CheckTemplates(t.Context(), store, nil, []handle.Value{ht.Text(2, handle.TypeNamespace, c[2])}))
		if got := expand(t, store, "1/t@"+c[1]); got != c[3] {
			t.Errorf("%s: got %q, want %q", c[0], got, c[3])
		}
	}
}

func TestTemplates(t *testing.T) {
	for _, c := range []struct{ namespace, name, want string }{
		{fragment, "1/missing@part", "NOVALUES"},
		{fragment, "1/plain", "NOTFOUND"},
		{`<?xml version="1.0" encoding="ISO-8859-1"?>` + fragment, "1/t@a@b", "1:URL=http://x/a#a@b"},
		{"\xff\xfe" + strings.Join(strings.Split(fragment, ""), "\x00") + "\x00", "1/t@utf16", "1:URL=http://x/a#utf16"},
		{template("/", `<value type="URL" data="u/${extension}"/>`), "1/any/thing", "1:URL=u/any/thing"},
		{template("1", `<value type="URL" data="${base} $0"/>`), "1/t12", "1:URL=1/t 2"},
		{template("@", `<def parameter="n" value="p$0"><value type="PAGE">${n}</value></def>`), "1/t@7", "1:PAGE=p7"},
		{template("@", `<value type="X"><a href="$0"/></value>`), `1/t@"/><b`, `1:X=<a href="&quot;/&gt;&lt;b"/>⏎`},
		{template("@", strings.Repeat(`<def parameter="base"><value type="T" data="${base}${base}"/></def>`, 60)), "1/t@x", "which is the limit"},
		{matching(strings.Repeat("(a?){1000}", 100)), "1/t@x", "which is the limit"},
		{matching("(.)\\1"), "1/t@xx", "back-reference, or has another meaning"},
		{"<namespace>", "1/t@x", "NOTFOUND"},
	} {
		if got := expand(t, storeWith(handle.CaseInsensitive, c.namespace), c.name); !strings.HasSuffix(got, c.want) {
			t.Errorf("%s with %.80s: got %q, want %q", c.name, c.namespace, got, c.want)
		}
	}
	if got := expand(t, storeWith(handle.CaseSensitive, matching("p7")), "1/t@P7"); got != "NOVALUES" {
		t.Errorf("a case-sensitive server gives %s", got)
	}
}

func TestABaseHasItsOwnTemplate(t *testing.T) {
	store := storeWith(handle.CaseInsensitive, fragment)
	own := `<template><foreach><if value="type" expression="BIN"><value type="OWN" data="${data} $0"/></if></foreach></template>`
	store.Set("1.2/shared", ht.Text(1, "T", own), ht.With(ht.Text(2, "T", own), "1100"), ht.Text(3, "T", `<template ref="3:1.2/shared"/>`))
	refer := func(ref string) handle.Value {
		return ht.Text(5, handle.TypeNamespace, `<namespace><template ref="`+ref+`"/></namespace>`)
	}
	const byBase, byPrefix = "2:OWN=00AB p", "1:URL=u#p"
	for _, c := range []struct {
		namespace handle.Value
		want      string
	}{
		{ht.Text(5, handle.TypeNamespace, "<namespace>"+own+"</namespace>"), byBase},
		{ht.With(ht.Text(5, handle.TypeNamespace, "<namespace>"+own+"</namespace>"), "1100"), byPrefix},
		{ht.Text(5, handle.TypeNamespace, "<namespace><contact>a@b</contact></namespace>"), byPrefix},
		{refer("1:1.2/shared"), byBase},
		{refer("2:1.2/shared"), "NOTFOUND"},
		{refer("3:1.2/shared"), "NOTFOUND"},
		{refer("1:1.2/missing"), "NOTFOUND"},
	} {
		store.Set("1/b", ht.Text(1, "URL", "u"), ht.Text(2, "BIN", "\x00\xab"), c.namespace)
		if got := expand(t, store, "1/b@p"); got != c.want {
			t.Errorf("%s: got %q, want %q", c.namespace.Data, got, c.want)
		}
	}
}

func TestWhatCannotMatchIsRefusedWhenStored(t *testing.T) {
	s := ht.Start(t, "1")
	for namespace, cause := range map[string]string{
		matching(`a(?!b).`): "looks ahead", matching(`(?!b).|c`): "looks ahead", matching(`.(?&lt;=a)`): "looks behind",
		matching(`(a)\12`): "back-reference", matching(`[a-z&amp;&amp;[^b]]`): "intersection", matching(`[[:alpha:]]`): "holds another",
		matching(`a*+`): "*+", matching(`(?>a)`): "(?>", matching(`(?U)\w+`): "flag U", matching(`a)(b`): "closes nothing",
		matching(`(?<n>a)`): "not XML", "<namespace><template></namespace>": "does not close",
		`<template ref="1:2/elsewhere"/>`: "not homed here",
	} {
		_, _, err := s.Create(t.Context(), s.Admin.ID, "1/b", []handle.Value{ht.Text(4, handle.TypeNamespace, namespace)}, 0)
		if wire.CodeOf(err) != wire.CodeInvalidValue || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gives %v, which should mention %q", namespace, err, cause)
		}
	}
	// One that came by a mirror or a backup does not lock its handle.
	s.Store.Set("1/old", ht.Text(4, handle.TypeNamespace, matching("a*+")))
	_, err := s.Add(t.Context(), s.Admin.ID, "1/old", []handle.Value{ht.Text(1, "HTML", "<template><br></template>")}, 0)
	ht.Check(t, err)
}

func FuzzTemplate(f *testing.F) {
	f.Add(fragment, "part")
	f.Add(matching(`(?!q)[\p{Alpha}]\Q.\E(\d)`), "p.1")
	f.Fuzz(func(t *testing.T, namespace, extension string) {
		got := expand(t, storeWith(handle.CaseInsensitive, namespace), "1/t@"+extension)
		if strings.Contains(got, "hidden") && !strings.Contains(namespace+extension, "hid") {
			t.Errorf("a private value shows in %q", got)
		}
	})
}
