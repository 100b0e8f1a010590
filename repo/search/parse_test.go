package search

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

var testNames = naming{repository: "1/repository"}

// show writes a tree in a form that tests can spell out.
func show(n *node) string {
	if n == nil {
		return "nothing"
	}
	star := map[bool]string{true: "*"}
	switch t := n.test.(type) {
	case everything:
		return "all"
	case present:
		return string(t) + ":any"
	case identifier:
		return "id=" + t.key + star[t.prefix]
	case *phrase:
		return strings.TrimPrefix(t.name+":", ":") + strings.Join(t.readings[0], "_") + star[t.prefix]
	case *span:
		ends := map[bool]string{false: "=", true: ""}
		return fmt.Sprintf("%s<%s%s<%s%s", t.low.text, ends[t.low.exclusive], t.name, ends[t.high.exclusive], t.high.text)
	}
	var parts []string
	for i, list := range [][]*node{n.must, n.should, n.mustNot} {
		for _, part := range list {
			parts = append(parts, []string{"+", "", "-"}[i]+show(part))
		}
	}
	return "(" + strings.Join(parts, " ") + ")"
}

var parsed = map[string]string{
	`a b`:                          `(a b)`,
	`a AND b OR c && d`:            `((+a +b) (+c +d))`,
	`a AND b c`:                    `(+(+a +b) c)`,
	`+a b -c !d NOT e`:             `(+a b -c -d -e)`,
	`a OR b NOT c`:                 `(a b -c)`,
	`a OR NOT b`:                   `(a (-b))`,
	`a AND NOT(b||c)`:              `(+a -b_c)`,
	`a and ANDROID`:                `(a and android)`,
	`War - and & peace?`:           `(war and peace)`,
	`"Über  Öl"^2 “x y” e-mai*`:    `(uber_ol x_y e_mai*)`,
	`Title:(a "b c") objatt_x: d`:  `((objatt_title:a objatt_title:b_c) objatt_x:d)`,
	`elatt_a%5Fb\ c_type:text/xml`: `elatt_a_b c_type:text_xml`,
	`dc\:title:a:b`:                `objatt_dc:title:a_b`,
	`https://x.example/a?b=~c`:     `https_x_example_a_b_c`,
	`id:"1/A b" hdl:1/c*`:          `(id=1/a b id=1/c*)`,
	`*:* * x:* y:[* TO *]`:         `(all all objatt_x:any objatt_y:any)`,
	`repoid:1/REPOSITORY`:          `all`,
	`n:[-1 TO "a b"} n:{1 TO *]`:   `(-1<=objatt_n<a b 1<objatt_n<=)`,
	`objcreated:2030-01`:           `20300100000000000<=objcreated<=20300199999999999`,
	`objmodified:{2030 TO 2032}`:   `20309999999999999<objmodified<20320000000000000`,
	"東京\u00a0&":                    `東_京`,
	`& ""`:                         `nothing`,
}

func TestParse(t *testing.T) {
	for query, want := range parsed {
		if tree, err := parse(query, testNames); err != nil || show(tree) != want {
			t.Errorf("%s gives %s, %v; want %s", query, show(tree), err, want)
		}
	}
}

