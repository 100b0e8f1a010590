package mirror

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
)

// A mirror that cannot reach its source enrols with the roles of the connection
// reversed. It waits on its DOP port, and the source calls, proving in TLS a key
// that the invitation pins. Only then does the mirror send its token, which is
// how the source knows whom it has called.

const (
	reverseProtocol = "dorepo-enrol"
	reverseTimeout  = 10 * time.Second
)

// verdict is the source's answer to an enrolment.
type verdict struct {
	Welcome welcome `json:"welcome"`
	Refusal string  `json:"refusal,omitempty"`
}

func (n *Node) reverseTLS() (*tls.Config, error) {
	now := time.Now()
	certificate, err := dop.IssueCertificate(dop.Delegation{
		Subject: n.options.ID, Issuer: n.options.ID, NotBefore: now, NotAfter: now.Add(time.Hour),
	}, n.options.Key)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: n.options.Key.Crypto()}},
		MinVersion:   tls.VersionTLS13, NextProtos: []string{reverseProtocol}, SessionTicketsDisabled: true,
		ClientAuth: tls.RequireAnyClientCert, InsecureSkipVerify: true, // see the top of the file
	}, err
}

// awaitSource is the mirror's end.
func (n *Node) awaitSource(ctx context.Context, invitation *Invitation, request enrolment, listener net.Listener) (welcome, error) {
	tcp, ok := listener.(*net.TCPListener)
	if !ok {
		return welcome{}, errors.New("waiting for a source needs a TCP listener")
	}
	config, err := n.reverseTLS()
	if err != nil {
		return welcome{}, err
	}
	config.VerifyConnection = func(state tls.ConnectionState) error {
		key, err := handle.NewPublicKey(state.PeerCertificates[0].PublicKey)
		if err != nil || !slices.ContainsFunc(invitation.Servers, func(s InvitingServer) bool { return bytes.Equal(s.Key, key.Marshal()) }) {
			return errors.New("the caller's key is not in the invitation")
		}
		return nil
	}
	n.options.Log.Info().Stringer("address", listener.Addr()).Msg("waiting for the source to call")
	defer tcp.SetDeadline(time.Time{}) //nolint:errcheck // it fails only once the listener is closed
	for ctx.Err() == nil && time.Now().Before(invitation.Expires) {
		if err := tcp.SetDeadline(time.Now().Add(time.Second / 4)); err != nil {
			return welcome{}, err
		}
		conn, err := tcp.Accept()
		if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() {
			continue
		} else if err != nil {
			return welcome{}, err
		}
		var answer verdict
		err = converse(ctx, tls.Server(conn, config), func(secure *tls.Conn) error {
			if _, err := secure.Write(encode(request)); err != nil {
				return err
			}
			return json.NewDecoder(io.LimitReader(secure, maxControlBytes)).Decode(&answer)
		})
		switch {
		case err != nil:
			n.options.Log.Warn().Err(err).Stringer("from", conn.RemoteAddr()).Msg("a caller did not enrol this server")
		case answer.Refusal != "":
			return welcome{}, errors.New(answer.Refusal)
		default:
			return answer.Welcome, nil
		}
	}
	return welcome{}, errors.Join(ctx.Err(), errors.New(`the source did not call before the invitation expired: get another from "dorepo mirror invite"`))
}

// callInvited is the source's end.
func (n *Node) callInvited(ctx context.Context, address string) error {
	config, err := n.reverseTLS()
	if err != nil {
		return err
	}
	conn, err := (&net.Dialer{Timeout: reverseTimeout}).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	return converse(ctx, tls.Client(conn, config), func(secure *tls.Conn) error {
		if err := secure.Handshake(); err != nil {
			return err
		}
		if secure.ConnectionState().NegotiatedProtocol != reverseProtocol {
			return errors.New("the server there is not waiting to join")
		}
		var request enrolment
		if err := json.NewDecoder(io.LimitReader(secure, maxEnrolmentBytes)).Decode(&request); err != nil {
			return err
		}
		var answer verdict
		var refusal error
		if answer.Welcome, refusal = n.enrol(ctx, request); refusal != nil {
			answer = verdict{Refusal: refusal.Error()}
		}
		_, err := secure.Write(encode(answer))
		return errors.Join(refusal, err)
	})
}

func converse(ctx context.Context, conn *tls.Conn, talk func(*tls.Conn) error) error {
	ctx, cancel := context.WithTimeout(ctx, reverseTimeout)
	defer cancel()
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.NetConn().Close() })()
	return talk(conn)
}

// invited returns where servers may be waiting to be called.
func (n *Node) invited(ctx context.Context) (map[string]string, error) {
	invitations, err := loadAll[issued](ctx, n, invitationState)
	if err != nil {
		return nil, err
	}
	addresses := map[string]string{}
	for hash, invitation := range invitations {
		if invitation.PushTo != "" && !invitation.Finished && time.Now().Before(invitation.Expires) {
			addresses[hash] = invitation.PushTo
		}
	}
	return addresses, nil
}

// keepCalling calls an invited server until it is seen to serve DOP, since it may have lost the answer.
func (n *Node) keepCalling(ctx context.Context, hash, address string) {
	for pause := (backoff{}); pause.sleep(ctx); {
		err := n.callInvited(ctx, address)
		if err == nil {
			continue
		}
		n.options.Log.Debug().Err(err).Str("address", address).Msg("calling an invited mirror")
		var invitation issued
		if n.load(ctx, invitationState+hash, &invitation) != nil || invitation.Number == 0 {
			continue
		}
		members, _ := n.options.Roster.Members(ctx) // without them, the next turn tries again
		if i := slices.IndexFunc(members, func(m Member) bool { return m.Number == invitation.Number }); i >= 0 {
			if _, err := askServer[Status](ctx, n, members[i], n.options.Key, opStatus, none{}); err == nil {
				invitation.Finished = true
				if n.repo.SetState(ctx, invitationState+hash, encode(invitation)) == nil {
					return
				}
			}
		}
	}
}
