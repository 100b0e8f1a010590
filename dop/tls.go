package dop

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/dorepo/dorepo/handle"
)

// tlsHandshakeRecord is the first byte from a TLS client. A DOP client's is a letter.
const tlsHandshakeRecord = 0x16

// serverTLS presents the repository's key in a certificate that names its
// handle, which is all that a client goes by.
func serverTLS(repository string, key *handle.PrivateKey) (*tls.Config, error) {
	certificate, err := IssueCertificate(Delegation{
		Subject: repository, Issuer: repository,
		NotBefore: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}, key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		Certificates:                []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key.Crypto()}},
		MinVersion:                  tls.VersionTLS12,
		SessionTicketsDisabled:      true, // connections last, and each should check the current key
		DynamicRecordSizingDisabled: true,
	}, nil
}

// clientTLS trusts a server that holds one of the repository's keys.
func clientTLS(repository string, keys []*handle.PublicKey) *tls.Config {
	return &tls.Config{
		MinVersion:                  tls.VersionTLS12,
		DynamicRecordSizingDisabled: true,
		InsecureSkipVerify:          true, // the handle vouches for the key, not an authority for a host name
		VerifyConnection: func(state tls.ConnectionState) error {
			key, err := handle.NewPublicKey(state.PeerCertificates[0].PublicKey)
			if err != nil || !slices.ContainsFunc(keys, key.Equal) {
				return Errorf(ErrServerAuth, "the server's TLS key is not a public key of %s", repository)
			}
			return nil
		},
	}
}

// socket is a network connection that can put back its first byte, and gather
// TLS records, which hold 16 KiB each, into one system call.
type socket struct {
	net.Conn
	unread []byte

	mu    sync.Mutex // TLS may write an alert from the reading goroutine
	batch *[]byte
}

var batches = sync.Pool{New: func() any { return new([]byte) }}

func (s *socket) Read(p []byte) (int, error) {
	if len(s.unread) > 0 {
		n := copy(p, s.unread)
		s.unread = s.unread[n:]
		return n, nil
	}
	return s.Conn.Read(p)
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.batch != nil {
		*s.batch = append(*s.batch, p...)
		return len(p), nil
	}
	return s.Conn.Write(p)
}

func (s *socket) CloseWrite() error {
	if half, ok := s.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// gather makes one system call of all that write writes.
func (s *socket) gather(write func() error) error {
	batch := batches.Get().(*[]byte)
	defer batches.Put(batch)
	*batch = (*batch)[:0]
	s.mu.Lock()
	s.batch = batch
	s.mu.Unlock()

	err := write()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.batch = nil
	if err == nil {
		_, err = s.Conn.Write(*batch)
	}
	return err
}

// tlsSocket is TLS over a socket.
type tlsSocket struct {
	*tls.Conn
	raw *socket
}

func (t tlsSocket) Write(p []byte) (n int, err error) {
	const recordSize = 16 << 10
	if len(p) <= recordSize {
		return t.Conn.Write(p)
	}
	err = t.raw.gather(func() error {
		n, err = t.Conn.Write(p)
		return err
	})
	return n, err
}

// Close skips TLS's farewell, which could wait on a peer that does not read.
func (t tlsSocket) Close() error { return t.raw.Close() }
