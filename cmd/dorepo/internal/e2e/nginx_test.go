package e2e

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/httpport"
	"github.com/dorepo/dorepo/handle"
)

const publicURL = "https://archive.example.org"

// startNginx runs a server block in front of s, and returns a client that reaches it at publicURL.
func startNginx(t *testing.T, s *testServer, block string) *http.Client {
	nginx, err := exec.LookPath("/usr/sbin/nginx")
	if err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	must(t, err)
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	certificate, err := httpport.SelfSigned(key, "nginx")
	must(t, err)
	dir := filepath.Dir(writeFile(t, "fullchain.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]})))
	socket, config := filepath.Join(dir, "socket"), filepath.Join(dir, "nginx.conf")
	must(t, os.WriteFile(filepath.Join(dir, "privkey.pem"), pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}), 0o600))
	block = strings.NewReplacer("listen 443", "listen unix:"+socket, "/etc/ssl/archive.example.org", dir, "127.0.0.1:8000", s.info.HTTP.String()).Replace(block)
	for _, temporary := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		block += fmt.Sprintf("%s_temp_path %s/%[1]s;\n", temporary, dir)
	}
	must(t, os.WriteFile(config, fmt.Appendf(nil, "daemon off; master_process off; pid %s/pid; error_log stderr; events {} http { access_log off;\n%s}", dir, block), 0o600))

	cmd := exec.CommandContext(t.Context(), nginx, "-e", "stderr", "-c", config)
	cmd.Stderr = t.Output()
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	dial := func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", socket) }
	eventually(t, func() error {
		_, err := os.Stat(socket)
		return err
	})
	return &http.Client{Timeout: patience, Transport: &http.Transport{DialContext: dial, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
}

func TestBehindNginx(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../../../docs/deploy/nginx.conf")
	must(t, err)
	s := startServer(t, "--trusted-proxy", "127.0.0.1", "--public-url", publicURL)
	s.run("handle", "set", testPrefix+"/admin", "301:HS_SECKEY=secret")
	login := &http.Request{Header: http.Header{}}
	login.SetBasicAuth("301%3A"+testPrefix+"/admin", "secret")
	admin := []string{"Authorization", login.Header.Get("Authorization")}

	// Its second file is gone, which shows only once the first has been sent.
	broken := s.run("put", "--public", writeFile(t, "a", noise(1<<20)), writeFile(t, "b", noise(100_000)))
	must(t, os.Remove(storedFile(t, s, 100_000)))
	wantBrokenZip := func(t *testing.T, client *http.Client) {
		response, err := client.Get(publicURL + "/api/objects/" + broken + "?format=zip")
		must(t, err)
		defer response.Body.Close()
		if n, err := io.Copy(io.Discard, response.Body); err == nil && response.StatusCode == http.StatusOK {
			t.Errorf("%d bytes of a broken zip passed for the whole", n)
		}
	}

	t.Run("manual", func(t *testing.T) {
		v := webVisitor{t, startNginx(t, s, string(manual))}
		wantBrokenZip(t, v.client)
		v.expect(http.StatusForbidden, http.MethodGet, publicURL+"/metrics", nil)
		for _, id := range []string{testPrefix + "/a//b", testPrefix + "/" + strings.Repeat("地", 670)} {
			object, data := publicURL+"/api/objects/"+handle.PathEscape(id), noise(3<<20)
			v.expect(http.StatusCreated, http.MethodPost, publicURL+"/api/objects?public=true&id="+handle.PathEscape(id), []byte("{}"), admin...)
			element := object + "?element=" + handle.PathEscape(strings.Repeat("图", 300))
			if status, answer := v.send(http.MethodPut, element, data, admin...); status >= 300 {
				t.Fatalf("storing 3 MiB: %d %s", status, answer)
			}
			if v.expect(http.StatusOK, http.MethodGet, element, nil) != string(data) {
				t.Error("the bytes came back changed")
			}
			v.expect(http.StatusOK, http.MethodGet, publicURL+"/"+handle.PathEscape(id), nil)
		}
	})

	t.Run("defaults", func(t *testing.T) {
		v := webVisitor{t, startNginx(t, s, regexp.MustCompile(`(?m)^ *(proxy_http_version|\w*buffer\w*) .*`).ReplaceAllString(string(manual), ""))}
		wantBrokenZip(t, v.client)
		id := s.run("put", "--public", "--id", testPrefix+"/"+strings.Repeat("地", 150), writeFile(t, "a", nil))
		v.expect(http.StatusOK, http.MethodGet, publicURL+"/"+handle.PathEscape(id), nil)
	})
}
