package server

import (
	"cmp"
	"context"
	"crypto/rsa"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/httpport"
	"github.com/dorepo/dorepo/handle/rest"
	handleserver "github.com/dorepo/dorepo/handle/server"
)

// Files in the data folder.
const (
	httpsCertificateFile = "https-cert.pem" // for clients to trust
	httpsKeyFile         = "keys/https.bin" // only beside a DSA site key
)

type httpPart struct{ httpLogin *rest.Login }

// login is shared by the Handle API and the pages, so that a session works on both.
func (s *Server) login() *rest.Login {
	if s.httpLogin == nil {
		s.httpLogin = rest.NewLogin(rest.LoginOptions{
			Resolver: s.resolver, MaxSessions: s.settings.HTTP.MaxSessions, SessionTimeout: s.settings.HTTP.SessionTimeout, Log: s.log,
		})
	}
	return s.httpLogin
}

func (s *Server) startHTTP(context.Context) error {
	settings := &s.settings.HTTP
	limits := settings.Limits
	if min(limits.Connections, limits.HeaderBytes, settings.MaxSessions) <= 0 || settings.MaxJSONBytes <= 0 ||
		min(limits.HeaderTimeout, limits.IdleTimeout, limits.ProgressTimeout, settings.SessionTimeout) <= 0 {
		return errors.New("every --http-* and --api-* limit must be above zero")
	}
	proxies, err := httpport.ParseProxies(settings.TrustedProxies)
	if err != nil {
		return fmt.Errorf("--trusted-proxy: %w", err)
	}
	config, err := s.httpsConfig()
	if err != nil {
		return err
	}
	handles := rest.NewHandler(rest.Options{Server: s.handleServer, Login: s.login(), Key: s.keys.site, MaxBodyBytes: settings.MaxJSONBytes, Log: s.log})
	pages := s.withMonitoring(s.withWeb(handles))
	server := httpport.New(httpport.Options{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if handleserver.IsTunnel(r) {
				s.handleServer.ServeHTTP(w, r)
			} else {
				pages.ServeHTTP(w, r)
			}
		}),
		OwnDeadline: handleserver.IsTunnel, TLS: config, Proxies: proxies, Limits: limits, Log: s.log,
	})
	s.serve("HTTP", func() error { return server.Serve(s.httpListener) })
	s.onDrain(server.Shutdown)
	return nil
}

func (s *Server) httpsConfig() (*tls.Config, error) {
	settings := &s.settings.HTTP
	key, err := s.httpsKey()
	if err != nil {
		return nil, err
	}
	own, err := httpport.SelfSigned(key, s.info.RepositoryID(), s.advertised.httpHost, s.advertised.handleHost.String(), s.info.HTTP.Addr().String())
	if err != nil {
		return nil, err
	}
	var operator *httpport.CertificateFiles
	if settings.Certificate != "" {
		if operator, err = httpport.LoadCertificate(settings.Certificate, cmp.Or(settings.Key, settings.Certificate), s.log); err != nil {
			return nil, fmt.Errorf("--https-cert and --https-key: %w", err)
		}
	} else if settings.Key != "" {
		return nil, errors.New("--https-key needs --https-cert")
	}
	err = s.folder.WriteFile(httpsCertificateFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: own.Certificate[0]}))
	return httpport.TLSConfig(own, operator, settings.ClientCertificates), err
}

// httpsKey is the site key. TLS no longer has DSA, and Handle clients accept any
// certificate from a site with such a key, so that site gets a key just for HTTPS.
func (s *Server) httpsKey() (*rsa.PrivateKey, error) {
	if key, isRSA := s.keys.site.Crypto().(*rsa.PrivateKey); isRSA {
		return key, nil
	}
	stored, err := s.folder.ReadKey(httpsKeyFile, s.passphrase)
	if errors.Is(err, fs.ErrNotExist) {
		stored, err = s.folder.NewKey(httpsKeyFile, s.passphrase)
	}
	if err != nil {
		return nil, err
	}
	key, isRSA := stored.Crypto().(*rsa.PrivateKey)
	if !isRSA {
		return nil, fmt.Errorf("%s must be an RSA key", s.folder.Path(httpsKeyFile))
	}
	return key, nil
}
