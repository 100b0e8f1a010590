package rights_test

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo/rights"
)

var someOperations = []string{"1037/5", "1037/50", "1037/49"}

func TestRulesForOneCallerSayTheSame(t *testing.T) {
	named, err := rights.ParseLists([]byte(lists), handle.CaseInsensitive)
	must(t, err)
	rapid.Check(t, func(t *rapid.T) {
		pick := func(from ...string) string {
			return strings.Join(rapid.SliceOfN(rapid.SampledFrom(from), 1, 2).Draw(t, ""), ",")
		}
		var text []byte
		for range rapid.IntRange(0, 12).Draw(t, "lines") {
			text = fmt.Appendf(text, "%s:%s %s %s\n", rapid.SampledFrom([]string{"accept", "reject"}).Draw(t, ""),
				pick("1037/5", "1037/5*", "1037/49", "changes", "*", "***", "other"), pick("x/guest", "x/*", "a/b", "editors", "*", "a/c"),
				rapid.SampledFrom([]string{"*", "*", "elementid=e", "elementid=*", "dorepo.by=certificate"}).Draw(t, ""))
		}
		whole, err := rights.Parse(text, handle.CaseInsensitive)
		must(t, err)
		narrowed, _ := whole.For([]string{"x/guest", "a/b"}, *named, someOperations)
		for _, callers := range []string{"x/guest+a/b", "x/guest"} {
			for _, operation := range someOperations {
				for _, p := range []params{nil, {"elementid": "e"}, {"elementid": "f"}} {
					q := ask(operation, callers, p)
					q.Lists = *named
					says := func(r *rights.Rules) (all string) {
						for need := range rights.NamedElementOrOwner + 1 {
							all += fmt.Sprint(r.Decide(q, need), r.DecideByName(q, need))
						}
						return fmt.Sprint(all, r.Conditional(q), r.AcceptsSome(q), r.Knows(q), r.BarsCertificates(q))
					}
					if says(narrowed) != says(whole) {
						t.Fatalf("%v: %s, not %s, by\n%s", q, says(narrowed), says(whole), text)
					}
				}
			}
		}
	})
}

func TestRulesForOneCallerAreFew(t *testing.T) {
	for _, line := range []string{"accept:1037/5 a/%d", "reject:1037/5,x%d *", "accept:* a/b,a/%d", "accept:1037/5*%d a/*"} {
		var text []byte
		for i := range 12_000 {
			text = fmt.Appendf(text, line+"\n", i)
		}
		whole, err := rights.Parse(text, handle.CaseInsensitive)
		must(t, err)
		if _, size := whole.For([]string{"a/b"}, rights.Lists{}, someOperations); size > 1000 {
			t.Errorf("%s: %d bytes", line, size)
		}
	}
}
