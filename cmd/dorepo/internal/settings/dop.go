package settings

import (
	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/dop"
)

// DOP holds the settings of the DOP listener.
type DOP struct {
	Cipher            string
	RequireTLS        bool
	AllowClearCallers bool
	Limits            dop.Limits
}

func (s *DOP) bind(flags *pflag.FlagSet) {
	limits, usual := &s.Limits, dop.DefaultLimits()
	flags.BoolVar(&s.RequireTLS, "require-tls", false, "refuse DOP connections that do not use TLS")
	flags.StringVar(&s.Cipher, "cipher", string(dop.CipherAuto), "`cipher` of DOP without TLS: AES, AES-256, DESede, or auto for AES where the client knows it")
	flags.IntVar(&limits.MinDHBits, "min-dh-bits", usual.MinDHBits, "smallest Diffie-Hellman group of DOP without TLS; CNRI's client uses 512 unless told otherwise")
	flags.IntVar(&limits.MaxDHBits, "max-dh-bits", usual.MaxDHBits, "largest Diffie-Hellman group of DOP without TLS")
	flags.BoolVar(&s.AllowClearCallers, "allow-clear-callers", false, "serve named callers on DOP connections with no encryption at all")

	SizeVar(flags, &limits.MaxMessage, "max-message-size", usual.MaxMessage, "longest DOP message")
	SizeVar(flags, &limits.MaxChunk, "max-chunk-size", usual.MaxChunk, "longest DOP chunk; at least 128KiB")
	flags.IntVar(&limits.MaxChannels, "max-channels", usual.MaxChannels, "most open channels on one DOP connection")
	flags.IntVar(&limits.MaxConnections, "max-connections", usual.MaxConnections, "most DOP connections")
	flags.IntVar(&limits.MaxConnectionsPerAddress, "max-connections-per-address", 0, "most DOP connections from one address (default: three quarters of all)")
	flags.IntVar(&limits.MaxCalls, "max-operations", usual.MaxCalls, "most DOP operations in progress")
	flags.IntVar(&limits.MaxCallsPerAddress, "max-operations-per-address", 0, "most DOP operations in progress for one address (default: three quarters of all)")
	SizeVar(flags, &limits.MaxConnectionBuffer, "max-connection-buffer", usual.MaxConnectionBuffer, "unread input at which a DOP connection is no longer read")
	SizeVar(flags, &limits.MaxTotalBuffer, "max-total-buffer", usual.MaxTotalBuffer, "most unread input of all DOP connections together")
	flags.DurationVar(&limits.HandshakeTimeout, "handshake-timeout", usual.HandshakeTimeout, "how long a DOP client has for its handshake, and to answer a challenge")
	flags.DurationVar(&limits.ProgressTimeout, "progress-timeout", usual.ProgressTimeout, "how long a DOP transfer may wait for the client with no progress")
	flags.DurationVar(&limits.IdleTimeout, "idle-timeout", usual.IdleTimeout, "how long a DOP connection may stay unused")
}
