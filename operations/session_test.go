package operations_test

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
)

// exchange is one channel of a session between CNRI's client and CNRI's server.
type exchange struct{ title, sent, answered string }

func readSession(t *testing.T) []*exchange {
	data, err := os.ReadFile("testdata/session.txt")
	must(t, err)
	var exchanges []*exchange
	byChannel, title := map[string]*exchange{}, ""
	chunk := regexp.MustCompile(`^([CS]) (\d+) +(.*)`)
	for line := range strings.Lines(strings.ReplaceAll(string(data), "20.500.1/repo&", "20.500.1/repository&")) {
		found := chunk.FindStringSubmatch(line)
		if found == nil {
			title = strings.Trim(line, "# \n")
			continue
		}
		var text string
		if digits, isHex := strings.CutPrefix(found[3], "hex "); isHex {
			raw, err := hex.DecodeString(digits)
			must(t, err)
			text = string(raw)
		} else {
			must(t, json.Unmarshal([]byte(found[3]), &text))
		}
		if byChannel[found[2]] == nil {
			byChannel[found[2]] = &exchange{title: title}
			exchanges = append(exchanges, byChannel[found[2]])
		}
		if e := byChannel[found[2]]; found[1] == "C" {
			e.sent += text
		} else {
			e.answered += text
		}
	}
	return exchanges
}

var varying = regexp.MustCompile(`\d{13,}|granted_key\.\d+`)

// ofLucene is what a result of CNRI's server says of its own index.
var ofLucene = regexp.MustCompile(`&(score|field:dtindexed)=[^&\n]*`)

// covers checks that got has the lines of want, each with at least its pairs, whatever the times are.
func covers(t *testing.T, got, want string) {
	t.Helper()
	gotLines, wantLines := slices.Collect(strings.Lines(got)), slices.Collect(strings.Lines(want))
	if len(gotLines) != len(wantLines) {
		t.Fatalf("got\n%swant\n%s", got, want)
	}
	for i, line := range wantLines {
		w, err := dop.ParseMessage([]byte(varying.ReplaceAllString(line, "N")))
		must(t, err)
		g, err := dop.ParseMessage([]byte(varying.ReplaceAllString(gotLines[i], "N")))
		must(t, err)
		equal(t, g.Type, w.Type)
		for _, pair := range w.Pairs {
			// Here every record has its atstamp, and deleting an absent attribute is not logged.
			if pair == (dop.Pair{Key: "atstamp", Value: "0"}) || pair.Key == "att.absent" {
				continue
			}
			if !slices.Contains(g.Pairs, pair) {
				t.Errorf("%v is missing from %s", pair, gotLines[i])
			}
		}
	}
}

func TestCapturedSession(t *testing.T) {
	s := newSiteIn(t, directory{}, "20.500.1", operations.Options{})
	s.enableSearch()
	exchanges := readSession(t)
	equal(t, len(exchanges), 21)
	for _, e := range exchanges {
		t.Log(e.title)
		line, input, _ := strings.Cut(e.sent, "\n")
		request, err := dop.ParseMessage([]byte(line))
		must(t, err)
		operation := request.Get("operationid")
		var params []string
		for _, pair := range request.Sub("params") {
			params = append(params, pair.Key, pair.Value)
		}
		if operation == dop.OpGetTransactions {
			first, _, _ := strings.Cut(column(t, s.admin.do(s.id, operation), "tstamp"), " ")
			params = []string{"txn_id", first}
		}
		_, got, err := s.admin.send(request.Get("objectid"), operation, input, params...)

		first, want, _ := strings.Cut(e.answered, "\n")
		status, _ := dop.ParseMessage([]byte(first))
		if failure := status.Err(); failure != nil && operation == dop.OpObjectExists {
			want = "response:result=0\n" // the specification's answer, which that client accepts too
		} else if failure != nil {
			refused(t, err, dop.CodeOf(failure))
			continue
		}
		must(t, err)
		switch operation {
		case dop.OpPutElement, dop.OpGrantKey:
			equal(t, got+"response:status=success\n", want)
		case dop.OpGetElement, dop.OpGetCredentials:
			equal(t, got, want)
		case dop.OpListOperations:
			contains(t, got, slices.Collect(strings.Lines(want))...)
		case dop.OpSearch:
			covers(t, got, ofLucene.ReplaceAllString(want, ""))
		case dop.OpSerializeObject:
			compareZips(t, got, want)
		default:
			covers(t, got, want)
		}
	}
}

func compareZips(t *testing.T, got, want string) {
	ours, theirs := unzip(t, got), unzip(t, want)
	bookkeeping := regexp.MustCompile(`&(de-exists|de-size|elDb|\w+-ts|_datedeleted)[^&\n]*`)
	covers(t, ours["_internal/metadata"], bookkeeping.ReplaceAllString(theirs["_internal/metadata"], ""))
	equal(t, ours["read me.txt"], theirs["read me.txt"])

	other := newSite(t, operations.Options{})
	id, err := other.admin.importZip(want)
	must(t, err)
	equal(t, other.admin.get(id, "read me.txt"), "hello")
	attributes := other.admin.do(id, dop.OpGetAttributes)
	equal(t, column(t, attributes, "att.title"), "Grüße & 100%: a=b?")
	equal(t, column(t, attributes, "att.mime-type"), "text/plain")
}
