package resolver

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// address fills in what a request needs to go to e.
func (e Endpoint) address(request *wire.Message) {
	var id [4]byte
	rand.Read(id[:])
	request.RequestID = binary.BigEndian.Uint32(id[:])>>1 | 1
	request.Version, request.Suggested = min(max(e.Version, wire.V2Dot1), wire.Current), wire.Current
	request.Serial = e.Serial
	request.Expires = uint32(time.Now().Add(wire.Lifetime).Unix())
}

// link is a request that has been sent, and the way that its responses come.
type link struct {
	to      Endpoint
	request *wire.Message
	conn    net.Conn // for TCP
	read    func() (wire.Envelope, []byte, error)
	close   func()
}

var (
	errTimeout = errors.New("no answer in time")
	errCrashed = errors.New("the server broke off the request")
)

// send delivers an encoded request. An error is unanswered if nothing was sent.
func (r *Resolver) send(ctx context.Context, to Endpoint, request *wire.Message, encoded []byte) (*link, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	watchdog := time.AfterFunc(r.opts.Timeout, func() { cancel(errTimeout) })
	defer watchdog.Stop()
	explain := func(err error) error {
		if _, unsent := err.(unanswered); err != nil && !unsent && ctx.Err() != nil { //nolint:errorlint // never wrapped here
			return context.Cause(ctx)
		}
		return err
	}
	l := &link{to: to, request: request}
	var source io.Closer
	var err error
	if to.Protocol == handle.HTTP || to.Protocol == handle.HTTPS {
		source, err = l.post(ctx, r.http, encoded)
	} else {
		source, err = l.dial(ctx, encoded, r.opts.Timeout)
	}
	if err != nil {
		defer cancel(nil)
		return nil, explain(err)
	}
	read := l.read
	l.read = func() (wire.Envelope, []byte, error) {
		watchdog.Reset(r.opts.Timeout)
		defer watchdog.Stop()
		e, payload, err := read()
		return e, payload, explain(err)
	}
	l.close = func() {
		source.Close()
		cancel(nil)
	}
	return l, nil
}

func (l *link) dial(ctx context.Context, encoded []byte, timeout time.Duration) (io.Closer, error) {
	network := "tcp"
	if l.to.Protocol == handle.UDP {
		network = "udp"
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, l.to.Address)
	if err != nil {
		return nil, unanswered{err}
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	if l.to.Protocol == handle.UDP {
		if len(encoded) > wire.DatagramBytes {
			fragmented := *l.request
			fragmented.Truncated = true
			encoded = fragmented.Append(nil)
		}
		l.read = func() (wire.Envelope, []byte, error) {
			return l.overUDP(conn, wire.AppendDatagrams(nil, encoded), timeout)
		}
		return conn, nil
	}
	l.conn, l.read = conn, func() (wire.Envelope, []byte, error) { return readMessage(conn) }
	_, err = conn.Write(encoded)
	return conn, err
}

// overUDP sends the request up to three times, waiting a little longer after each.
func (l *link) overUDP(conn net.Conn, datagrams []byte, timeout time.Duration) (wire.Envelope, []byte, error) {
	buffer := make([]byte, 4*wire.DatagramBytes)
	for attempt := range time.Duration(3) {
		for datagram := range slices.Chunk(datagrams, wire.DatagramBytes) {
			if _, err := conn.Write(datagram); err != nil {
				return wire.Envelope{}, nil, err
			}
		}
		if err := conn.SetReadDeadline(time.Now().Add((attempt + 1) * min(timeout/20, time.Second/2))); err != nil {
			return wire.Envelope{}, nil, err
		}
		var assembly wire.Assembly // each response has its own signature, so fragments cannot be mixed
		for {
			n, err := conn.Read(buffer)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			} else if err != nil {
				return wire.Envelope{}, nil, err
			}
			e, fragment, err := wire.ParseEnvelope(buffer[:n])
			if err != nil || e.RequestID != l.request.RequestID || e.Check(wire.MaxMessageBytes) != nil {
				continue
			}
			if e.Whole(fragment) {
				return e, fragment[:e.Length], nil
			}
			if payload, complete := assembly.Add(e, fragment); complete {
				return e, payload, nil
			}
		}
	}
	return wire.Envelope{}, nil, errTimeout
}

func newTunnel() *http.Transport {
	return &http.Transport{
		Proxy:             http.ProxyFromEnvironment,
		DisableKeepAlives: true,
		// Servers' certificates are self-signed. It is the site's key, on each message, that is checked.
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
	}
}

func (l *link) post(ctx context.Context, transport *http.Transport, encoded []byte) (io.Closer, error) {
	url := handle.Fold(l.to.Protocol.String()) + "://" + l.to.Address + "/"
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(encoded))
	if err != nil {
		return nil, unanswered{err}
	}
	request.Header.Set("Accept", wire.MediaType)
	request.Header.Set("Content-Type", wire.MediaType)
	response, err := transport.RoundTrip(request) //nolint:bodyclose // the link closes it
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return nil, unanswered{err}
	} else if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		response.Body.Close()
		return nil, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	l.read = func() (wire.Envelope, []byte, error) { return readMessage(response.Body) }
	return response.Body, nil
}

func readMessage(r io.Reader) (wire.Envelope, []byte, error) {
	e, err := wire.ReadEnvelope(r)
	if err == nil {
		err = e.Check(wire.MaxMessageBytes)
	}
	if err != nil {
		return e, nil, err
	}
	payload, err := e.ReadPayload(r)
	return e, payload, err
}

// receive returns the next response, checked as far as the request asked for.
// key is the session's, if there is one.
func (l *link) receive(key *wire.SessionKey) (*wire.Message, error) {
	e, payload, err := l.read()
	if err != nil {
		return nil, err
	}
	parse := wire.Parse
	if key != nil {
		parse = key.Open
	}
	m, err := parse(e, payload)
	switch {
	case err != nil:
		return nil, err
	case m.RequestID == 0 && m.Code == wire.CodeBusy: // sent before the request was read
		_, refusal := m.Result()
		return nil, refusal
	case m.Op == 0 && m.Code == wire.CodeError: // Handle.Net's answer to an exception, as for an unknown opcode
		_, refusal := m.Result()
		return nil, fmt.Errorf("%w (it says: %s)", errCrashed, refusal.Error())
	case m.RequestID != l.request.RequestID:
		return nil, errors.New("the response is for another request")
	case m.Expires != 0 && int64(m.Expires) < time.Now().Unix():
		return nil, errors.New("the response has expired: check the clocks of both machines")
	}
	if err := l.check(&m, key); err != nil {
		// A refusal that cannot be trusted is still worth showing, though not acting on.
		if _, refusal := m.Result(); refusal != nil {
			return &m, fmt.Errorf("%w (it says: %s)", err, refusal.Error())
		}
		return &m, err
	}
	return &m, nil
}

func (l *link) check(m *wire.Message, key *wire.SessionKey) error {
	if l.request.Flags.Has(wire.RequestDigest) && !m.Answers(l.request) {
		return errors.New("the response lacks the digest of the request")
	}
	if !l.request.Flags.Has(wire.Certify) {
		return nil
	}
	if key != nil && m.HasMAC() {
		if _, err := key.Check(m); err != nil {
			return errors.New("the response's MAC is wrong")
		}
		return nil
	}
	public, err := handle.UnmarshalPublicKey(l.to.Key)
	if err == nil {
		err = m.Verify(public)
	}
	if err != nil {
		return fmt.Errorf("the response is not certified by the site's key: %w", err)
	}
	return nil
}
