package server

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/dorepo/dorepo/operations/web"
)

type webPart struct {
	site *web.Site
}

func (s *Server) startWeb(ctx context.Context) error {
	set := &s.settings.Web
	options := web.Options{
		Service: s.operations, Handles: s.handleServer, Resolver: s.resolver, Login: s.login(),
		Name: set.Name, Version: s.version, PublicURL: set.PublicURL, CiteURL: set.CiteURL,
		RemoteURL:   "https://" + net.JoinHostPort(s.advertised.httpHost, strconv.Itoa(int(s.advertised.httpPort))),
		SessionLife: set.SessionLife, LinkLife: set.LinkLife, Peers: s.peers, Log: s.log,
	}
	// Plain HTTP spares a browser on this machine the warning about a self-signed certificate.
	options.LocalURL = options.RemoteURL
	if local := localAddress(s.httpListener); local.Addr().IsLoopback() {
		options.LocalURL = "http://" + local.String()
	}
	s.site = web.New(options)
	if !set.PrintLink {
		return nil
	}
	// The server is of use without the link, as on a full disk.
	if link, err := s.site.SignInLink(ctx, s.roster.Admin, true); err != nil {
		s.log.Warn().Err(err).Msg("cannot make a sign-in link for the console")
	} else {
		s.hints = append(s.hints, fmt.Sprintf("Sign in to the console, once, until %s (\"dorepo console\" prints another link):\n  %s",
			time.Now().Add(set.LinkLife).Format("15:04 MST"), link))
	}
	return nil
}

// peers describes each log that flows to or from another copy.
func (s *Server) peers(ctx context.Context) (peers []web.Peer, err error) {
	status, err := s.mirror.Status(ctx)
	for _, flow := range status.Flows {
		peer := web.Peer{Name: flow.Peer, Role: "sends " + flow.Log, Lag: flow.Lag}
		if flow.Outgoing {
			peer.Role = "receives " + flow.Log
		}
		if flow.Failing {
			peer.Error = cmp.Or(flow.Error, "no contact")
		}
		peers = append(peers, peer)
	}
	return peers, err
}

// withWeb serves objects and the console, and passes the rest to next.
func (s *Server) withWeb(next http.Handler) http.Handler { return s.site.Handler(next) }
