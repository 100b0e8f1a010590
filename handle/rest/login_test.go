package rest

import (
	"crypto"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha1"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
)

const (
	whoAmI     = "GET /api/sessions/this"
	adminsOnly = "GET /api/prefixes"
)

func TestWaysToLogIn(t *testing.T) {
	s := startSite(t)
	for alg, method := range map[string]handle.ProofMethod{
		"SHA1": handle.ProofSHA1, "SHA-256": handle.ProofSHA256, "HMAC-SHA1": handle.ProofHMACSHA1, "PBKDF2-HMAC-SHA1": handle.ProofPBKDF2,
	} {
		session := s.openSession()
		s.do(adminsOnly, "", withSecret(t, session, adminSecret, "wrong", alg, method)).want(401)
		s.do(adminsOnly, "", inSession(session)).want(401)
		s.do(adminsOnly, "", withSecret(t, session, adminSecret, "test-secret", alg, method)).want(200)
		s.do(adminsOnly, "", inSession(session)).want(200)
	}

	// A session from a 401, with PBKDF2's parts given one by one in a body.
	offered, err := parseAuthorization(s.do(adminsOnly, "").want(401).header.Values("WWW-Authenticate")[1])
	check(t, err)
	nonce, err := offered.binary("nonce")
	check(t, err)
	key, err := pbkdf2.Key(sha1.New, "test-secret", []byte("salt"), 10, 20)
	check(t, err)
	mac := hmac.New(sha1.New, key)
	mac.Write(slices.Concat(nonce, cnonce))
	s.do("PUT /api/sessions/this", fmt.Sprintf(`{"sessionId":%q,"id":%q,"type":"HS_SECKEY","alg":"PBKDF2-HMAC-SHA1","cnonce":%q,"signature":%q,"salt":%q,"iterations":10,"length":160}`,
		offered["sessionid"], adminSecret, b64(cnonce), b64(mac.Sum(nil)), b64([]byte("salt")))).want(200, `"authenticated":true`)

	anyKey := resolver.Credentials{ID: handle.Ref{Handle: s.Admin.ID.Handle}, Key: s.Admin.Key}
	s.do(whoAmI, "", withKey(t, s.openSession(), anyKey)).want(200, s.Admin.ID.String())
	s.do(adminsOnly, "", "Authorization: Basic "+b64([]byte(adminSecret.String()+":test-secret"))).want(200)
	s.do(adminsOnly, "", inSession(decode[sessionJSON](t, s.do("POST /api/sessions", "", asAdmin).want(201).body))).want(200)
	s.doAt(s.plain, "POST /api/sessions", "").want(403, "HTTPS")
	s.do(adminsOnly, "", basic(handle.Ref{Handle: "elsewhere/x", Index: 300}, "x")).want(401)
}

func TestProofIsGoodForOneSession(t *testing.T) {
	s := startSite(t)
	first, second := s.openSession(), s.openSession()
	proof := withKey(t, first, s.Admin)
	s.do(adminsOnly, "", strings.Replace(proof, first.SessionID, second.SessionID, 1)).want(401)
	s.do(adminsOnly, "", proof).want(200)
	s.do("DELETE /api/sessions/this", "", inSession(first)).want(204)
	s.do(adminsOnly, "", proof).want(401)
	s.do(adminsOnly, "", withKey(t, sessionJSON{SessionID: strings.Repeat("0", 80)}, s.Admin)).want(401)
}

func TestFollowingALinkAuthenticatesNoSession(t *testing.T) {
	s := startSite(t)
	others := s.openSession()
	for _, method := range []string{"GET", "HEAD"} {
		s.do(method+" /api/sessions/this?sessionId="+others.SessionID, "", asAdmin, "Sec-Fetch-Site: none").want(200)
	}
	s.do(whoAmI+"?sessionId="+others.SessionID, "", asAdmin, "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document").want(200)
	s.do(adminsOnly, "", inSession(others)).want(401)
	s.do("PUT /api/sessions/this?sessionId="+others.SessionID, "", asAdmin).want(200)
	s.do(adminsOnly, "", inSession(others)).want(200)
}

func TestRemovedKeyEndsItsSessions(t *testing.T) {
	s := startSite(t)
	byKey, bySecret := s.openSession(), s.openSession()
	s.do(adminsOnly, "", withKey(t, byKey, s.Admin)).want(200)
	s.do(adminsOnly, "", withSecret(t, bySecret, adminSecret, "test-secret", "SHA1", handle.ProofSHA1)).want(200)
	s.setAdmin(handletest.NewKey(t))
	s.do(adminsOnly, "", asAdmin).want(401)
	time.Sleep(time.Second / 2)
	s.do(adminsOnly, "", inSession(byKey)).want(401)
	s.do(adminsOnly, "", inSession(bySecret)).want(401)
}

