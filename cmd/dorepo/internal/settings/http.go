package settings

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/httpport"
	"github.com/dorepo/dorepo/handle/rest"
)

// HTTP holds the settings of the HTTP port and the Handle JSON API.
type HTTP struct {
	Certificate, Key   string
	ClientCertificates bool
	TrustedProxies     []string

	Limits         httpport.Limits
	MaxJSONBytes   int64
	MaxSessions    int
	SessionTimeout time.Duration
}

func (s *HTTP) bind(flags *pflag.FlagSet) {
	flags.StringVar(&s.Certificate, "https-cert", "", "PEM `file` with the HTTPS certificate chain (default: self-signed, with the site key)")
	flags.StringVar(&s.Key, "https-key", "", "PEM `file` with that certificate's private key (default: the same file)")
	flags.BoolVar(&s.ClientCertificates, "https-client-certs", true, "ask HTTPS clients for a certificate to log in with")
	flags.StringSliceVar(&s.TrustedProxies, "trusted-proxy", nil, "`address` or network of a reverse proxy whose X-Forwarded-For and X-Forwarded-Proto are believed")
	flags.IntVar(&s.Limits.Connections, "http-max-connections", 10_000, "most HTTP connections; one address may have three quarters")
	SizeVar(flags, &s.Limits.HeaderBytes, "http-max-header-size", 64<<10, "longest HTTP request header")
	flags.DurationVar(&s.Limits.HeaderTimeout, "http-header-timeout", 10*time.Second, "how long an HTTP client has for its TLS handshake, and for a request's header")
	flags.DurationVar(&s.Limits.ProgressTimeout, "http-progress-timeout", 2*time.Minute, "how long an HTTP transfer may wait for the client with no progress")
	flags.DurationVar(&s.Limits.IdleTimeout, "http-idle-timeout", 2*time.Minute, "how long an HTTP connection may stay unused")
	SizeVar(flags, &s.MaxJSONBytes, "api-max-body-size", rest.DefaultMaxBodyBytes, "largest request to the Handle JSON API")
	flags.IntVar(&s.MaxSessions, "api-max-sessions", rest.DefaultMaxSessions, "most authenticated sessions of the Handle JSON API")
	flags.DurationVar(&s.SessionTimeout, "api-session-timeout", rest.DefaultSessionTimeout, "how long a session of the Handle JSON API may stay unused")
}
