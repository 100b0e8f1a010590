package e2e

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"regexp"
	"strings"
	"testing"
)

var signInLinkPattern = regexp.MustCompile(`http://\S+/console/sign-in\?token=\S+`)

// printedSignInLink returns the link that the server printed at its start.
func printedSignInLink(t *testing.T, s *testServer) (link string) {
	eventually(t, func() error {
		if link = signInLinkPattern.FindString(s.log()); link == "" {
			return errors.New("the server has printed no sign-in link")
		}
		return nil
	})
	return link
}

// webVisitor keeps its cookies.
type webVisitor struct {
	t      *testing.T
	client *http.Client
}

func newWebVisitor(t *testing.T) webVisitor {
	jar, err := cookiejar.New(nil)
	must(t, err)
	return webVisitor{t, &http.Client{Jar: jar, Timeout: patience}}
}

// send takes headers as names and values in turn.
func (v webVisitor) send(method, link string, body []byte, headers ...string) (status int, answer string) {
	v.t.Helper()
	request, err := http.NewRequestWithContext(v.t.Context(), method, link, bytes.NewReader(body))
	must(v.t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := v.client.Do(request)
	must(v.t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	must(v.t, err)
	return response.StatusCode, string(data)
}

func (v webVisitor) expect(want int, method, link string, body []byte, headers ...string) string {
	v.t.Helper()
	status, answer := v.send(method, link, body, headers...)
	if status != want {
		v.t.Fatalf("%s %s: status %d, want %d\n%.2000s", method, link, status, want, answer)
	}
	return answer
}

func TestObjectsOverHTTP(t *testing.T) {
	t.Parallel()
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		storage := newStorage()
		s := startServer(t, storage...)
		site, admin, stranger := "http://"+s.info.HTTP.String(), newWebVisitor(t), newWebVisitor(t)
		link := s.run("console")
		wantPhrases(t, admin.expect(200, "GET", link, nil), testPrefix+"/admin")
		stranger.expect(403, "GET", link, nil)

		var created struct{ ID, Page string }
		must(t, json.Unmarshal([]byte(admin.expect(201, "POST", site+"/api/objects", []byte(`{"attributes": {"title": "Harbour survey"}}`))), &created))
		object, data := site+"/api/objects/"+created.ID, noise(1<<20)
		admin.expect(201, "PUT", object+"?element=scan.tif", data, "If-None-Match", "*")
		admin.expect(412, "PUT", object+"?element=scan.tif", nil, "If-None-Match", "*")
		wantPhrases(t, admin.expect(200, "GET", site+"/api/objects?q=harbour&upToDate", nil), created.ID, `"total":1`)
		stranger.expect(403, "GET", created.Page, nil)
		admin.expect(204, "PATCH", object, []byte(`{"public": true}`))
		wantPhrases(t, stranger.expect(200, "GET", created.Page, nil), "Harbour survey", "scan.tif")
		if part := stranger.expect(206, "GET", object+"?element=scan.tif", nil, "Range", "bytes=500000-"); part != string(data[500000:]) {
			t.Error("the range differs from the deposit")
		}
		if got := s.try("get", created.ID).succeeds(t); got != string(data) {
			t.Error("what DOP reads differs from the deposit")
		}
		wantPhrases(t, stranger.expect(200, "GET", created.Page+"?noredirect", nil), "CNRI.OBJECT_SERVER")

		if storage != nil {
			// The cookie goes to every port of a host, as it would to every server behind one name.
			other := "http://" + startServer(t, append(storage, "--print-console-link=false")...).info.HTTP.String()
			admin.expect(200, "GET", other+"/console/status", nil)
		}
		admin.expect(204, "DELETE", object, nil)
		wantPhrases(t, stranger.expect(410, "GET", created.Page, nil), created.ID)
		if _, token, _ := strings.Cut(link, "token="); strings.Contains(s.log(), token) {
			t.Error("the token is in the log")
		}
	})
}

func TestAChecksumInAnUnannouncedTrailerIsNotIgnored(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	conn, err := tls.Dial("tcp", s.info.HTTP.String(), &tls.Config{InsecureSkipVerify: true})
	must(t, err)
	defer conn.Close()
	// This is the Handle API, which the objects' routes share their check with.
	_, err = io.WriteString(conn, "POST /api/sessions HTTP/1.1\r\nHost: x\r\nConnection: close\r\nContent-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n"+
		"2\r\n{}\r\n0\r\nContent-MD5: JfnnlDI7RTiF9RgfG2JNCw==\r\n\r\n")
	must(t, err)
	answer, err := io.ReadAll(conn)
	must(t, err)
	wantPhrases(t, string(answer), " 400 ", "the trailer Content-Md5")
}

func TestAReadOnlyServerSuggestsNoWrite(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--write-at", "the main server")
	printedSignInLink(t, s) // which comes last
	if wantPhrases(t, s.log(), "write to the main server", "dorepo ls"); strings.Contains(s.log(), "dorepo put") {
		t.Error("it suggests put")
	}
}

func TestConsoleForAnyIdentityUntilItsKeyGoes(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	const curator = testPrefix + "/curator"
	s.run("handle", "create", curator, "HS_SECKEY=open sesame")
	s.try("console", "--anonymous").fails(t, "anonymous")
	visitor, site := newWebVisitor(t), "http://"+s.info.HTTP.String()
	link := s.run("console", "--identity", curator, "--secret-file", writeFile(t, "secret", []byte("open sesame")))
	wantPhrases(t, visitor.expect(200, "GET", link, nil), curator)
	visitor.expect(403, "GET", site+"/console/status", nil)
	visitor.expect(200, "GET", site+"/console/handles", nil)
	s.run("handle", "rm", curator)
	eventually(t, func() error {
		if status, _ := visitor.send("GET", site+"/console/handles", nil); status != http.StatusForbidden {
			return fmt.Errorf("the session still gives status %d", status)
		}
		return nil
	})
}

func TestWebSettingsAreChecked(t *testing.T) {
	t.Parallel()
	for flag, value := range map[string]string{"--public-url": "https://example.org/repo", "--cite-url": "hdl.example.org", "--console-session": "0s"} {
		runProgram(t, nil, newServer(t).serveArgs(flag, value)...).fails(t, flag)
	}
}
