package server

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	handleserver "github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
	"github.com/dorepo/dorepo/storage/sqlstore"
)

type handlePart struct {
	resolver     *resolver.Resolver
	handleServer *handleserver.Server
}

// off is how the handle packages write the "none" that the settings write as 0.
const off = -1

func (s *Server) startHandle(context.Context) (err error) {
	set := &s.settings.Handle
	if err := set.Check(); err != nil {
		return err
	}
	if s.resolver, err = s.newResolver(); err != nil {
		return err
	}
	index := sqlstore.NewHandleIndex(s.storage.Store)
	s.background(func(ctx context.Context) { index.Run(ctx, s.log) })
	options := handleserver.Options{
		Store: s.roster.Guarded(&s.member, s.settings.Root == ""), Site: s.member.Site, Key: s.keys.site, Resolver: s.resolver, Candidates: index.Candidates,
		Admins: []handle.Ref{s.roster.Admin, {Handle: s.roster.Repository}}, Recursive: set.Recursive, ReadOnly: s.writeAt,
		Limits: set.Limits, Log: s.log, Observe: observeHandles(s.metrics),
	}
	options.Limits.UDPRate = cmp.Or(set.Limits.UDPRate, off)
	for _, text := range set.Admins {
		admin, err := handle.ParseRef(text)
		if err != nil {
			return fmt.Errorf("--handle-admin: %w", err)
		}
		options.Admins = append(options.Admins, admin)
	}
	if set.Referral != "" {
		if options.Referral, err = handle.ParseName(set.Referral); err != nil {
			return fmt.Errorf("--handle-referral: %w", err)
		}
	}
	if options.Replication, err = s.handleReplication(); err != nil {
		return err
	}
	if s.handleServer, err = handleserver.New(options); err != nil {
		return err
	}
	s.onDrain(s.handleServer.Shutdown)
	s.serve("Handle over TCP", func() error { return s.handleServer.ServeTCP(s.handleListener) })
	s.serve("Handle over UDP", func() error { return s.handleServer.ServeUDP(s.handlePackets) })
	return nil
}

func (s *Server) newResolver() (_ *resolver.Resolver, err error) {
	set := &s.settings.Handle
	options := resolver.Options{
		Local: s.repository.Handles(), SitePrefixes: set.ResolverPrefixes, Timeout: set.ResolverTimeout,
		CacheBytes: cmp.Or(set.CacheBytes, off), KeyAge: set.KeyAge, MaxRounds: set.MaxRounds,
	}
	if options.Root, err = userfile.ParseOptional("--root", s.settings.Root, resolver.ParseRoot); err != nil {
		return nil, err
	}
	if options.Site, err = userfile.ParseOptional("--resolver-site", set.ResolverSite, handle.ParseSite); err != nil {
		return nil, err
	}
	return resolver.New(options), nil
}

func observeHandles(registry *prometheus.Registry) func(wire.Opcode, wire.Code) {
	total := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "dorepo_handle_requests_total", Help: "Handle protocol requests, by response code. Code 3 is a limit that was reached.",
	}, []string{"operation", "code"})
	registry.MustRegister(total)
	resolved := total.WithLabelValues(wire.OpResolve.String(), "1") // nearly all, so spared the look-up
	return func(op wire.Opcode, code wire.Code) {
		if op == wire.OpResolve && code == wire.CodeSuccess {
			resolved.Inc()
			return
		}
		total.WithLabelValues(op.String(), strconv.Itoa(int(code))).Inc()
	}
}
