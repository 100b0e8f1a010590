package dop

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
)

// Options sets up a [Server]. The first five are required; a limit left at zero
// takes its value from [DefaultLimits].
type Options struct {
	ID        string // the repository's handle
	Handler   Handler
	Directory Directory
	// Key is an HS_PUBKEY of the repository's handle. It must be RSA to serve
	// TLS; with DSA the server has none.
	Key *handle.PrivateKey
	// ChallengeKey signs whatever nonce anyone sends, so it must have no other
	// use, and be published only in the server information.
	ChallengeKey *handle.PrivateKey
	// Secret, if set, answers challenges in place of ChallengeKey. It is an
	// HS_SECKEY of the repository's handle, open to guessing by anyone who can
	// connect, and CNRI's client cannot check it.
	Secret []byte

	Case              handle.Case // how identities compare
	Cipher            Cipher
	RequireTLS        bool
	AllowClearCallers bool // serve named callers on unencrypted connections
	Limits
	Logger zerolog.Logger
}

// Limits bounds what clients can make a server do. An address is an IPv4 address or an IPv6 /64.
type Limits struct {
	MaxMessage               int // bytes
	MaxChunk                 int // bytes; at least 128 KiB
	MaxChannels              int // open on one connection
	MaxConnections           int
	MaxConnectionsPerAddress int // three quarters of MaxConnections unless set
	MaxCalls                 int // operations in progress
	MaxCallsPerAddress       int // three quarters of MaxCalls unless set
	MaxConnectionBuffer      int // bytes of unread input; then the socket is not read
	MaxTotalBuffer           int // the same for all connections together
	MinDHBits, MaxDHBits     int

	HandshakeTimeout time.Duration // also for the answer to a challenge
	ProgressTimeout  time.Duration // for a transfer that waits on the client
	IdleTimeout      time.Duration // for a connection with no open channel
}

// DefaultLimits returns the limits that apply unless others are set.
func DefaultLimits() Limits { return Limits{}.withDefaults() }

func (l Limits) withDefaults() Limits {
	l.MaxMessage = cmp.Or(l.MaxMessage, DefaultMaxMessage)
	l.MaxChunk = cmp.Or(l.MaxChunk, 4<<20)
	l.MaxChannels = cmp.Or(l.MaxChannels, 1024)
	l.MaxConnections = cmp.Or(l.MaxConnections, 10_000)
	l.MaxConnectionsPerAddress = cmp.Or(l.MaxConnectionsPerAddress, l.MaxConnections-l.MaxConnections/4)
	l.MaxCalls = cmp.Or(l.MaxCalls, 16_384)
	l.MaxCallsPerAddress = cmp.Or(l.MaxCallsPerAddress, l.MaxCalls-l.MaxCalls/4)
	l.MaxConnectionBuffer = cmp.Or(l.MaxConnectionBuffer, 32<<20)
	l.MaxTotalBuffer = cmp.Or(l.MaxTotalBuffer, 256<<20)
	l.MinDHBits = cmp.Or(l.MinDHBits, defaultMinDHBits)
	l.MaxDHBits = cmp.Or(l.MaxDHBits, defaultMaxDHBits)
	l.HandshakeTimeout = cmp.Or(l.HandshakeTimeout, 10*time.Second)
	l.ProgressTimeout = cmp.Or(l.ProgressTimeout, 2*time.Minute)
	l.IdleTimeout = cmp.Or(l.IdleTimeout, time.Hour)
	return l
}

// complete fills in the defaults, and says what is missing or unsafe.
func (o *Options) complete() (err error) {
	const smallestMaxChunk = 128 << 10
	o.Limits = o.withDefaults()
	switch {
	case o.Handler == nil || o.Directory == nil || o.Key == nil || o.ChallengeKey == nil:
		return errors.New("a DOP server needs a Handler, a Directory, a Key and a ChallengeKey")
	case o.Key.Public().Equal(o.ChallengeKey.Public()):
		return errors.New("the challenge key must differ from the repository key, or anyone could have the server prove its identity for them")
	case o.RequireTLS && o.Key.Public().Algorithm() != "RSA":
		return errors.New("TLS is required, but it needs an RSA repository key")
	case o.MinDHBits < defaultMinDHBits || o.MinDHBits > o.MaxDHBits:
		return fmt.Errorf("the smallest Diffie-Hellman group must have from %d to %d bits, not %d", defaultMinDHBits, o.MaxDHBits, o.MinDHBits)
	case o.MaxChunk < smallestMaxChunk:
		return fmt.Errorf("the limit on a chunk must be at least %d bytes, which clients send; it is %d", smallestMaxChunk, o.MaxChunk)
	case min(o.MaxMessage, o.MaxChannels, o.MaxConnections, o.MaxConnectionsPerAddress, o.MaxCalls, o.MaxCallsPerAddress, o.MaxConnectionBuffer, o.MaxTotalBuffer) < 0,
		min(o.HandshakeTimeout, o.ProgressTimeout, o.IdleTimeout) < 0:
		return errors.New("a limit of the DOP server is negative")
	}
	if o.Cipher, err = parseCipher(string(o.Cipher)); err != nil {
		return err
	}
	return handle.CheckName(o.ID)
}
