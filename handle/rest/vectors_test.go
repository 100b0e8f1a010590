package rest

import (
	"cmp"
	"crypto"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
)

// exchange is a request to Handle.Net 9.2, and its response.
type exchange struct {
	Name, Method, Path, Authorization string
	TLS                               bool
	RequestBody                       json.RawMessage `json:"request_body"`
	Status                            int
	Headers                           map[string][]string
	Body                              json.RawMessage
}

// storeCapturedHandles gives s the handles that the captured server had.
func storeCapturedHandles(t *testing.T, s *site, exchanges []exchange) {
	body := func(name string) result {
		return decode[result](t, string(exchanges[slices.IndexFunc(exchanges, func(e exchange) bool { return e.Name == name })].Body))
	}
	set := func(name string, values ...handle.Value) {
		for i := range values {
			values[i].Timestamp = 1700000000
		}
		s.Store.Set(name, values...)
	}
	s.SetSite(body("site").Site)
	set(prefix+"/doc", slices.Concat(body("get").Values, body("private value, authenticated").Values)...)
	set(prefix+"/ADMIN", append(body("keys and group").Values, secret(302, "test-secret"))...)
	set(prefix+"/OTHER", secret(300, "other-secret"))
	set(prefix+"/types", body("binary, absolute TTL, reference").Values...)
	set(prefix+"/alias", body("alias is not followed").Values...)
	set(prefix+"/loc", text(1, "URL", "https://example.org/plain"), text(2, typeLocations,
		`<locations><location id="a" href="https://example.org/la" weight="1"/><location id="b" href="https://example.org/lb" weight="0" http_sc="303"/></locations>`))
	set("0.NA/20.500.125", body("prefix referral").Values...)
	set("0.NA/20.500.124", text(1, handle.TypeNamespace, `<namespace><template delimiter="@"><foreach><if value="type" test="equals" expression="URL">`+
		`<value data="${data}#${extension}"/></if></foreach></template></namespace>`))
	set("20.500.124/t", text(1, "URL", "https://example.org/t"))
	for i := range 52 {
		set(fmt.Sprint("20.500.124/", i), text(1, "URL", "https://example.org/"))
	}
	for _, homed := range []string{"0.NA", "20.500.124", "20.500.125"} {
		check(t, s.Store.SetHomed(t.Context(), homed, true))
	}
}

func TestCapturedExchanges(t *testing.T) {
	file, err := os.ReadFile("testdata/rest.json")
	check(t, err)
	exchanges := decode[struct{ Exchanges []exchange }](t, string(file)).Exchanges
	s := startSite(t)
	storeCapturedHandles(t, s, exchanges)
	keys := handletest.Load[handletest.Keys](t, "keys.json")
	admin := resolver.Credentials{ID: handle.Ref{Handle: admins.Handle, Index: 300}}
	for _, key := range keys.Keys {
		if key.Name == admin.ID.String() {
			admin.Key, err = handle.ParsePrivateKey(key.Private, nil)
			check(t, err)
		}
	}

	var session, captured sessionJSON
	for _, e := range exchanges {
		t.Log(e.Name)
		at, headers := s.plain, []string{"Authorization: " + e.Authorization}
		if e.TLS {
			at = s.secure
		}
		// A proof is over the captured nonce: it must check against that, and is then made anew.
		if params, _ := parseAuthorization(e.Authorization); params.hasProof() {
			a, err := params.answer()
			check(t, err)
			if signed := slices.Concat(captured.Nonce, a.cnonce); a.secretProof == nil {
				check(t, admin.Key.Public().Verify(a.hash, signed, a.signature))
				headers[0] = withKey(t, session, admin)
			} else {
				check(t, handle.VerifySecret([]byte("test-secret"), signed, a.secretProof, handle.MaxRounds))
				headers[0] = withSecret(t, session, a.id, "test-secret", "HMAC-SHA256", handle.ProofHMACSHA256)
			}
		} else if params != nil {
			headers[0] = inSession(session)
		}
		if e.Name == "sent as text/plain" {
			headers = append(headers, "Content-Type: text/plain")
		}
		got := s.doAt(at, e.Method+" "+e.Path, string(e.RequestBody), headers...)
		if strings.HasPrefix(e.Name, "read back") {
			// Handle.Net ignores the first digit of permissions. We obey it, and say so.
			got.want(e.Status, `"permissions":"0110"`)
			continue
		}
		got.want(e.Status)
		compareHeaders(got, e)
		if e.Path == "/api/sessions" {
			session, captured = decode[sessionJSON](t, got.body), decode[sessionJSON](t, string(e.Body))
			if captured.ServerAlg != "" {
				sent := decode[struct{ Cnonce []byte }](t, string(e.RequestBody)).Cnonce
				check(t, s.Key.Public().Verify(crypto.SHA256, slices.Concat(session.Nonce, sent), session.ServerSignature))
			}
		}
		if e.Body != nil && !reflect.DeepEqual(stable(t, e, got.body), stable(t, e, string(e.Body))) {
			t.Errorf("%s:\n got %s\nwant %s", e.Name, got.body, e.Body)
		}
	}
}

func compareHeaders(got response, e exchange) {
	got.t.Helper()
	for name, values := range e.Headers {
		switch {
		case name == "WWW-Authenticate":
			if all := got.header.Values(name); len(all) != 2 || all[0] != values[0] || !strings.HasPrefix(all[1], `Handle sessionId="`) {
				got.t.Errorf("%s: challenges %q", e.Name, all)
			}
		case name == "Content-Type" && e.Status/100 == 3 && e.Body == nil: // our redirects have no body
		default:
			got.wantHeader(name, strings.TrimPrefix(values[0], "http://127.0.0.1:26480"))
		}
	}
}

// stable returns a body without its wording, its random parts and the order of its lists.
func stable(t *testing.T, e exchange, body string) map[string]any {
	fields := decode[map[string]any](t, body)
	delete(fields, "message")
	for _, random := range []string{"sessionId", "nonce", "serverSignature"} {
		if fields[random] != nil {
			fields[random] = "random"
		}
	}
	if e.Name == "mint" {
		fields["handle"] = len(fields["handle"].(string))
	}
	if names, ok := fields["handles"].([]any); ok {
		fields["handles"] = len(names)
	}
	if names, ok := fields["prefixes"].([]any); ok {
		slices.SortFunc(names, func(a, b any) int { return cmp.Compare(a.(string), b.(string)) })
	}
	return fields
}
