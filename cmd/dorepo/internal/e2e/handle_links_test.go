package e2e

import (
	"net/http"
	"strings"
	"testing"
)

// leadsTo returns where a server sends a browser for a handle, or the status if nowhere.
func (s *testServer) leadsTo(name string) string {
	s.t.Helper()
	r, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, "http://"+s.info.HTTP.String()+"/"+name, nil)
	must(s.t, err)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(r)
	must(s.t, err)
	defer response.Body.Close()
	if location := response.Header.Get("Location"); location != "" {
		return location
	}
	return response.Status
}

func TestObjectsHandlesLeadToTheirPages(t *testing.T) {
	t.Parallel()
	const first, second, page = "https://first.example", "https://second.example", "200 OK"
	s := startServer(t)
	put := func(name string) string {
		return s.run("put", writeFile(t, "a", nil), "--public", "--id", testPrefix+"/"+name)
	}
	old, moved := put("old"), put("moved")
	s.run("handle", "set", moved, "URL=https://other.example/"+moved)
	s.run("handle", "create", testPrefix+"/plain", "EMAIL=a@b")
	s.try("handle", "relink").fails(t, "--public-url")

	s.stop()
	s.start("--public-url", first+"/")
	put("a b?")
	fresh, replaced, added, damaged := testPrefix+"/a%20b%3F", put("replaced"), put("added"), put("damaged")
	wantPhrases(t, s.run("resolve", testPrefix+"/a b?"), first+"/"+fresh)
	s.run("handle", "set", replaced, "URL=https://other.example/"+replaced)
	s.run("handle", "set", added, "9001:URL.copy=https://other.example/"+added)
	s.run("handle", "set", damaged, "10320/loc=<")
	// The repository and its administrator are objects too.
	wantPhrases(t, s.run("handle", "relink", "--dry-run"), "Would change 3 ")
	wantPhrases(t, s.run("handle", "relink"), "Changed 3 ")
	wantPhrases(t, s.run("resolve", old), first+"/"+old)

	s.stop()
	s.start("--public-url", second)
	replica := startMirror(t, s)
	wantLeads := func() {
		awaitSameData(t, s, replica)
		for name, want := range map[string]string{old: page, fresh: page, damaged: page, moved: "", replaced: "", added: ""} {
			if want == "" {
				want = "https://other.example/" + name
			}
			if here, there := s.leadsTo(name), replica.leadsTo(name); here != want || there != want {
				t.Errorf("%s leads to %s, and on the mirror to %s; want %s", name, here, there, want)
			}
		}
	}
	wantLeads()
	wantPhrases(t, s.run("handle", "relink"), "Changed 6 ", second)
	wantPhrases(t, s.run("handle", "relink"), "Changed 0 ")
	wantLeads()
	if left, found := s.run("handle", "find", "URL="+first+"*"), s.run("handle", "find", "URL="+second+"/*"); left != "" || len(strings.Split(found, "\n")) != 6 {
		t.Errorf("at the old address: %q; at the new: %q", left, found)
	}
	s.try("handle", "relink", "--anonymous").fails(t)
}

func TestHandlesThatClientsNeedCannotBeTakenAway(t *testing.T) {
	t.Parallel()
	const repository = testPrefix + "/repository"
	s := startServer(t, "--handle-admin", "300:"+testPrefix+"/ada")
	s.run("handle", "create", testPrefix+"/ada", "300:HS_SECKEY=secret")
	for _, name := range []string{repository, testPrefix + "/REPOSITORY", testPrefix + "/admin", "0.NA/" + testPrefix, "0.NA/0.NA"} {
		s.try("handle", "rm", name).fails(t, "cannot be deleted")
	}
	for _, change := range [][]string{
		{"rm", repository, "--type", "HS_PUBKEY"},
		{"rm", repository, "--type", "CNRI.OBJECT_SERVER"},
		{"set", repository, "CNRI.OBJECT_SERVER_INFO=none"},
		{"set", repository, "CNRI.OBJECT_SERVER=" + repository, "--permissions", "1100"},
		{"set", repository, "HS_ALIAS=" + testPrefix + "/other"},
		{"create", repository, "--overwrite", "URL=https://example.org/"},
		{"rm", "0.NA/" + testPrefix, "--type", "HS_SITE"},
	} {
		s.try(append([]string{"handle"}, change...)...).fails(t, "clients find this repository by")
	}
	wantPhrases(t, callHandleAPI(s, "DELETE", "/api/handles/"+repository, ""), "403", "cannot be deleted")
	wantPhrases(t, callHandleAPI(s, "DELETE", "/api/prefixes/0.NA/"+testPrefix, ""), "403", "own prefix")
	browser := newWebVisitor(t)
	browser.expect(200, "GET", printedSignInLink(t, s), nil)
	wantPhrases(t, browser.expect(403, "POST", "http://"+s.info.HTTP.String()+"/console/handle?id="+repository, []byte("action=delete"),
		"Content-Type", "application/x-www-form-urlencoded"), "cannot be deleted")

	s.run("handle", "set", repository, "EMAIL=a@b")
	s.run("handle", "rm", repository, "--type", "EMAIL")
}
