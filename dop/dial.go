package dop

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/mux"
)

// Security says how a client protects its connections. There is no falling back from one to another.
type Security int

// The choices, from the safest down.
const (
	TLS    Security = iota
	Legacy          // the protocol's own encryption, which anyone in the path can defeat
	Clear           // none; most servers then serve only anonymous callers
)

// Dialer opens connections as one identity. Its zero value is anonymous and uses TLS.
type Dialer struct {
	Auth      Authenticator // nil for an anonymous caller
	Directory Directory     // checks servers whose keys are not given to Dial
	Security  Security
	// MaxVersion is the highest version to offer, from "1.0" to the default, "1.4".
	MaxVersion string

	HandshakeTimeout time.Duration // 10 seconds unless set
	// ProgressTimeout fails an operation when no byte moves for this long: two
	// minutes unless set, and never if negative.
	ProgressTimeout time.Duration
}

// Dial connects to one server of a repository and makes it prove who it is.
// keys, if given, stand in for the HS_PUBKEY values of the repository's handle.
func (d Dialer) Dial(ctx context.Context, repository string, server ServerInfo, keys ...*handle.PublicKey) (*Conn, error) {
	timeout := cmp.Or(d.HandshakeTimeout, DefaultLimits().HandshakeTimeout)
	limited, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no handshake within the limit of %v", timeout))
	defer cancel()
	address := server.Address()
	if d.Security == TLS && server.TLSPort != 0 {
		address = net.JoinHostPort(server.Host, strconv.Itoa(server.TLSPort))
	}
	c, err := d.dial(limited, repository, server, address, keys)
	switch {
	case err == nil:
		return c, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case limited.Err() != nil:
		err = context.Cause(limited)
	}
	failure := unstarted(ErrNetwork, err)
	failure.Message = fmt.Sprintf("connect to %s at %s: %s", repository, address, failure.Message)
	return nil, failure
}

func (d Dialer) dial(ctx context.Context, repository string, server ServerInfo, address string, keys []*handle.PublicKey) (*Conn, error) {
	if d.Security == TLS && server.TLSPort == 0 {
		return nil, Errorf(ErrServerAuth, "the server offers no TLS, and legacy encryption was not asked for")
	}
	keys, err := d.serverKeys(ctx, repository, server, keys)
	if err != nil {
		return nil, err
	}
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	conn := raw
	if d.Security == TLS {
		inner := &socket{Conn: raw}
		conn = tlsSocket{tls.Client(inner, clientTLS(repository, keys)), inner}
	}
	c, err := d.greet(conn, repository)
	if err == nil && d.Security != TLS {
		err = d.authenticateServer(ctx, c, keys)
	}
	if !stop() && err == nil {
		err = ctx.Err()
	}
	if err != nil {
		if raw.Close(); c != nil {
			c.mux.Fail(err)
		}
		return nil, channelError(err)
	}
	go c.read()
	return c, nil
}

// serverKeys returns the keys of which the server must hold one.
func (d Dialer) serverKeys(ctx context.Context, repository string, server ServerInfo, given []*handle.PublicKey) ([]*handle.PublicKey, error) {
	switch {
	case d.Security != TLS && len(server.PublicKey) > 0:
		key, err := handle.UnmarshalPublicKey(server.PublicKey)
		if err != nil {
			return nil, Errorf(ErrServerAuth, "the key in the server information: %w", err)
		}
		return []*handle.PublicKey{key}, nil
	case len(given) > 0:
		return given, nil
	case d.Directory == nil:
		return nil, Errorf(ErrServerAuth, "there is neither a key nor a resolver to check the server with")
	}
	keys, err := d.Directory.PublicKeys(ctx, repository)
	if err != nil {
		return nil, Errorf(ErrCannotLocate, "look up the repository's keys: %w", err)
	}
	return slices.Collect(maps.Values(keys)), nil
}

