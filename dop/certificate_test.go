package dop_test

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/internal/doptest"
	"github.com/dorepo/dorepo/handle"
)

// issue makes a certificate that is valid for the two hours until left from now.
func issue(t testing.TB, issuer, subject string, key *handle.PrivateKey, left time.Duration) []byte {
	end := time.Now().Add(left)
	certificate, err := dop.IssueCertificate(dop.Delegation{Issuer: issuer, Subject: subject, NotBefore: end.Add(-2 * time.Hour), NotAfter: end}, key)
	check(t, err)
	return certificate
}

// legacyCertificate is signed with SHA-1, and names handles as the specification does.
func legacyCertificate(t testing.TB, issuer string) []byte {
	key := doptest.Key(bob).Crypto().(*rsa.PrivateKey)
	certificate, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		SerialNumber: big.NewInt(1), SignatureAlgorithm: x509.SHA1WithRSA, NotAfter: time.Now().Add(time.Hour), Subject: pkix.Name{Organization: []string{alice}},
	}, &x509.Certificate{Subject: pkix.Name{CommonName: issuer, Organization: []string{"Some Library"}}}, key.Public(), key)
	check(t, err)
	return certificate
}

func TestCertificates(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	server.Directory.SetKey("test/grüppe,dsa", dsaKey())
	server.Directory.SetKey("test/mistake", doptest.Key("challenge"))
	key := doptest.Key(bob)
	asPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issue(t, bob, alice, key, time.Hour)})
	asUTF16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(bytes.ReplaceAll(asPEM, []byte("\n"), []byte("\r\n")))
	check(t, err)
	for name, c := range map[string]struct {
		certificate     []byte
		issuer, refusal string
	}{
		"valid":               {issue(t, bob, alice, key, time.Hour), bob, ""},
		"PEM":                 {asPEM, bob, ""},
		"PEM with a mark":     {append([]byte("\ufeff "), asPEM...), bob, ""},
		"PEM in UTF-16":       {asUTF16, bob, ""},
		"DSA":                 {issue(t, "test/grüppe,dsa", alice, dsaKey(), time.Hour), "test/grüppe,dsa", ""},
		"SHA-1, CN and O":     {legacyCertificate(t, "300:"+bob), bob, ""},
		"another index":       {legacyCertificate(t, "301:"+bob), "", "not signed by"},
		"expired":             {issue(t, bob, alice, key, -time.Minute), "", "expired"},
		"not yet valid":       {issue(t, bob, alice, key, 3*time.Hour), "", "not valid before"},
		"for another subject": {issue(t, bob, "test/carol", key, time.Hour), "", "test/carol"},
		"not by its issuer":   {issue(t, bob, alice, doptest.Key(alice), time.Hour), "", "not signed by"},
		"unknown issuer":      {issue(t, "test/nobody", alice, key, time.Hour), "", "not signed by"},
		"garbage":             {[]byte("garbage"), "", "not an X.509"},
	} {
		t.Run(name, func(t *testing.T) {
			parsed, err := dop.ParseCertificate(c.certificate)
			if err == nil {
				err = parsed.Verify(t.Context(), server.Directory, handle.CaseInsensitive, alice, time.Now())
			}
			want := alice
			if c.refusal == "" {
				check(t, err)
				want += " " + c.issuer
			} else {
				refused(t, err, dop.ErrCrypto, c.refusal)
			}
			expect(t, server.Dial(t, dop.Dialer{Auth: doptest.Auth(alice, c.certificate)}), "who", "", want)
		})
	}
	byChallengeKey := issue(t, "test/mistake", alice, doptest.Key("challenge"), time.Hour)
	expect(t, server.Dial(t, dop.Dialer{Auth: doptest.Auth(alice, byChallengeKey)}), "who", "", alice)
}

func TestDelegationEndsWithTheIssuersKey(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	conn := server.Dial(t, dop.Dialer{Auth: doptest.Auth(alice, issue(t, bob, alice, doptest.Key(bob), time.Hour))})
	expect(t, conn, "who", "", alice+" "+bob)
	server.Directory.Set(bob)
	time.Sleep(500 * time.Millisecond)
	expect(t, conn, "who", "", alice)
}

func FuzzParseCertificate(f *testing.F) {
	f.Add(issue(f, bob, alice, doptest.Key(alice), time.Hour))
	f.Add(legacyCertificate(f, "300:"+alice))
	directory := doptest.NewDirectory()
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := dop.ParseCertificate(data); err == nil && c.Verify(t.Context(), directory, false, c.Subject, c.NotAfter) == nil {
			t.Error("a certificate that its issuer never signed was verified")
		}
	})
}
