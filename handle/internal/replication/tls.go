package replication

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"io"
	"net"
	"time"

	"github.com/dorepo/dorepo/handle"
)

// marker announces a TLS handshake. The older kind of stream is signed but not
// encrypted, and would give away secret keys, so it is neither sent nor read.
const marker = "TLS\x00"

// Certificate returns a self-signed certificate. Peers go by its key alone.
func Certificate(key crypto.PrivateKey) (tls.Certificate, error) {
	signer, ok := key.(crypto.Signer)
	if !ok {
		return tls.Certificate{}, errors.New("replication needs an RSA site key")
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "handle replication"},
		NotBefore: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, signer.Public(), signer)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}

// Offer starts the source's end of a stream. If clientKey is set, only its holder is served.
func Offer(ctx context.Context, conn net.Conn, site tls.Certificate, clientKey ed25519.PublicKey) (*tls.Conn, error) {
	config := &tls.Config{Certificates: []tls.Certificate{site}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
	if clientKey != nil {
		config.ClientAuth = tls.RequireAnyClientCert
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if !clientKey.Equal(state.PeerCertificates[0].PublicKey) {
				return errors.New("the mirror's TLS key is not the one in its request")
			}
			return nil
		}
	}
	if _, err := io.WriteString(conn, marker); err != nil {
		return nil, err
	}
	secure := tls.Server(conn, config)
	return secure, secure.HandshakeContext(ctx)
}

// Accept starts the mirror's end of a stream, with a source that must hold siteKey.
func Accept(ctx context.Context, conn net.Conn, siteKey *handle.PublicKey, own ...tls.Certificate) (*tls.Conn, error) {
	var start [len(marker)]byte
	if _, err := io.ReadFull(conn, start[:]); err != nil {
		return nil, err
	}
	if string(start[:]) != marker {
		return nil, errors.New("the server offers its handles without encryption; Handle.Net encrypts from version 8 on")
	}
	if siteKey.Algorithm() != "RSA" {
		return nil, errors.New("replication needs an RSA site key, and the server's is " + siteKey.Algorithm())
	}
	secure := tls.Client(conn, &tls.Config{
		Certificates: own, MinVersion: tls.VersionTLS12,
		InsecureSkipVerify: true, // the site vouches for the key, not an authority for a host name
		VerifyConnection: func(state tls.ConnectionState) error {
			if key, err := handle.NewPublicKey(state.PeerCertificates[0].PublicKey); err != nil || !key.Equal(siteKey) {
				return errors.New("the server's TLS key is not that of its site")
			}
			return nil
		},
	})
	return secure, secure.HandshakeContext(ctx)
}
