package settings

import (
	"errors"
	"time"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/server"
)

// Handle holds the settings of the Handle server, and of the resolver that every part shares.
type Handle struct {
	Admins    []string
	Recursive bool
	Referral  string
	Limits    server.Limits

	ResolverSite     string
	ResolverPrefixes []string
	ResolverTimeout  time.Duration
	CacheBytes       int
	KeyAge           time.Duration
	MaxRounds        int
}

func (s *Handle) bind(flags *pflag.FlagSet) {
	flags.StringSliceVar(&s.Admins, "handle-admin", nil, "key or group, as `INDEX:HANDLE`, that may do anything to every handle, besides PREFIX/admin")
	flags.BoolVar(&s.Recursive, "handle-recursion", false, "resolve and cache the handles of other prefixes for clients")
	flags.StringVar(&s.Referral, "handle-referral", "", "service `handle` to which clients are referred for other prefixes")
	flags.StringVar(&s.ResolverSite, "resolver-site", "", "siteinfo `file` of a service to ask before the root")
	flags.StringSliceVar(&s.ResolverPrefixes, "resolver-prefix", nil, "ask --resolver-site only about this `prefix`")
	flags.DurationVar(&s.ResolverTimeout, "resolver-timeout", resolver.DefaultTimeout, "longest wait for another Handle server")
	SizeVar(flags, &s.CacheBytes, "resolver-cache-size", resolver.DefaultCacheBytes, "cache of other services' handles; 0 for none")
	flags.DurationVar(&s.KeyAge, "resolver-key-age", resolver.DefaultKeyAge, "longest that other services' keys and groups are cached")
	flags.IntVar(&s.MaxRounds, "max-pbkdf2-rounds", handle.MaxRounds, "most rounds that the proof of a secret key may ask for")

	l, initial := &s.Limits, server.DefaultLimits()
	SizeVar(flags, &l.MessageBytes, "max-handle-message-size", initial.MessageBytes, "largest Handle request")
	SizeVar(flags, &l.HandleBytes, "max-handle-size", initial.HandleBytes, "most that the values of one handle may take")
	flags.IntVar(&l.Values, "max-handle-values", initial.Values, "most values in one handle")
	flags.IntVar(&l.Recursion, "max-handle-recursion", initial.Recursion, "most servers that may forward one resolution")
	flags.IntVar(&l.Connections, "max-handle-connections", initial.Connections, "most Handle connections")
	flags.IntVar(&l.SourceConnections, "max-handle-connections-per-source", initial.SourceConnections, "most Handle connections from one address")
	flags.IntVar(&l.Sessions, "max-handle-sessions", initial.Sessions, "most authenticated Handle sessions, and most of the others")
	flags.IntVar(&l.Challenges, "max-handle-challenges", initial.Challenges, "most Handle challenges that wait for an answer")
	flags.IntVar(&l.Fragments, "max-udp-incomplete", initial.Fragments, "most UDP requests that wait for fragments")
	SizeVar(flags, &l.UDPMessageBytes, "max-udp-message-size", initial.UDPMessageBytes, "largest Handle message over UDP; clients use TCP for more")
	flags.IntVar(&l.UDPRate, "max-udp-rate", initial.UDPRate, "most datagrams a second for one address; 0 for no limit")
	flags.BoolVar(&l.LimitLoopback, "handle-limit-loopback", false, "apply the Handle limits for one address to loopback too")
	flags.IntVar(&l.MinDHBits, "min-handle-dh-bits", initial.MinDHBits, "smallest Diffie-Hellman group of a Handle session")
	flags.IntVar(&l.MaxDHBits, "max-handle-dh-bits", initial.MaxDHBits, "largest Diffie-Hellman group of a Handle session")
	flags.DurationVar(&l.RequestTimeout, "handle-request-timeout", initial.RequestTimeout, "how long a client may take to send a Handle request")
	flags.DurationVar(&l.StallTimeout, "handle-stall-timeout", initial.StallTimeout, "how long a Handle request or response may make no progress")
	flags.DurationVar(&l.AnswerTimeout, "handle-answer-timeout", initial.AnswerTimeout, "how long a client may take to answer a Handle challenge")
	flags.DurationVar(&l.SessionTimeout, "handle-session-timeout", initial.SessionTimeout, "longest life of a Handle session")
}

// Check refuses settings that cannot work, or that would silently become the default.
func (s *Handle) Check() error {
	l := &s.Limits
	switch {
	case min(l.MessageBytes, l.HandleBytes, l.Values, l.Recursion, l.Connections, l.SourceConnections, l.Sessions, l.Challenges) <= 0:
		return errors.New("every --max-handle-* limit must be above 0")
	case min(l.Fragments, l.UDPMessageBytes, s.MaxRounds) <= 0 || l.UDPRate < 0:
		return errors.New("--max-udp-incomplete, --max-udp-message-size and --max-pbkdf2-rounds must be above 0, and --max-udp-rate not below")
	case l.MinDHBits <= 0 || l.MaxDHBits < l.MinDHBits:
		return errors.New("--min-handle-dh-bits must be above 0, and not above --max-handle-dh-bits")
	case min(l.RequestTimeout, l.StallTimeout, l.AnswerTimeout, l.SessionTimeout, s.ResolverTimeout, s.KeyAge) <= 0:
		return errors.New("every --handle-*-timeout, --resolver-timeout and --resolver-key-age must be above 0")
	case len(s.ResolverPrefixes) > 0 && s.ResolverSite == "":
		return errors.New("--resolver-prefix needs --resolver-site")
	}
	return nil
}