func TestSessionsAreBoundedAndExpire(t *testing.T) {
	s := startSite(t, func(o *LoginOptions) { o.MaxSessions = 2 })
	var all []sessionJSON
	for range 3 {
		all = append(all, decode[sessionJSON](t, s.do("POST /api/sessions", "", asAdmin).want(201).body))
	}
	for range 10 {
		s.do("DELETE /api/sessions/this", "", inSession(s.openSession())).want(204) // strangers push nobody out
	}
	for i, status := range []int{401, 200, 200} {
		s.do(adminsOnly, "", inSession(all[i])).want(status)
	}

	brief := newSessions(nil, 10, time.Millisecond)
	unproven, proven := brief.open(), brief.open()
	brief.put(t.Context(), proven, ticket{Who: adminSecret})
	time.Sleep(5 * time.Millisecond)
	for _, id := range []string{unproven, proven} {
		if _, live := brief.find(t.Context(), id); live {
			t.Error("a session outlived its timeout")
		}
	}
}

func TestADrawerIsBounded(t *testing.T) {
	var held []ticket
	for i := range 3 * maxTicketsInDrawer {
		held = new(Tickets).evict(append(held, ticket{Who: handle.Ref{Handle: fmt.Sprint(prefix, "/", i)}}))
	}
	if len(held) != maxTicketsInDrawer {
		t.Errorf("a drawer holds %d tickets", len(held))
	}
}

func TestGuessingIsSlowedDown(t *testing.T) {
	s := startSite(t)
	other := s.User(prefix + "/other")
	tries := 0
	for ; s.do(adminsOnly, "", basic(adminSecret, "guess")).status == http.StatusUnauthorized; tries++ {
		if tries > 10*freeFailures {
			t.Fatal("guesses are not limited")
		}
	}
	if tries < freeFailures {
		t.Errorf("only %d tries were allowed", tries)
	}
	s.do(whoAmI, "", basic(other.ID, string(other.Secret))).want(200, `"authenticated":true`)
}

func (s *site) presentCertificate(subject pkix.Name, key *handle.PrivateKey) {
	template := &x509.Certificate{Subject: subject}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Crypto().(crypto.Signer).Public(), key.Crypto())
	check(s.t, err)
	transport := s.client.Transport.(*http.Transport)
	transport.CloseIdleConnections()
	transport = transport.Clone()
	transport.TLSClientConfig.Certificates = []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key.Crypto()}}
	s.client.Transport = transport
}

func TestClientCertificates(t *testing.T) {
	s := startSite(t)
	s.presentCertificate(pkix.Name{CommonName: s.Admin.ID.String()}, handletest.NewKey(t))
	s.do(adminsOnly, "").want(401, "not verified")
	s.presentCertificate(pkix.Name{CommonName: "Ada Lovelace"}, s.Admin.Key)
	s.do(whoAmI, "").want(200, `"authenticated":false`)
	s.presentCertificate(pkix.Name{CommonName: "Ada", ExtraNames: []pkix.AttributeTypeAndValue{{Type: oidUID, Value: s.Admin.ID.Handle}}}, s.Admin.Key)
	s.do(whoAmI, "", `Authorization: Handle clientCert="true"`).want(200, s.Admin.ID.String())
	s.do(adminsOnly, "").want(200)
	s.do(adminsOnly, "", `Authorization: Handle clientCert="false"`).want(401)
	s.do("DELETE /api/prefixes/0.NA/"+prefix, "", "Origin: https://other.example").want(401)
}

func TestOtherSitesCannotUseRememberedLogins(t *testing.T) {
	s := startSite(t)
	for _, from := range []string{"Origin: https://other.example", "Origin: null", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site"} {
		s.do("POST /api/prefixes/0.NA/taken", "", asAdmin, from, "Sec-Fetch-Dest: document").want(401)
		s.do(adminsOnly, "", asAdmin, from).want(401).wantHeader("Access-Control-Allow-Credentials", "")
		s.do(adminsOnly, "", inSession(decode[sessionJSON](t, s.do("POST /api/sessions", "", asAdmin, from).want(201).body))).want(401)
		s.do(adminsOnly, "", withKey(t, s.openSession(), s.Admin), from).want(200)
	}
	s.do(whoAmI+"?callback=steal", "", asAdmin).want(200).wantHeader("Content-Type", "application/json;charset=UTF-8")
	preflight := s.do("OPTIONS /api/handles/"+prefix+"/x", "", "Origin: https://other.example").want(204)
	preflight.wantHeader("Access-Control-Allow-Origin", "*")
	preflight.wantHeader("Access-Control-Allow-Credentials", "")
	s.do("POST /api/prefixes/0.NA/mine", "", asAdmin, "Origin: "+s.secure.URL).want(200)
}

func FuzzAuthorization(f *testing.F) {
	f.Add(`Handle sessionId="a", id="300:a/b%25", type="HS_PUBKEY", cnonce="AAEC", alg="SHA256", signature="AAEC"`)
	f.Add(`handle id=300:a/b,type=HS_SECKEY,cnonce=AA==,alg=PBKDF2-HMAC-SHA1,signature=AA,salt=AA,iterations=1,length=160,,`)
	f.Add(`Handle a="\"", b`)
	f.Fuzz(func(t *testing.T, header string) {
		params, err := parseAuthorization(header)
		if err == nil {
			_, err = params.answer()
		}
		if err != nil && !errors.Is(err, ErrLogin) {
			t.Fatalf("%v is not a failed login", err)
		}
		if len(header) < 1000 {
			quoted := quote(header)
			if back, err := parseAuthorization("Handle error=" + quoted); err != nil || quote(back["error"]) != quoted {
				t.Fatalf("%s was read back as %q, %v", quoted, back, err)
			}
		}
	})
}
