package local_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/internal/memstore"
)

func expand(t *testing.T, namespace, name string) string {
	store := memstore.New(handle.CaseInsensitive, "1")
	store.Set("0.NA/1", ht.Text(2, handle.TypeNamespace, namespace))
	store.Set("1/t", ht.Text(1, "URL", "https://example.org/t"), ht.Text(2, "EMAIL", "a@b"), ht.With(ht.Text(3, "URL", "hidden"), "1100"))
	values, err := local.Lookup(t.Context(), store, name)
	if err != nil {
		return err.Error()
	}
	var got []string
	for _, v := range values {
		got = append(got, fmt.Sprintf("%d %s %s", v.Index, v.Type, v.Data))
	}
	return strings.Join(got, ", ")
}

func template(delimiter, body string) string {
	return `<namespace><template delimiter="` + delimiter + `">` + body + `</template></namespace>`
}

var (
	fragment = template("@", `<foreach><if value="type" test="equals" expression="URL"><value data="${data}#${extension}"/></if></foreach>`)
	pages    = template("@", `<if value="extension" test="matches" expression="p(\d+)" parameter="x"><def parameter="n" value="${x[1]}">`+
		`<value type="PAGE">${n}</value><value type="OF" data="${base}"/></def></if><else><notfound/></else>`)
)

func TestTemplates(t *testing.T) {
	for _, c := range []struct{ namespace, name, want string }{
		{fragment, "1/t@part", "1 URL https://example.org/t#part"},
		{fragment, "1/t@${data}", "1 URL https://example.org/t#${data}"},
		{fragment, "1/missing@part", "handle not found"},
		{fragment, "1/plain", "handle not found"},
		{pages, "1/t@p12", "1 PAGE 12, 2 OF 1/t"},
		{pages, "1/t@p12x", "handle not found"},
		{template("/", `<value type="URL" data="https://example.org/${extension}"/>`), "1/any/thing", "1 URL https://example.org/any/thing"},
		{template("@", strings.Repeat("<foreach>", 60)+strings.Repeat("</foreach>", 60)), "1/t@x", "which is the limit"},
		{template("@", strings.Repeat(`<def parameter="base" value="${base}${base}"/>`, 60)), "1/t@x", "which is the limit"},
		{"<namespace>", "1/t@x", "handle not found"},
	} {
		if got := expand(t, c.namespace, c.name); !strings.HasSuffix(got, c.want) {
			t.Errorf("%s with %.80s: got %q, want %q", c.name, c.namespace, got, c.want)
		}
	}
}

func FuzzTemplate(f *testing.F) {
	f.Add(fragment, "part")
	f.Add(pages, "p1")
	f.Fuzz(func(t *testing.T, namespace, extension string) {
		if got := expand(t, namespace, "1/t@"+extension); strings.Contains(got, "hidden") && !strings.Contains(namespace+extension, "hid") {
			t.Errorf("a private value shows in %q", got)
		}
	})
}
