package resolver

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// Endpoint is one interface of one server.
type Endpoint struct {
	Protocol handle.Protocol
	Address  string // host:port

	// What the server's site says, if it is known. Key is needed to certify.
	Key     []byte // HS_PUBKEY data
	Version wire.Version
	Serial  uint16
}

func (e Endpoint) String() string { return e.Protocol.String() + " " + e.Address }

const (
	maxEndpoints = 32
	penalty      = time.Minute // for which an endpoint that failed is tried last
)

// endpoints lists where to ask about name, best first.
func (r *Resolver) endpoints(sites []*handle.Site, name string, admin bool) []Endpoint {
	var good, suspect []Endpoint
	for _, protocol := range r.opts.Protocols {
		if admin && protocol == handle.UDP {
			continue // a lost response would leave the outcome unknown
		}
		for _, site := range sites {
			server := site.ServerFor(name)
			for _, i := range server.Interfaces {
				if i.Protocol != protocol || admin && !i.Admin || !admin && !i.Query {
					continue
				}
				e := Endpoint{
					Protocol: protocol, Address: netip.AddrPortFrom(server.Address, i.Port).String(),
					Key: server.PublicKey, Version: wire.Version(site.Major)<<8 | wire.Version(site.Minor), Serial: site.Serial,
				}
				if when, failed := r.failed.Get(e.String()); failed && time.Since(when) < penalty {
					suspect = append(suspect, e)
				} else {
					good = append(good, e)
				}
			}
		}
	}
	all := slices.Concat(good, suspect)
	return all[:min(len(all), maxEndpoints)]
}

// unanswered marks a failure after which it is safe to try another endpoint.
type unanswered struct{ error }

func (u unanswered) Unwrap() error { return u.error }

// failOver calls try with each endpoint until one gives a definite outcome.
func (r *Resolver) failOver(ctx context.Context, endpoints []Endpoint, try func(Endpoint) error) error {
	if len(endpoints) == 0 {
		return errors.New("the service has no interface for this request")
	}
	var failures []error
	for _, e := range endpoints {
		err := try(e)
		if err != nil && ctx.Err() != nil {
			return fmt.Errorf("%v: %w", e, context.Cause(ctx))
		}
		_, silent := errors.AsType[unanswered](err)
		refusal, refused := errors.AsType[*wire.Error](err)
		switch {
		case silent:
			r.failed.Add(e.String(), time.Now())
		case !refused || !slices.Contains([]wire.Code{wire.CodeError, wire.CodeBusy, wire.CodeMaintenance}, refusal.Code):
			r.failed.Remove(e.String())
			return err
		}
		failures = append(failures, fmt.Errorf("%v: %w", e, err))
	}
	return noServer(failures)
}

// noServer reports each endpoint's failure, on one line.
type noServer []error

func (n noServer) Unwrap() []error { return n }

func (n noServer) Error() string {
	text := "no server gave an answer"
	for _, err := range n[:min(len(n), 4)] {
		text += "; " + err.Error()
	}
	return text
}

// exchange sends one request, of which it fills in the envelope and the times,
// and returns the response, whatever its code. Under wire.Certify the signature
// has been checked, and under wire.RequestDigest the digest.
func (r *Resolver) exchange(ctx context.Context, to Endpoint, request wire.Message) (*wire.Message, error) {
	to.address(&request)
	link, err := r.send(ctx, to, &request, request.Append(nil))
	if err != nil {
		return nil, err
	}
	defer link.close()
	return link.receive(nil)
}

// SiteInfo asks a server to describe its site. Nothing vouches for the answer
// unless the endpoint has a Key.
func (r *Resolver) SiteInfo(ctx context.Context, from Endpoint) (*handle.Site, error) {
	request := wire.Message{Op: wire.OpSiteInfo, Flags: wire.DefaultFlags, Body: wire.AppendName(nil, "/")}
	if from.Key != nil {
		request.Flags |= wire.Certify | wire.RequestDigest
	}
	response, err := r.exchange(ctx, from, request)
	if err != nil {
		return nil, fmt.Errorf("%v: %w", from, err)
	}
	body, err := response.Result()
	if err != nil {
		return nil, fmt.Errorf("%v: %w", from, err)
	}
	return handle.UnmarshalSite(body)
}
