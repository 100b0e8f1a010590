package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// callHandleAPI makes an HTTPS request as 300:PREFIX/ada, trusting only the server's own certificate.
func callHandleAPI(s *testServer, method, path, body string) string {
	s.t.Helper()
	certificate, err := os.ReadFile(filepath.Join(s.data, "https-cert.pem"))
	must(s.t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	r, err := http.NewRequest(method, "https://"+s.info.HTTP.String()+path, strings.NewReader(body))
	must(s.t, err)
	r.SetBasicAuth("300%3A"+testPrefix+"/ada", "secret")
	r.Header.Set("Content-Type", "application/json")
	response, err := (&http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}).RoundTrip(r)
	must(s.t, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	must(s.t, err)
	return fmt.Sprintf("%d %s %s", response.StatusCode, response.Header.Get("Location"), content)
}

// wantHandleTunnels resolves the administrator through the HTTP and the HTTPS tunnel.
func wantHandleTunnels(s *testServer) {
	s.t.Helper()
	for _, protocol := range []handle.Protocol{handle.HTTP, handle.HTTPS} {
		site, err := s.info.LocalSite()
		must(s.t, err)
		site.Servers[0].Interfaces = []handle.Interface{{Query: true, Admin: true, Protocol: protocol, Port: s.info.HTTP.Port()}}
		keys, err := resolver.New(resolver.Options{Site: site, Timeout: patience}).PublicKeys(s.t.Context(), testPrefix+"/admin")
		if len(keys) != 1 {
			s.t.Fatalf("over %v: %v, %v", protocol, keys, err)
		}
	}
}

func TestHandlesByCommandAndHTTP(t *testing.T) {
	t.Parallel()
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		s := startServer(t, newStorage()...)
		ada, name := testPrefix+"/ada", testPrefix+"/a#b+c%//../é"
		path := "/" + handle.PathEscape(name)
		s.run("handle", "create", ada, "--file", "HS_SECKEY="+writeFile(t, "secret", []byte("secret\r\n")))
		s.run("handle", "create", name, "URL=https://example.org/1", "HS_ADMIN=300:"+ada)
		wantPhrases(t, callHandleAPI(s, "GET", path, ""), "302 https://example.org/1")
		wantPhrases(t, callHandleAPI(s, "PUT", "/api/handles"+path+"?index=2", `{"index":2,"type":"EMAIL","data":"a@example.org"}`), "201")
		wantPhrases(t, callHandleAPI(s, "PUT", "/api/handles/"+testPrefix+"/other", "[]"), "403")
		wantHandleTunnels(s)

		s.kill()
		s.start()
		wantPhrases(t, s.run("resolve", "https://hdl.example"+path), "https://example.org/1", "a@example.org", "300:111111111111:"+ada)
		wantPhrases(t, s.run("handle", "ls"), name+"\n", ada)
		s.run("handle", "rm", ada, "--type", "HS_SECKEY")
		wantPhrases(t, callHandleAPI(s, "DELETE", "/api/handles"+path, ""), "401")
		s.run("handle", "rm", "hdl:"+name)
		wantPhrases(t, callHandleAPI(s, "GET", path, ""), "404")
	})
}

func TestHandleCommands(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	name := testPrefix + "/doc"
	t.Run("values", func(t *testing.T) {
		s.run("handle", "create", name, "URL=https://example.org/?a=1", "URL=https://example.org/2", "7:NOTE=\x1b[2J")
		s.try("handle", "create", name).fails(t, "already exists", "--overwrite")
		s.try("handle", "set", name, "URL=x").fails(t, "2 values of type URL")
		s.try("handle", "set", name, "https://example.org/?a=1").fails(t, "TYPE=TEXT")
		s.try("handle", "set", name, "--file", "HS_PUBKEY="+filepath.Join(s.data, "admin", "admpriv.bin")).fails(t, "not a public key")
		s.try("handle", "set", name, "7:HS_SECKEY=x", "--permissions", "1110").fails(t, "publish the secret")
		s.run("handle", "set", name, "STAFF=old", "--permissions", "1100", "--ttl", "5")
		s.run("handle", "set", name, "STAFF=new", "2:URL=https://example.org/moved")
		s.run("handle", "rm", name, "--index", "1")
		if public := s.run("resolve", name); strings.ContainsAny(public, "\x1b?") || strings.Contains(public, "STAFF") {
			t.Errorf("the public values are %q", public)
		}
		record := s.run("resolve", name, "--private", "--json")
		copied := s.run("handle", "create", testPrefix, "--mint", "--values", writeFile(t, "record.json", []byte("\ufeff"+record)))
		s.run("handle", "create", testPrefix+"/alias", "HS_ALIAS="+copied)
		wantPhrases(t, s.run("resolve", testPrefix+"/alias", "--private", "--json"), copied, "moved", `"value":"new"},"permissions":"1100","ttl":5`)
	})
	t.Run("prefixes", func(t *testing.T) {
		s.try("handle", "create", "other/x").fails(t, "other")
		s.run("handle", "home", "other")
		s.run("handle", "create", "other/x")
		wantPhrases(t, s.run("handle", "ls", "--homed"), "0.NA/other")
		s.run("handle", "unhome", "0.NA/other")
		s.try("resolve", "other/x").fails(t, "other")
		s.try("handle", "unhome", testPrefix).fails(t, "own prefix")
	})
	t.Run("batch", func(t *testing.T) {
		good := strings.ReplaceAll("DELETE P/absent\r\nCREATE P/new\r\n1 URL 60 1110 UTF8 https://example.org/new\r\n", "P/", testPrefix+"/")
		s.try("handle", "batch", writeFile(t, "bad", []byte(good+"2 URL\r\n"))).fails(t, "line 4", "Nothing was changed")
		file := writeFile(t, "good", []byte(good))
		s.try("handle", "batch", file, "--anonymous").fails(t, "line 1", "AUTHENTICATE")
		s.run("handle", "batch", file, "--dry-run")
		s.try("resolve", testPrefix+"/new").fails(t, "not found")
		runProgram(t, strings.NewReader(good), "handle", "batch", "-", "--data", s.data).fails(t, "line 1", "1 of 2")
		wantPhrases(t, s.run("resolve", testPrefix+"/new"), "https://example.org/new")
		wrong := writeFile(t, "wrong", []byte("AUTHENTICATE SECKEY:300:"+name+"\nwrong\n"+good))
		s.try("handle", "batch", wrong, "--from-line", "4").fails(t, "line 4")
	})
}

func TestExistingDSAKeysAreKept(t *testing.T) {
	t.Parallel()
	file, err := os.ReadFile(checkout + "/handle/testdata/dsa-pkcs8.pem")
	must(t, err)
	key, err := handle.ParsePrivateKey(file, nil)
	must(t, err)
	s := newServer(t, "--prefix", testPrefix)
	for _, path := range []string{"keys/site.bin", "admin/admpriv.bin"} {
		path = filepath.Join(s.data, path)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, key.Marshal(), 0o600))
	}
	s.start()
	if string(s.info.SiteKey) != string(key.Public().Marshal()) {
		t.Error("the site has another key")
	}
	s.run("handle", "create", testPrefix+"/ada", "HS_SECKEY=secret")
	wantPhrases(t, callHandleAPI(s, "GET", "/api/sessions/this", ""), `"authenticated":true`)
	wantHandleTunnels(s)
}
