package rest

import (
	"crypto"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/server"
)

const prefix = "20.500.123"

var (
	check = handletest.Check
	text  = handletest.Text
	b64   = base64.StdEncoding.EncodeToString

	// The administrators' group, and the secret of one of its members.
	admins      = handle.Ref{Handle: prefix + "/ADMIN", Index: 200}
	adminSecret = handle.Ref{Handle: prefix + "/ADMIN", Index: 302}
	asAdmin     = basic(adminSecret, "test-secret")
)

// site is the API on a plain and on a TLS port.
type site struct {
	*handletest.Service
	t             *testing.T
	plain, secure *httptest.Server
	client        *http.Client
}

func startSite(t *testing.T, configure ...func(*LoginOptions)) *site {
	s := &site{t: t, Service: handletest.Start(t, prefix, func(o *server.Options) { o.Admins = append(o.Admins, admins) })}
	s.setAdmin(s.Admin.Key, secret(302, "test-secret"))
	opts := LoginOptions{Resolver: resolver.New(resolver.Options{Local: s.Store})}
	for _, change := range configure {
		change(&opts)
	}
	h := NewHandler(Options{Server: s.Server, Login: NewLogin(opts), Key: s.Key})
	s.plain, s.secure = httptest.NewServer(h), httptest.NewUnstartedServer(h)
	s.secure.TLS = &tls.Config{ClientAuth: tls.RequestClientCert}
	s.secure.StartTLS()
	t.Cleanup(s.plain.Close)
	t.Cleanup(s.secure.Close)
	s.client = s.secure.Client()
	s.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return s
}

func (s *site) setAdmin(key *handle.PrivateKey, more ...handle.Value) {
	s.Store.Set(s.Admin.ID.Handle, append(more, handletest.Group(200, adminSecret), handle.NewValue(300, handle.TypePublicKey, key.Public().Marshal()))...)
}

func secret(index uint32, s string) handle.Value {
	return handle.NewValue(index, handle.TypeSecretKey, []byte(s))
}

func basic(id handle.Ref, secret string) string {
	return "Authorization: Basic " + b64([]byte(url.QueryEscape(id.String())+":"+secret))
}

type response struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

// do sends "METHOD /path" over TLS. Each header is "Name: value".
func (s *site) do(request, body string, headers ...string) response {
	s.t.Helper()
	return s.doAt(s.secure, request, body, headers...)
}

func (s *site) doAt(at *httptest.Server, request, body string, headers ...string) response {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(s.t.Context(), method, at.URL+path, strings.NewReader(body))
	check(s.t, err)
	r.Header.Set("Content-Type", "application/json")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	got, err := s.client.Do(r)
	check(s.t, err)
	defer got.Body.Close()
	content, err := io.ReadAll(got.Body)
	check(s.t, err)
	return response{s.t, got.StatusCode, got.Header, string(content)}
}

// want checks the status, and that the body has each phrase.
func (r response) want(status int, phrases ...string) response {
	r.t.Helper()
	if r.status != status || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(r.body, p) }) {
		r.t.Fatalf("got %d %s\nwant %d with %q", r.status, r.body, status, phrases)
	}
	return r
}

func (r response) wantHeader(name, value string) {
	r.t.Helper()
	if got := r.header.Get(name); got != value {
		r.t.Fatalf("%s is %q, want %q", name, got, value)
	}
}

func decode[T any](t *testing.T, body string) (out T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(body), &out))
	return out
}

func (s *site) openSession() sessionJSON {
	s.t.Helper()
	return decode[sessionJSON](s.t, s.do("POST /api/sessions", "").want(201).body)
}

var cnonce = []byte("0123456789abcdef")

func inSession(session sessionJSON) string {
	return fmt.Sprintf(`Authorization: Handle sessionId="%s"`, session.SessionID)
}

func withProof(session sessionJSON, id handle.Ref, typ, alg string, signature []byte) string {
	return fmt.Sprintf(`%s, id="%s", type="%s", cnonce="%s", alg="%s", signature="%s"`,
		inSession(session), url.PathEscape(id.String()), typ, b64(cnonce), alg, b64(signature))
}

func withKey(t *testing.T, session sessionJSON, who resolver.Credentials) string {
	signature, err := who.Key.Sign(crypto.SHA256, slices.Concat(session.Nonce, cnonce))
	check(t, err)
	return withProof(session, who.ID, handle.TypePublicKey, "SHA256", signature)
}

func withSecret(t *testing.T, session sessionJSON, id handle.Ref, secret, alg string, method handle.ProofMethod) string {
	proof, err := handle.ProveSecret(method, []byte(secret), slices.Concat(session.Nonce, cnonce))
	check(t, err)
	return withProof(session, id, handle.TypeSecretKey, alg, proof[1:])
}
