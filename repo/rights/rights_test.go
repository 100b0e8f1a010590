package rights_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo/rights"
)

const sample = `# Rules for the café
reject:*                20.500.1/guest     *
accept:1037/5,1037/50   *                  *   # anyone reads
accept:1037/6           20.500.1/staff-*   "elementid=draft *,100%25&append=0"
Accept: changes         editors
accept:1037/7           "a/b c",a/\*,a/x\,y  *
`

const lists = `changes
1037/49
# Removal too.
1037/51

editors
20.500.1/ed,20.500.1/chief-*
guests

guests
editors
x/guest
`

type params map[string]string

func (p params) Lookup(key string) (string, bool) {
	value, found := p[key]
	return value, found
}

func must(t interface{ Fatal(...any) }, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func ask(operation, callers string, p params) *rights.Request {
	return &rights.Request{Operation: operation, Identities: strings.Split(handle.Fold(callers), "+"), Params: p}
}

// savedAs returns a text as various editors would save it.
func savedAs(t testing.TB, text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	forms := map[string]string{
		"plain": text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "BOM": "\uFEFF" + crlf,
		"Latin-1 comment": strings.ReplaceAll(text, "é", "\xe9"), "no last line break": strings.TrimSpace(text),
	}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoded, err := unicode.UTF16(order, mark).NewEncoder().String(crlf)
			must(t, err)
			forms[fmt.Sprint("UTF-16 ", order, mark)] = encoded
		}
	}
	return forms
}

func TestDecide(t *testing.T) {
	for form, text := range savedAs(t, sample) {
		rules, err := rights.Parse([]byte(text), handle.CaseInsensitive)
		must(t, err)
		named, err := rights.ParseLists([]byte(savedAs(t, lists)[form]), handle.CaseInsensitive)
		must(t, err)
		for _, c := range []struct {
			operation, callers string
			params             params
			want               rights.Verdict
		}{
			{"1037/5", "1037/anon", nil, rights.Accept},
			{"1037/50", "20.500.1/GUEST", nil, rights.Reject},
			{"1037/5", "a/a+20.500.1/guest", nil, rights.Reject},
			{"1037/54", "a/a", nil, rights.NoMatch},
			{"1037/6", "20.500.1/staff-", params{"elementid": "draft 1", "append": "0"}, rights.Accept},
			{"1037/6", "a/a+20.500.1/staff-2", params{"elementid": "100%", "append": "0"}, rights.Accept},
			{"1037/6", "20.500.1/staff-2", params{"elementid": "Draft 1", "append": "0"}, rights.NoMatch},
			{"1037/6", "20.500.1/staff-2", params{"elementid": "draft 1"}, rights.NoMatch},
			{"1037/51", "20.500.1/chief-1", nil, rights.Accept},
			{"1037/49", "x/guest", nil, rights.Accept},
			{"1037/49", "x/other", nil, rights.NoMatch},
			{"1037/7", "a/b c", nil, rights.Accept},
			{"1037/7", "a/*", nil, rights.Accept},
			{"1037/7", "a/x,y", nil, rights.Accept},
			{"1037/7", "a/x", nil, rights.NoMatch},
		} {
			request := ask(c.operation, c.callers, c.params)
			request.Lists = *named
			if got := rules.Decide(request, rights.AnyLine); got != c.want {
				t.Errorf("%s: %v: got %v", form, c, got)
			}
		}
	}
}

func TestCaseSensitiveIdentities(t *testing.T) {
	rules, err := rights.Parse([]byte("accept:1037/SEARCH AB/Alice,AB/X* *"), handle.CaseSensitive)
	must(t, err)
	for caller, want := range map[string]rights.Verdict{"ab/Alice": rights.Accept, "ab/alice": rights.NoMatch, "Ab/X1": rights.Accept, "ab/x1": rights.NoMatch} {
		if got := rules.Decide(&rights.Request{Operation: "1037/search", Identities: []string{handle.CaseSensitive.Key(caller)}}, rights.AnyLine); got != want {
			t.Errorf("%s: got %v", caller, got)
		}
	}
}