// greet exchanges the init line and its answer.
func (d Dialer) greet(conn net.Conn, repository string) (*Conn, error) {
	offered := slices.Index([]string{"1.0", "1.1", "1.2", "1.3", "1.4"}, cmp.Or(d.MaxVersion, "1.4"))
	if offered < 0 {
		return nil, Errorf(ErrProtocol, "unknown version %q", d.MaxVersion)
	}
	init := Message{"init", slices.Concat(NewPairs("protocol", "dop"), versionPairs(offered), NewPairs(extension, "1"))}
	if _, err := conn.Write(init.Append(nil)); err != nil {
		return nil, err
	}
	reader := bufio.NewReaderSize(conn, maxInitLine)
	answer, err := readMessage(reader, maxInitLine)
	if err != nil {
		return nil, Errorf(cmp.Or(CodeOf(err), ErrNetwork), "no answer to init: %s", err.Error())
	}
	if err := answer.Err(); err != nil {
		return nil, err
	}
	minor, err := answer.Int("protocol_minor_version", int64(offered))
	if !strings.EqualFold(answer.Get("status"), "OK") || answer.Get("protocol_major_version") != "1" || err != nil || minor < 0 || minor > int64(offered) {
		return nil, Errorf(ErrProtocol, "unexpected answer to init: %.200q", answer.String())
	}

	limits := DefaultLimits()
	c := &Conn{repository: repository, auth: d.Auth, caller: AnonymousID}
	if d.Auth != nil {
		c.caller = d.Auth.ID()
	}
	// A server may put all of an object's attributes in one message, however they were set.
	c.link = link{minor: int(minor), maxMessage: 16 * limits.MaxMessage, onRequest: c.control, done: make(chan struct{})}
	_, c.extended = answer.Lookup(extension)
	channels, _ := answer.Int("max_channels", int64(limits.MaxChannels))
	// Half, since the server counts an abandoned call until its handler returns.
	c.capacity = int(min(max(channels/2, 1), maxStreams))
	c.maxRequest, _ = answer.Int("max_message", 0)
	c.mux = mux.New(conn, reader, mux.Config{
		Control: c.receive, AppendSignal: appendSignal, SendBlock: minor >= 1,
		MaxChunk: limits.MaxChunk, MaxChannels: maxStreams, MaxBuffered: 4 * limits.MaxConnectionBuffer,
		Timeout: max(cmp.Or(d.ProgressTimeout, limits.ProgressTimeout), 0),
	})
	return c, nil
}

// authenticateServer challenges the server, and starts the protocol's own encryption.
func (d Dialer) authenticateServer(ctx context.Context, c *Conn, keys []*handle.PublicKey) error {
	nonce := randomBytes(28)
	m := NewMessage("authenticate", "entity_id", c.caller, "digest_alg", "sha1")
	m.AddBool("setup_encryption", d.Security == Legacy)
	m.AddBytes("nonce", nonce)
	var exchange *handle.DHKey
	if d.Security == Legacy {
		exchange = handle.DefaultDHGroup().GenerateKey()
		addDHKey(&m.Pairs, exchange)
	}

	// Chunks are read here, one by one, because the next may be encrypted.
	arrival, forget := c.ask(m)
	defer forget()
	for len(arrival) == 0 {
		if err := c.mux.ReadChunk(); err != nil {
			return err
		}
	}
	answer := <-arrival
	if err := answer.Err(); err != nil {
		return err
	}
	p, err := parseProof(answer, nonce, c.minor)
	if err != nil {
		return Errorf(ErrServerAuth, "the server's proof: %w", err)
	}
	valid := !p.secret && p.signedBy(keys...)
	if p.secret && d.Directory != nil {
		valid, err = p.verify(ctx, d.Directory, c.repository)
	}
	if !valid {
		return Errorf(ErrServerAuth, "%w", cmp.Or(err, errors.New("the server's proof matches none of its published keys")))
	}
	if exchange != nil {
		cipher, err := finishKeyExchange(exchange, answer.Pairs, c.minor)
		if err != nil {
			return err
		}
		c.mux.SetCipher(cipher)
	}
	return nil
}
