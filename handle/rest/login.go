package rest

import (
	"cmp"
	"crypto/rand"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/throttle"
	"github.com/dorepo/dorepo/handle/wire"
)

// ErrLogin is a login that was checked, and failed.
var ErrLogin = errors.New("the login failed")

var (
	errNotVerified = fmt.Errorf("%w: the identity was not verified", ErrLogin)
	errPlainHTTP   = errors.New("logging in needs HTTPS")
	errThrottled   = errors.New("too many failed logins from this address; try again shortly")
)

// A source may fail freeFailures times for one identity, then once in each
// interval. For all identities together it gets sharedFactor times as much, so
// that one broken script does not lock out the others at its address.
const (
	freeFailures    = 10
	failureInterval = 2 * time.Second
	sharedFactor    = 10
)

// The defaults of LoginOptions.
const (
	DefaultMaxSessions    = 10_000
	DefaultSessionTimeout = 30 * time.Minute
)

// LoginOptions configure a Login. Resolver is required.
type LoginOptions struct {
	// Resolver finds keys and checks secrets.
	Resolver *resolver.Resolver
	// MaxSessions bounds the authenticated sessions; past it, the longest unused ends.
	MaxSessions int
	// SessionTimeout ends a session that is not used. None lasts over a day.
	SessionTimeout time.Duration
	Log            zerolog.Logger
}

// Login tells who sent an HTTP request, by Basic or Handle authorization or a
// client certificate. It takes a request to be encrypted if its TLS field is set.
type Login struct {
	sessions *sessions
	log      zerolog.Logger

	ofOne, ofAll *throttle.Throttle // failures for one identity, and for all together
}

// NewLogin returns a Login with no sessions.
func NewLogin(opts LoginOptions) *Login {
	return &Login{
		log:      opts.Log,
		ofOne:    throttle.New(freeFailures, failureInterval, 0),
		ofAll:    throttle.New(freeFailures*sharedFactor, failureInterval/sharedFactor, 0),
		sessions: newSessions(opts.Resolver, cmp.Or(opts.MaxSessions, DefaultMaxSessions), cmp.Or(opts.SessionTimeout, DefaultSessionTimeout)),
	}
}

// Authenticate returns who sent r. A stranger is the zero Ref, and no error. What
// a browser sends unasked (Basic, a certificate) counts for nothing when another
// site caused the request. Answer an error with Challenge.
func (l *Login) Authenticate(r *http.Request) (handle.Ref, error) {
	if r.TLS == nil {
		if r.Header.Get("Authorization") != "" {
			return handle.Ref{}, errPlainHTTP
		}
		return handle.Ref{}, nil
	}
	params, err := authorizationOf(r)
	if err != nil {
		return handle.Ref{}, err
	}
	proof, err := l.identify(r, params)
	if proof == nil {
		return handle.Ref{}, err
	}
	return proof.Who, nil
}

// identify returns nil for a stranger.
func (l *Login) identify(r *http.Request, params authorization) (*ticket, error) {
	if user, secret, isBasic := r.BasicAuth(); isBasic {
		// Another site needs a preflight for these two, and that never allows remembered logins.
		if !fromOtherSite(r) || r.Method == http.MethodPut || r.Method == http.MethodDelete {
			return l.basic(r, user, secret)
		}
	}
	if params["sessionid"] != "" || params.hasProof() {
		if proof, err := l.inSession(r, params); proof != nil || err != nil {
			return proof, err
		}
	}
	if len(r.TLS.PeerCertificates) == 0 || params["clientcert"] == "false" || fromOtherSite(r) {
		return nil, nil
	}
	return l.certificate(r, r.TLS.PeerCertificates[0])
}

func (l *Login) basic(r *http.Request, user, secret string) (*ticket, error) {
	// "curl -u 300:P/name:secret" leaves the identity's own colon unescaped.
	if _, err := strconv.ParseUint(user, 10, 32); err == nil {
		if name, rest, found := strings.Cut(secret, ":"); found {
			user, secret = user+":"+name, rest
		}
	}
	id, err := parseIdentity(user)
	if err != nil {
		return nil, err
	}
	return l.bySecret(r, id, []byte(secret))
}

var errNoSession = fmt.Errorf("%w: the session is unknown or has ended", ErrLogin)

// checkInterval is how long a session goes on without a look at its key.
const checkInterval = time.Second / 4

// inSession takes a proof if one is offered, and returns the session's, if it has any.
func (l *Login) inSession(r *http.Request, params authorization) (proof *ticket, err error) {
	ctx, id := r.Context(), params["sessionid"]
	proof, live := l.sessions.find(ctx, id)
	switch {
	case !live:
		err = errNoSession
	case params.hasProof():
		proof, err = l.checkAnswer(r, l.sessions.nonce(id), params)
	case proof != nil && time.Since(proof.Checked).Abs() >= checkInterval:
		proof.Checked = time.Now()
		if err = l.sessions.check(ctx, proof); errors.Is(err, ErrLogin) {
			l.sessions.put(ctx, id, ticket{})
		}
	}
	if err != nil || proof == nil {
		return nil, err
	}
	l.sessions.put(ctx, id, *proof)
	return proof, nil
}

func (l *Login) checkAnswer(r *http.Request, nonce []byte, params authorization) (*ticket, error) {
	a, err := params.answer()
	if err != nil {
		return nil, err
	}
	if a.secretProof != nil {
		return l.byProof(r, a.id, nonce, a.cnonce, a.secretProof)
	}
	return l.byKey(r, a.id, func(key *handle.PublicKey) bool {
		return key.Verify(a.hash, slices.Concat(nonce, a.cnonce), a.signature) == nil
	})
}