func TestErrorsNameTheLine(t *testing.T) {
	for _, c := range [][3]string{
		{rights.ObjectElement, "allow:* * *", `"accept:"`},
		{rights.ObjectElement, "accept:1037/5", "an operation and a caller"},
		{rights.ObjectElement, "accept:1037/5, 1037/6 *", "comma"},
		{rights.ObjectElement, "reject:* * elementid=read me", "quote"},
		{rights.ObjectElement, "reject:* a/b a/c", "NAME=VALUE"},
		{rights.ObjectElement, "reject:* * att.*=x", "wildcard"},
		{rights.ObjectElement, `reject:* "a/b`, "not closed"},
		{rights.ObjectElement, "reject:* “a/b”", "straight quotes"},
		{rights.ObjectElement, "reject:* a/b\u200B", "invisible"},
		{rights.ObjectElement, `reject:* a/b\`, "backslash"},
		{rights.DefaultElement, "reject:* a/caf\xe9", "UTF-8"},
		{rights.DefaultElement, "accept:* " + strings.Repeat("*a", 60_000), "limit of 50000"},
		{rights.DefaultElement, "accept:* * k=" + strings.Repeat("a,", 1000), "limit of 1000"},
		{rights.ListsElement, "staff: a/b", "alone"},
		{rights.ForwardingElement, "accept:* *", "destination"},
		{rights.ForwardingElement, "accept:* * * proxyid=caller", "not an option"},
	} {
		err := rights.Check(c[0], []byte("# one\r\n\r\n"+c[1]+"\r\n"))
		if err == nil || !strings.HasPrefix(err.Error(), "line 3: ") || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%.40q: %v", c[1], err)
		}
	}
	must(t, rights.Check("internal.other", []byte("anything")))
}

func TestListsCannotExplode(t *testing.T) {
	var text strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&text, "l%d\nl%d\n\n", i, i+1)
	}
	if err := rights.Check(rights.ListsElement, []byte(text.String())); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Fatal(err)
	}
}

func TestRoutes(t *testing.T) {
	routes, err := rights.ParseRoutes([]byte("reject:* * x/closed\naccept:* a/* x/* proxy_id=client\naccept:1037/11 a/b * certs=g/*"), handle.CaseInsensitive)
	must(t, err)
	if routes.Any(ask("1037/5", "b/b", nil)) || routes.Find(ask("1037/5", "a/b", nil), "x/closed", rights.AnyLine) != nil {
		t.Error("forwarded without a rule")
	}
	if route := routes.Find(ask("1037/11", "a/b", nil), "x/open", rights.AnyLine); route == nil || !route.Relay || route.PresentsAny() {
		t.Errorf("got %+v", route)
	}
	route := routes.Find(ask("1037/11", "a/b", nil), "x/open", rights.NamedOperation)
	if route == nil || route.Relay || !route.Presents("g/1", rights.Lists{}) || route.Presents("h/1", rights.Lists{}) {
		t.Errorf("got %+v", route)
	}
}

func TestEditsKeepTheRest(t *testing.T) {
	const before = "# note\r\nreject:1 * elementid=secret\r\naccept:1,2 a/b,a/c *\r\nreject:* * *\r\n"
	edit := rights.Edit{Caller: "A/B", Operations: []string{"2", "3"}}
	for want, change := range map[string]func([]byte) ([]byte, error){
		"accept:1,2\ta/c\t*\naccept:1\ta/b\t*\naccept:2,3\tA/B\t*\n": edit.Grant,
		"accept:1,2\ta/c\t*\naccept:1\ta/b\t*\n":                     edit.Revoke,
	} {
		got, err := change([]byte(before))
		must(t, err)
		if want = "# note\nreject:1 * elementid=secret\n" + want + "reject:* * *\n"; string(got) != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
}

// An edit for one caller does what it says, and changes nothing for any other caller or operation.
func TestEditProperties(t *testing.T) {
	callers, operations := []string{"a/1", "a/2", `b/"x" *,#\y`}, []string{"1", "2", "3"}
	rapid.Check(t, func(t *rapid.T) {
		pick := func(from ...string) string { return rapid.SampledFrom(from).Draw(t, "") }
		var text []byte
		for range rapid.IntRange(0, 5).Draw(t, "lines") {
			text = fmt.Appendf(text, "%s:%s %s *\n", pick("accept", "reject"), pick("1", "2,3", "1,2", "*", `""`), pick("a/1", "a/1,a/2", "a/*", "*", `b/\"x\"\ \*\,\#\\y`))
		}
		for range 3 {
			edit := rights.Edit{Caller: pick(callers...), Operations: strings.Split(pick("1", "1,2", "*"), ",")}
			change, granting := edit.Revoke, rapid.Bool().Draw(t, "granting")
			if granting {
				change = edit.Grant
			}
			edited, err := change(text)
			must(t, err)
			for _, caller := range callers {
				for _, operation := range operations {
					want := allows(t, text, operation, caller)
					if caller == edit.Caller && (slices.Contains(edit.Operations, operation) || edit.Operations[0] == "*") {
						want = granting
					}
					if allows(t, edited, operation, caller) != want {
						t.Fatalf("%s for %s should be %v; before:\n%safter:\n%s", operation, caller, want, text, edited)
					}
				}
			}
			text = edited
		}
		private, err := rights.Edit{Caller: rights.Everyone, Operations: []string{"1"}}.Revoke(text)
		must(t, err)
		if allows(t, private, "1", "1037/anon") {
			t.Fatalf("still public:\n%s", private)
		}
	})
}

func allows(t *rapid.T, text []byte, operation, caller string) bool {
	rules, err := rights.Parse(text, handle.CaseInsensitive)
	must(t, err)
	return rules.Decide(ask(operation, caller, nil), rights.AnyLine) == rights.Accept
}

func FuzzRules(f *testing.F) {
	for _, text := range []string{sample, lists, "accept:* * * proxy_id=x&certs=a/*", savedAs(f, sample)["UTF-16 true 0"], `accept:"" "#a",a/b "k=\" “"`} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		request := ask("1037/5", "a/b", params{"elementid": "e"})
		if named, err := rights.ParseLists(data, handle.CaseSensitive); err == nil {
			request.Lists = *named
		}
		if routes, err := rights.ParseRoutes(data, handle.CaseInsensitive); err == nil && routes.Find(request, "x/y", rights.AnyLine) != nil && !routes.Any(request) {
			t.Fatal("Find and Any disagree")
		}
		words := rights.Vocabulary{Lists: request.Lists, Prefix: "a", Operations: someOperations, Exists: func(string) bool { return false }}
		for _, name := range []string{rights.ObjectElement, rights.ListsElement, rights.ForwardingElement} {
			if _, err := words.Review(name, data); (err == nil) != (rights.Check(name, data) == nil) {
				t.Fatal("Review and Check disagree")
			}
		}
		if rights.Check(rights.ObjectElement, data) != nil {
			return
		}
		revoked, err := rights.Edit{Caller: "a/b", Operations: []string{"1037/5"}, Lists: request.Lists}.Revoke(data)
		must(t, err)
		rules, err := rights.Parse(revoked, handle.CaseInsensitive)
		must(t, err)
		if rules.Decide(request, rights.AnyLine) == rights.Accept {
			t.Fatalf("still allowed:\n%s", revoked)
		}
		granted, err := rights.Edit{Caller: "a/b", Operations: []string{"1037/5"}, Lists: request.Lists}.Grant(revoked)
		must(t, err)
		rules, err = rights.Parse(granted, handle.CaseInsensitive)
		must(t, err)
		if request.Params = nil; rules.Decide(request, rights.AnyLine) != rights.Accept {
			t.Fatalf("not allowed:\n%s", granted)
		}
	})
}
