package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	handleserver "github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/operations/mirror"
	"github.com/dorepo/dorepo/repo"
)

type mirrorPart struct {
	mirror     *mirror.Node
	invitation *mirror.Invitation
	foreign    *mirror.Foreign
	// writeAt is where to write instead, if this is a read-only copy.
	writeAt string
}

// readMirrorSettings comes before the storage is opened, since an invitation says how a new one is named.
func (s *Server) readMirrorSettings(context.Context) (err error) {
	if s.foreign, err = s.readForeign(); err != nil {
		return err
	}
	for _, address := range s.settings.Mirror.ObjectMirrors {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return fmt.Errorf("--object-mirror takes HOST:PORT: %w", err)
		}
		// CNRI's server logs what it is pushed under times of its own, so it would come back as news.
		if s.settings.Mirror.Follow.Repository != "" {
			return errors.New("--object-mirror and --follow-repository cannot be used together: changes could circulate for ever")
		}
	}
	path := s.settings.Mirror.Join
	if path == "" {
		return nil
	}
	file, err := os.Open(path)
	if info, _ := s.folder.ReadInfo(); errors.Is(err, fs.ErrNotExist) && info != nil && info.Number != 0 {
		s.log.Warn().Str("file", path).Msg("the invitation of --join is gone; carrying on as before")
		return nil
	} else if err != nil {
		return fmt.Errorf("--join: %w", err)
	}
	defer file.Close()
	if s.invitation, err = mirror.ReadInvitation(file); err != nil {
		return fmt.Errorf("--join %s: %w", path, err)
	}
	prefix := handle.Prefix(s.invitation.Repository)
	if given := s.settings.Prefix; given != "" && handle.Fold(given) != handle.Fold(prefix) {
		return fmt.Errorf("the invitation is for the prefix %s, not %s: leave out --prefix", prefix, given)
	}
	s.settings.Prefix, s.settings.CaseSensitive = prefix, bool(s.invitation.Case)
	return nil
}

func (s *Server) readForeign() (_ *mirror.Foreign, err error) {
	set := &s.settings.Mirror.Follow
	switch {
	case set.Site == "" && set.Repository == "" && set.Identity == "" && set.Key == "":
		return nil, nil
	case set.Site == "" || set.Identity == "" || set.Key == "":
		return nil, errors.New("following needs --follow-site, --follow-identity and --follow-key")
	case !set.Handles && set.Repository == "":
		return nil, errors.New("with --follow-handles=false and no --follow-repository, there is nothing to follow")
	case set.Interval <= 0:
		return nil, errors.New("--follow-interval must be above 0")
	}
	foreign := &mirror.Foreign{Handles: set.Handles, Interval: set.Interval}
	if set.Legacy {
		foreign.Security = dop.Legacy
	}
	if set.Repository != "" {
		if foreign.Repository, err = handle.ParseName(set.Repository); err != nil {
			return nil, fmt.Errorf("--follow-repository: %w", err)
		}
	}
	if foreign.Credentials.ID, err = handle.ParseRef(set.Identity); err != nil {
		return nil, fmt.Errorf("--follow-identity: %w", err)
	}
	passphrase, err := userfile.ParseOptional("--follow-key-passphrase-file", set.PassphraseFile, userfile.Secret)
	if err != nil {
		return nil, err
	}
	foreign.Credentials.Key, err = userfile.ParseOptional("--follow-key", set.Key, func(file []byte) (*handle.PrivateKey, error) {
		return userfile.PrivateKey(file, passphrase)
	})
	if err != nil {
		return nil, err
	}
	if foreign.Site, err = userfile.ParseOptional("--follow-site", set.Site, handle.ParseSite); err != nil {
		return nil, err
	}
	// It leaves out the local store, where the same names may be this server's own.
	root, err := userfile.ParseOptional("--root", s.settings.Root, resolver.ParseRoot)
	foreign.Resolver = resolver.New(resolver.Options{Site: foreign.Site, Root: root})
	return foreign, err
}

// enlist gets this server listed: by its source if it is a mirror, and otherwise by itself.
func (s *Server) enlist(ctx context.Context) error {
	oldKey, _ := s.folder.ReadKey(datadir.RepositoryKey+".old", s.passphrase) // there seldom is one
	s.mirror = mirror.New(s.repository, mirror.Options{
		ID: s.roster.Repository, Roster: s.roster, Key: s.keys.repository, OldKey: oldKey,
		Shared: s.storage.Store.Shared(), Foreign: s.foreign, PushTo: s.settings.Mirror.ObjectMirrors, Log: s.log,
	})
	if s.settings.Mirror.Promote {
		if err := s.mirror.Promote(ctx); err != nil {
			return fmt.Errorf("--promote: %w", err)
		}
	}
	if s.invitation != nil {
		if err := s.mirror.Join(ctx, s.invitation, &s.member, s.dopListener); err != nil {
			return err
		}
	}
	place, err := s.mirror.Place(ctx)
	if err != nil {
		return err
	}
	if s.member.DOP.Label = place.Name; place.Source != "" {
		return s.enlistMirror(ctx, place)
	}
	if s.foreign != nil && !s.settings.Mirror.Follow.Writable {
		s.writeAt = cmp.Or(s.settings.Operations.ReadOnlyAt, "the server that it follows, at "+s.foreign.Site.Servers[0].Address.String())
	}
	if err := s.joinRoster(ctx); err != nil {
		return err
	}
	return s.roster.Prefer(ctx, place.Name)
}

func (s *Server) enlistMirror(ctx context.Context, place mirror.Place) (err error) {
	switch {
	case slices.Contains(s.settings.ReplaceKeys, "admin") || len(s.settings.RetireServers) > 0:
		return errors.New("this server is a mirror: use --replace-key admin and --retire-server at its source")
	case s.foreign != nil:
		return errors.New("this server is a mirror: give the --follow settings to its source")
	}
	if err := s.chooseNumber(ctx); err != nil {
		return err
	}
	if err := s.mirror.Announce(ctx, &s.member); err != nil {
		return err
	}
	if !place.Writable {
		s.writeAt, err = s.mirror.WriteAt(ctx)
		s.writeAt = cmp.Or(s.settings.Operations.ReadOnlyAt, s.writeAt)
	}
	s.hints = append(s.hints, `This server is a mirror. See how it stands with "dorepo mirror status".`)
	return err
}

// handleReplication lets the mirrors that the settings name copy the handles. The repository's own servers are administrators.
func (s *Server) handleReplication() (handleserver.Replication, error) {
	replication := handleserver.Replication{
		Log: s.repository.Instance(),
		Await: func(ctx context.Context, after int64) error {
			_, err := s.repository.Wait(ctx, func(head repo.Head) bool { return head.HandleLog > after })
			return err
		},
	}
	for _, text := range s.settings.Mirror.HandleMirrors {
		reader, err := handle.ParseRef(text)
		if err != nil {
			return replication, fmt.Errorf("--handle-mirror: %w", err)
		}
		replication.Readers = append(replication.Readers, reader)
	}
	return replication, nil
}

func (s *Server) startMirror(context.Context) error {
	if s.writeAt != "" {
		s.operations.SetReadOnly(s.writeAt)
	}
	s.mirror.Register(s.operations)
	s.metrics.MustRegister(mirrorMetrics{s.mirror})
	s.background(s.mirror.Run)
	return nil
}