var refused = []struct {
	query    string
	position int
	problem  string
}{
	{" ", 1, "empty"}, {"é (a", 3, "never closed"}, {`é "a`, 3, "never closed"}, {"a)", 2, "closes nothing"},
	{"a AND", 6, "ends"}, {"a OR", 5, "ends"}, {"OR a", 1, "before OR"}, {"()", 2, "before )"}, {"title:", 7, "ends"},
	{"*a", 1, "only at the end"}, {"te?t", 3, "not supported"}, {"a~", 2, "not supported"}, {`"a b"~2`, 6, "not supported"},
	{`a\`, 2, "nothing follows"}, {"[a TO b]", 1, "needs a field"}, {"n:[a b]", 6, "TO"}, {"n:[a TO b", 10, "close"},
	{"n:[a TO ]", 9, "missing"}, {"objcreated:may", 12, "a time is"}, {"elatt_a_internal.size:big", 23, "numbers"},
	{"a^", 3, "number"}, {":a", 1, "name of a field"}, {"a\xff", 2, "UTF-8"},
	{strings.Repeat("(", 100) + "a", maxDepth + 1, "limit of 32"},
	{strings.Repeat("a ", 2000), 2*maxClauses + 1, "limit of 1024"},
	{strings.Repeat("a", 2*maxQueryBytes), maxQueryBytes + 1, "limit of 65536"},
}

func TestErrorsSayWhere(t *testing.T) {
	for _, c := range refused {
		_, err := parse(c.query, testNames)
		if syntax, ok := errors.AsType[*SyntaxError](err); !ok || syntax.Position != c.position || !strings.Contains(syntax.Problem, c.problem) {
			t.Errorf("%.20q gives %v; want %q at %d", c.query, err, c.problem, c.position)
		}
	}
}

func TestCostlyQueryIsRefusedUnrun(t *testing.T) {
	if _, err := parse(strings.Repeat("n:[-1.234567 TO 98765.4321] ", 400), testNames); err == nil || !strings.Contains(err.Error(), "look-ups") {
		t.Errorf("400 long ranges give %v", err)
	}
	for _, query := range []string{strings.Repeat("year:[1900 TO 1950] ", 100), strings.Repeat("name:O'Brien ", maxClauses)} {
		if _, err := parse(query, testNames); err != nil {
			t.Errorf("%.30s: %v", query, err)
		}
	}
}

func TestWords(t *testing.T) {
	for text, want := range map[string]string{
		"Grüße, STRAẞE & İstanbul's":                          "grusse strasse istanbul s",
		"Cafe\u0301 Łódź Ærø ﬁn ＡＢ１":                          "cafe lodz aero fin ab1",
		"ΟΔΌΣ οδός Ёлка":                                      "οδοσ οδοσ елка",
		"東京タワーと2020年 한국어":                                     "東 京 タ ワ ー と 2020 年 한 국 어",
		"Hawaiʻi Qurʾān Gorʹkiĭ T︠S︡vetaeva Ħamrun Oʼ Johnʼs": "hawaii quran gorkii tsvetaeva hamrun o john s",
		"हिन्दी co\u00adop a\x00b":                            "हिन्दी coop a b",
	} {
		if got := strings.Join(appendWords(nil, text), " "); got != want {
			t.Errorf("%q has the words %q; want %q", text, got, want)
		}
	}
}

func TestCoverIsExact(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.StringMatching("[01ef7]{4}")
		low, high, value := key.Draw(t, "low"), key.Draw(t, "high"), key.Draw(t, "value")
		covered := slices.ContainsFunc(cover(nil, "x", low, high), func(l Lookup) bool { return strings.HasPrefix("x"+value, l.Prefix) })
		if covered != (low <= value && value <= high) {
			t.Fatalf("covered is %v", covered)
		}
	})
}

// FuzzQuery also checks that whatever passes a test would be among its candidates.
func FuzzQuery(f *testing.F) {
	for query := range parsed {
		f.Add(query, "a b")
	}
	f.Add("hawaii Hawai`i d:[1915-03 TO 1916]", "Hawai‘i")
	f.Add("d:[1915-03 TO 1916] d:{1915-03-04T10 TO *]", "1915")
	for _, c := range refused {
		f.Add(cut(c.query, 200), "-1")
	}
	f.Fuzz(func(t *testing.T, query, value string) {
		tree, err := parse(query, testNames)
		if syntax, ok := errors.AsType[*SyntaxError](err); err != nil && (!ok || syntax.Position < 1 || syntax.Position > len(query)+1) {
			t.Fatal(err)
		}
		for pending := []*node{tree}; tree != nil && len(pending) > 0 && utf8.ValidString(value); pending = pending[1:] {
			if n := pending[0]; n.test == nil {
				pending = slices.Concat(pending, n.must, n.should, n.mustNot)
			} else if _, isID := n.test.(identifier); !isID && !isMeasure(n.test.fieldName()) {
				checkCandidate(t, n.test, field{textKind, n.test.fieldName(), value})
			}
		}
	})
}

func checkCandidate(t *testing.T, condition test, f field) {
	terms := strings.Split(new(termWriter).termsOf([]field{f}, true), " ")
	selects := func(lookup Lookup) bool {
		return slices.ContainsFunc(terms, func(term string) bool { return strings.HasPrefix(term, lookup.Prefix) }) &&
			!slices.ContainsFunc(lookup.Terms, func(term string) bool { return !slices.Contains(terms, term) })
	}
	if condition.passes(f) && !slices.ContainsFunc(condition.lookups(), selects) && !slices.Contains(terms, hugeTerm) {
		t.Fatalf("%+v passes %+v, but %q are not looked up", f, condition, terms)
	}
}
