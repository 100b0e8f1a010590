package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSearchOverDOP(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	file := writeFile(t, "read_me.txt", []byte("hello"))
	first := s.run("put", file, "--attr", "title=Grüße & 100%", "--attr", "year=1990")
	second := s.run("put", file, "--attr", "title=Annual report", "--attr", "year=987")
	invoke := func(params ...string) string {
		return s.run(append([]string{"invoke", testPrefix + "/repository", "1037/search", "indexUpToDate=1"}, params...)...)
	}
	wantPhrases(t, invoke("query=objatt_title:grusse"), "queryInfo:totalMatches=1&more=false\n",
		"result:objectid="+first+"&repoid="+testPrefix+"/repository&field:id="+first,
		"&field:objatt_title=Gr%C3%BC%C3%9Fe %26 100%25", "&field:objcreated=20", "&field:elatt_read%255Fme.txt_internal.size=5")
	got := invoke("query=year:*", "sortFields=objatt_year,id DESC", "sortOrder=DESC", "pageSize=1", "pageOffset=1",
		"returnedFields=objatt_year,elatt_read_me.txt_internal.size")
	if want := "queryInfo:totalMatches=2&more=false\nresult:objectid=" + second + "&repoid=" + testPrefix +
		"/repository&field:objatt_year=987&field:elatt_read%255Fme.txt_internal.size=5"; !strings.HasSuffix(got, want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	wantOutput(t, s.run("search", "Annual: report", "--field", "title", "--field", "YEAR, elatt_read_me.txt_internal.size"), second+"\tAnnual report\t987\t5")
	s.try("search", "annual", "--field", "element").fails(t, "dorepo ls")
	s.try("search", `title:"open`).fails(t, "character 7", "never closed")

	s.kill()
	must(t, os.WriteFile(filepath.Join(s.data, "search.db"), noise(10_000), 0o600))
	must(t, os.RemoveAll(filepath.Join(s.data, "search.db-wal")))
	s.start()
	wantPhrases(t, s.run("search", "annual"), second)
	wantPhrases(t, s.log(), "rebuilding the search index")
}
