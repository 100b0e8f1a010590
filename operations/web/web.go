// Package web serves a repository's objects over HTTP: a JSON API, a landing
// page for each identifier, and a console. Whatever a visitor asks for is done
// by an operations.Service or a Handle server, which check the rights.
package web

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/rest"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/operations/internal/budget"
	"github.com/dorepo/dorepo/repo"
)

// Defaults of the Options.
const (
	DefaultSessionLife = 12 * time.Hour
	DefaultLinkLife    = 10 * time.Minute
)

// Options configures a Site. The first four are required.
type Options struct {
	Service  *operations.Service
	Handles  *server.Server
	Resolver *resolver.Resolver
	Login    *rest.Login

	// Name heads every page; by default, the repository's ID does.
	Name    string
	Version string
	// PublicURL is where visitors reach the site. By default, each request says.
	PublicURL string
	// CiteURL precedes an identifier in the link to cite; by default, the site's own URL does.
	CiteURL string
	// LocalURL and RemoteURL start the sign-in links for this machine and for others, unless PublicURL is set.
	LocalURL, RemoteURL string
	// SessionLife is how long a sign-in lasts, and LinkLife how long a sign-in link works.
	SessionLife, LinkLife time.Duration
	// Peers, if set, describes the repository's mirrors and sources for the status page.
	Peers func(context.Context) ([]Peer, error)

	Log zerolog.Logger
}

// Peer is another server with which the repository exchanges changes.
type Peer struct {
	Name  string
	Role  string
	Lag   time.Duration // 0 if it is up to date
	Error string
}

// Site is a repository as browsers and HTTP clients see it.
type Site struct {
	options Options
	service *operations.Service
	repo    *repo.Repository
	prefix  string
	tickets *rest.Tickets
	origins *http.CrossOriginProtection
	routes  []route
	bodies  *budget.Budget
}

// New returns a Site, and registers OpSignIn and OpRelink with the Service.
func New(options Options) *Site {
	options.Name = cmp.Or(options.Name, options.Service.ID())
	options.SessionLife = cmp.Or(options.SessionLife, DefaultSessionLife)
	options.LinkLife = cmp.Or(options.LinkLife, DefaultLinkLife)
	options.PublicURL = strings.TrimSuffix(options.PublicURL, "/")
	options.CiteURL = strings.TrimSuffix(options.CiteURL, "/")
	repository := options.Service.Repository()
	s := &Site{
		options: options, service: options.Service, repo: repository, prefix: handle.Prefix(options.Service.ID()),
		tickets: rest.NewTickets(repository, repository.Handles(), options.Resolver),
		origins: http.NewCrossOriginProtection(),
		bodies:  newBodyBudget(),
	}
	s.routes = append(s.apiRoutes(), s.consoleRoutes()...)
	s.service.Register(operations.Operation{ID: OpSignIn, OnRepository: true, Open: true, Secret: true, Serve: s.serveSignInLink})
	s.service.Register(operations.Operation{ID: OpRelink, OnRepository: true, Writes: true, Reserved: true, Serve: s.serveRelink})
	return s
}

// Handler returns the site's handler. It passes what is neither one of its
// routes nor an object's identifier to proxy, the Handle proxy.
func (s *Site) Handler(proxy http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			r = withCheckedBody(r)
		}
		if !s.serve(w, r) {
			proxy.ServeHTTP(w, s.forProxy(r))
		}
	})
}