// CheckSecret checks an HS_SECKEY that came in r by other means, such as a form.
// Whether r must be encrypted is for the caller to say.
func (l *Login) CheckSecret(r *http.Request, id handle.Ref, secret []byte) error {
	_, err := l.bySecret(r, id, secret)
	return err
}

func (l *Login) bySecret(r *http.Request, id handle.Ref, secret []byte) (*ticket, error) {
	// The secret's own server may be another, which only ever sees a proof.
	challenge := make([]byte, 16+32)
	rand.Read(challenge)
	proof, err := handle.ProveSecret(handle.ProofSHA1, secret, challenge)
	if err != nil {
		return nil, err
	}
	return l.byProof(r, id, challenge[:16], challenge[16:], proof)
}

func (l *Login) byProof(r *http.Request, id handle.Ref, nonce, digest, proof []byte) (*ticket, error) {
	return l.attempt(r, id, func(t *ticket) error {
		t.Proof = &wire.Verification{ID: id, Challenge: wire.Challenge{Nonce: nonce, Digest: digest}, Proof: proof}
		return l.sessions.check(r.Context(), t)
	})
}

var oidUID = asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 1}

// certificate goes by the key alone, which TLS has proved: the handle vouches for
// it, not an issuer. A certificate that names no handle was meant for someone else.
func (l *Login) certificate(r *http.Request, certificate *x509.Certificate) (*ticket, error) {
	subject := certificate.Subject.CommonName
	for _, name := range certificate.Subject.Names {
		if uid, isText := name.Value.(string); isText && name.Type.Equal(oidUID) {
			subject = uid
		}
	}
	id, err := handle.ParseRef(subject)
	if err != nil {
		return nil, nil
	}
	key, err := handle.NewPublicKey(certificate.PublicKey)
	if err != nil {
		return nil, fmt.Errorf("%w: the client certificate's key is not RSA", ErrLogin)
	}
	return l.byKey(r, id, key.Equal)
}

// byKey logs in as the key of id that fits. Index 0 stands for any.
func (l *Login) byKey(r *http.Request, id handle.Ref, fits func(*handle.PublicKey) bool) (*ticket, error) {
	const mostTried = 16
	return l.attempt(r, id, func(t *ticket) error {
		keys, _, err := l.sessions.keysOf(r.Context(), id)
		for _, value := range keys[:min(len(keys), mostTried)] {
			if key, err := handle.UnmarshalPublicKey(value.Data); err == nil && fits(key) {
				t.Who.Index, t.Keys = value.Index, digestKeys(value)
				return nil
			}
		}
		return verdict(cmp.Or(err, handle.ErrSignature))
	})
}

// attempt makes one try at logging in, and counts it against the sender if it fails.
func (l *Login) attempt(r *http.Request, claimed handle.Ref, verify func(*ticket) error) (*ticket, error) {
	source, name := clientAddress(r), handle.Fold(claimed.Handle)
	if !l.ofOne.Allows(source, name) || !l.ofAll.Allows(source, "") {
		return nil, errThrottled
	}
	proof := &ticket{Who: claimed, Checked: time.Now()}
	err := verify(proof)
	if errors.Is(err, ErrLogin) {
		l.ofOne.Failed(source, name)
		l.ofAll.Failed(source, "")
		l.log.Info().Stringer("identity", claimed).Str("from", r.RemoteAddr).Msg("HTTP login failed")
	}
	if err != nil {
		return nil, err
	}
	return proof, nil
}

// Challenge sets the headers that ask the sender of r to log in, and returns the
// status to send with them: 401, or 403 over plain HTTP, 429 or 503. cause is
// the error of Authenticate, or nil if a stranger was refused.
func (l *Login) Challenge(w http.ResponseWriter, r *http.Request, cause error) (status int) {
	switch {
	case r.TLS == nil:
		return http.StatusForbidden
	case errors.Is(cause, errThrottled):
		w.Header().Set("Retry-After", strconv.Itoa(int(failureInterval.Seconds())))
		return http.StatusTooManyRequests
	case cause != nil && !errors.Is(cause, ErrLogin):
		l.log.Warn().Err(cause).Msg("an HTTP login could not be checked")
		return http.StatusServiceUnavailable
	}
	params, _ := authorizationOf(r)
	id := params["sessionid"]
	if _, live := l.sessions.find(r.Context(), id); !live {
		id = l.sessions.open()
	}
	challenge := l.sessions.challenge(id)
	if cause != nil {
		challenge += ", error=" + quote(cause.Error())
	}
	// A script that speaks the Handle scheme does not want the browser's password box.
	if params == nil && r.Header.Get("X-Requested-With") == "" && !fromOtherSite(r) {
		w.Header().Add("WWW-Authenticate", `Basic realm="handle"`)
	}
	w.Header().Add("WWW-Authenticate", challenge)
	return http.StatusUnauthorized
}

func clientAddress(r *http.Request) netip.Addr {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	return peer.Addr().Unmap()
}

// fromOtherSite reports whether another origin made a browser send r. Following
// a link does not count, since that origin learns nothing and changes nothing.
func fromOtherSite(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin", "none":
		return false
	case "":
		origin := r.Header.Get("Origin")
		u, err := url.Parse(origin)
		return origin != "" && (err != nil || u.Scheme != "https" || u.Host != r.Host)
	}
	return r.Method != http.MethodGet || r.Header.Get("Sec-Fetch-Dest") != "document"
}
