package rest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/wire"
)

func TestReverseLookup(t *testing.T) {
	s := startSite(t)
	for _, homed := range []string{"21.1", "21.10"} {
		check(t, s.Store.SetHomed(t.Context(), homed, true))
	}
	owner, other := s.User(prefix+"/owner"), s.User(prefix+"/other")
	asOwner, asOther := basic(owner.ID, string(owner.Secret)), basic(other.ID, string(other.Secret))
	s.Store.Set("21.1/a", text(1, "URL", "http://x/a_1;b"), text(2, "EMAIL", "e@x"), handletest.With(text(3, "NOTE", "staff"), "1100"),
		handletest.With(text(4, "SEALED", "s"), "0100"), secret(5, "s"), handletest.Grant(100, owner.ID, handle.ReadValue))
	s.Store.Set("21.1/b", text(1, "url", "http://x/ab1"), text(2, "URL", "http://y/"))
	s.Store.Set("21.10/object", text(1, "URL", "http://x/o"), text(2, handle.TypeObjectServer, "21.10/repository"))
	s.Store.Set("unhomed/a", text(1, "URL", "http://x/o"))
	for _, c := range []struct{ login, query, want string }{
		{asAdmin, "?URL=*", `["21.1/a","21.1/b","21.10/object"]`},
		{asAdmin, "/?URL=http://x/a_1;b", `["21.1/a"]`},
		{asAdmin, "/21.1?URL=http*", `["21.1/a","21.1/b"]`},
		{asAdmin, "?URL=*a_1*&enforcesql=false", `["21.1/a"]`},
		{asAdmin, "?URL=*%25*", `[]`},
		{asAdmin, "?URL=http://x/a", `[]`},
		{asAdmin, "?URL=http://x/o*o", `[]`},
		{asAdmin, "?URL=*&email=*@x", `["21.1/a"]`},
		{asAdmin, "?URL=*x*&URL=*y*", `["21.1/b"]`},
		{asAdmin, "?URL=*&limit=2", `["21.1/a","21.1/b"]`},
		{asAdmin, "?URL=*&limit=2&page=1", `["21.10/object"]`},
		{asAdmin, "?URL=*&limit=0", `[]`},
		{asAdmin, "", `[]`},
		{asAdmin, "?SEALED=*", `[]`},
		{asOwner, "?NOTE=s*", `["21.1/a"]`},
		{asOther, "?NOTE=s*", `[]`},
		{asOther, "?URL=*", `["21.1/a","21.1/b"]`},
		{asOther, "?URL=*y*&retrieverecords=true", `{"21.1/b":[{"type":"url","value":"http://x/ab1"},{"type":"URL","value":"http://y/"}]}`},
		{asOther, "?URL=none&retrieverecords=true", `{}`},
	} {
		if got := s.do("GET /hrls/handles"+c.query, "", c.login).want(200).body; got != c.want+"\n" {
			t.Errorf("%s gives %s, want %s", c.query, got, c.want)
		}
	}
	for login, private := range map[string]bool{asAdmin: true, asOther: false} {
		record := s.do("GET /hrls/handles?EMAIL=*&retrieverecords=true", "", login).want(200, "e@x").body
		if strings.Contains(record, "staff") != private || strings.Contains(record, "SEALED") || strings.Contains(record, "SECKEY") {
			t.Errorf("the record is %s", record)
		}
	}
	s.do("GET /hrls/ping", "", asOther).want(200, "OK\n")
	s.do("GET /hrls/ping", "").want(401)
	s.do("GET /hrls/handles?URL=*", "").want(401)
	s.do("GET /hrls/handles?URL=*", "", basic(other.ID, "wrong")).want(401)
	s.doAt(s.plain, "GET /hrls/handles?URL=*", "", asAdmin).want(403, "HTTPS")
	s.do("GET /hrls/handles?hs_seckey=s*", "", asAdmin).want(500, "cannot be searched")
	s.do("GET /hrls/handles?URL=*&page=-1", "", asAdmin).want(400, "page")
	s.do("GET /hrls/handles?"+strings.Repeat("URL=*&", 17), "", asAdmin).want(400, "limit is 16")
}

func TestAnIdentityFromElsewhereFindsOnlyWhatItMayList(t *testing.T) {
	s, visitor := startSite(t), handle.Ref{Handle: "elsewhere/ada", Index: 300}
	check(t, s.Store.SetHomed(t.Context(), "21.1", true))
	s.Store.Set("21.1/a", text(1, "URL", "u"))
	s.Store.Set(prefix+"/a", text(1, "URL", "u"))
	var found []string
	find := func(prefix string) error {
		return s.Find(t.Context(), visitor, prefix, []handle.Value{text(0, "URL", "u")}, func(name string, _ []handle.Value) bool {
			found = append(found, name)
			return true
		})
	}
	handletest.WantCode(t, find(""), wire.CodeNotAuthorized)
	s.Store.Set("0.NA/21.1", handletest.Grant(100, visitor, handle.ListHandles))
	handletest.WantCode(t, find(prefix), wire.CodeNotAuthorized)
	if check(t, find("")); fmt.Sprint(found) != "[21.1/a]" {
		t.Errorf("found %v", found)
	}
}

func TestAPrefixSpelledHRLSKeepsItsHandles(t *testing.T) {
	s := startSite(t)
	check(t, s.Store.SetHomed(t.Context(), "hrls", true))
	for _, name := range []string{"hrls/ping", "hrls/handles/1", "hrls/other"} {
		s.Store.Set(name, text(1, "URL", "https://example.org/"))
		s.do("GET /"+name, "").want(302)
	}
	s.do("GET /hrls/handles/hrls?URL=*", "", asAdmin).want(200, `["hrls/handles/1","hrls/other","hrls/ping"]`)
}
