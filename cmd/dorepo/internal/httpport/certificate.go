package httpport

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// SelfSigned returns a certificate for hosts and for loopback. The same arguments
// give the same bytes, so a client that has trusted it does so after a restart.
func SelfSigned(key *rsa.PrivateKey, name string, hosts ...string) (*tls.Certificate, error) {
	hosts = slices.Compact(slices.Sorted(slices.Values(append(hosts, "localhost", "127.0.0.1", "::1"))))
	serial := sha256.Sum256(fmt.Append(key.N.Bytes(), name, hosts))
	template := &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(serial[:16]), Subject: pkix.Name{CommonName: name},
		NotBefore: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, BasicConstraintsValid: true,
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	if err != nil {
		return nil, fmt.Errorf("make the HTTPS certificate: %w", err)
	}
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, nil
}

// CertificateFiles is an operator's certificate, which is read again as it is renewed.
type CertificateFiles struct {
	certificate, key string
	log              zerolog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	read    time.Time
}

const rereadInterval = time.Minute

// LoadCertificate reads a PEM chain and its key.
func LoadCertificate(certificate, key string, log zerolog.Logger) (*CertificateFiles, error) {
	f := &CertificateFiles{certificate: certificate, key: key, log: log}
	return f, f.load()
}

func (f *CertificateFiles) load() error {
	f.read = time.Now()
	pair, err := tls.LoadX509KeyPair(f.certificate, f.key)
	if err == nil {
		f.current = &pair
	}
	return err
}

func (f *CertificateFiles) get() *tls.Certificate {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.read) > rereadInterval {
		if err := f.load(); err != nil {
			f.log.Warn().Err(err).Msg("the HTTPS certificate cannot be read again; the old one stays in use")
		}
	}
	return f.current
}

// TLSConfig presents the operator's certificate, if there is one. Handle clients
// connect by address and trust only the site key, so a peer that names no host gets own.
func TLSConfig(own *tls.Certificate, operator *CertificateFiles, askForCertificates bool) *tls.Config {
	config := &tls.Config{
		MinVersion: tls.VersionTLS12, // all that Handle.Net's client offers
		NextProtos: []string{"http/1.1"},
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if operator != nil {
				if given := operator.get(); hello.ServerName != "" || len(given.Leaf.IPAddresses) > 0 {
					return given, nil
				}
			}
			return own, nil
		},
	}
	if askForCertificates {
		config.ClientAuth = tls.RequestClientCert // now or never: Go does not renegotiate
	}
	return config
}
