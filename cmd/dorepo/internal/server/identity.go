package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/roster"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations/web"
	"github.com/dorepo/dorepo/repo"
)

type identityPart struct {
	keys       serverKeys
	passphrase []byte
	advertised advertised
	// member is this server as the handles list it; its Site is the Handle site.
	member roster.Member
}

// publishIdentity makes the handles and the data folder describe this server
// as it now is. Every start runs it, so one that was cut short is completed.
func (s *Server) publishIdentity(ctx context.Context) (err error) {
	if err := s.settings.Web.Check(); err != nil {
		return err
	}
	if s.advertised, err = s.advertise(ctx); err != nil {
		return err
	}
	at := &s.advertised
	s.member = roster.Member{
		Number: s.info.Number,
		DOP: dop.ServerInfo{
			Host: at.dopHost, Port: int(at.dopPort), TLSPort: int(at.dopPort),
			PublicKey: s.keys.challenge.Public().Marshal(),
		},
		Site: handle.NewSite(at.handleHost, at.handlePort, at.httpPort, s.keys.site.Public()),
		Key:  s.keys.repository.Public().Marshal(),
	}
	if err := s.enlist(ctx); err != nil {
		return err
	}
	if url := strings.TrimSuffix(s.settings.Web.PublicURL, "/"); url != "" && s.writeAt == "" {
		if err := s.roster.PublishURL(ctx, url); err != nil {
			return err
		}
	} else if url == "" && s.settings.Web.CiteURL != "" {
		s.log.Warn().Msg("--cite-url is set without --public-url, so objects' handles get no URL by which that proxy could redirect")
	}
	info := s.info
	info.Number, info.OwnRoot = s.member.Number, s.settings.Root == ""
	info.DOP, info.Handle, info.HTTP = localAddress(s.dopListener), localAddress(s.handleListener), localAddress(s.httpListener)
	info.SiteKey, info.ChallengeKey, info.RepositoryKey = s.keys.site.Public().Marshal(), s.member.DOP.PublicKey, s.member.Key
	return errors.Join(s.folder.WriteInfo(info), s.folder.WriteSite(s.member.Site))
}

// handleURL gives each new object's handle its landing page, if it is known where that is.
func (s *Server) handleURL() func(id string) handle.Value {
	if s.settings.Web.PublicURL == "" {
		return nil
	}
	return func(id string) handle.Value { return web.PageValue(s.settings.Web.PublicURL, id) }
}

// joinRoster writes this server's entries, and whatever else a new repository lacks.
func (s *Server) joinRoster(ctx context.Context) error {
	handles := s.roster.Store
	if err := handles.SetHomed(ctx, s.info.Prefix, true); err != nil {
		return err
	}
	if ownRoot := s.settings.Root == ""; ownRoot || s.info.OwnRoot {
		if err := handles.SetHomed(ctx, handle.RootPrefix, ownRoot); err != nil {
			return err
		}
	}
	if err := s.publishAdmin(ctx); err != nil {
		return err
	}
	for _, number := range s.settings.RetireServers {
		if err := s.roster.Retire(ctx, uint32(number)); err != nil {
			return fmt.Errorf("--retire-server: %w", err)
		}
	}
	if err := s.chooseNumber(ctx); err != nil {
		return err
	}
	if err := s.roster.Publish(ctx, &s.member); err != nil {
		return err
	}
	for _, id := range []string{s.roster.Repository, s.roster.Admin.Handle} {
		if _, err := s.repository.Create(ctx, repo.NewObject{ID: id}); err != nil && !errors.Is(err, repo.ErrExists) {
			return err
		}
	}
	return nil
}

// chooseNumber keeps the folder's number, unless the folder is a copy of one
// whose server is running. A new folder takes over the entry that has its address.
func (s *Server) chooseNumber(ctx context.Context) error {
	servers, err := s.roster.Servers(ctx)
	for _, server := range servers {
		number, _ := strconv.ParseUint(server.ID, 10, 32)
		switch {
		case server.Address() == s.member.DOP.Address():
			if s.member.Number == 0 {
				s.member.Number = uint32(number)
			}
		case uint32(number) == s.member.Number && s.storage.Store.Shared() && s.runsElsewhere(server):
			s.member.Number = 0
		}
	}
	return err
}

func (s *Server) runsElsewhere(server dop.ServerInfo) bool {
	conn, err := net.DialTimeout("tcp", server.Address(), time.Second)
	if err != nil {
		return false
	}
	defer conn.Close()
	// An old address may lead to this very server, which is listening but does not answer yet.
	if err := conn.SetDeadline(time.Now().Add(time.Second)); err != nil {
		return false
	}
	_, err = conn.Write([]byte("init:protocol=dop&protocol_major_version=1&protocol_minor_version=4\n"))
	if err == nil {
		_, err = conn.Read(make([]byte, 1))
	}
	return err == nil
}
