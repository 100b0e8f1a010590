package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/roster"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

const (
	defaultPrefix = "local"
	// maxNameBytes is about the most that Postgres can index.
	maxNameBytes = 2048
)

type storagePart struct {
	storage    *datadir.Storage
	info       *datadir.Info
	repository *repo.Repository
	roster     roster.Roster
}

func (s *Server) openStorage(ctx context.Context) (err error) {
	limits := &s.settings.Repository
	switch prefix := s.settings.Prefix; {
	case strings.ContainsFunc(prefix, func(r rune) bool { return r == '/' || unicode.IsSpace(r) || !unicode.IsPrint(r) }),
		strings.EqualFold(prefix, handle.RootPrefix):
		return fmt.Errorf("--prefix %q is not a prefix: give one like 20.500.123, without %s/, slashes or spaces", prefix, handle.RootPrefix)
	case limits.MaxNameBytes > maxNameBytes:
		return fmt.Errorf("--max-name-size cannot be above %d", maxNameBytes)
	case limits.SweepGrace <= 0 || limits.VerifyInterval <= 0 || limits.AuditRetention < 0:
		return errors.New("--sweep-grace and --verify-interval must be above 0, and --audit-retention not below")
	}
	if s.storage, err = s.folder.OpenStorage(ctx, s.settings.Database, s.settings.Elements); err != nil {
		return err
	}
	s.onClose(s.storage.Close)
	s.info = s.storage.Info

	naming, err := s.naming(ctx)
	if err != nil {
		return err
	}
	names := datadir.Info{Prefix: naming.Prefix}
	s.roster = roster.Roster{Repository: names.RepositoryID(), Admin: names.Admin()}
	s.repository, err = s.storage.Repository(ctx, repo.Options{
		Prefix: naming.Prefix, Case: naming.Case, HandleValues: s.roster.ObjectValues(), HandleURL: s.handleURL(), CheckInternal: rights.Check,
		MaxElementBytes: limits.MaxElementBytes, MaxIDBytes: limits.MaxIDBytes, MaxNameBytes: limits.MaxNameBytes,
		MaxAttributeBytes: limits.MaxAttributeBytes, MaxHandlesPerPrefix: limits.MaxHandlesPerPrefix,
		KeepVersions: limits.KeepVersions, SweepGrace: limits.SweepGrace, AuditRetention: limits.AuditRetention, Log: s.log,
		TempDir: s.folder.Path(datadir.TempFolder),
	})
	if err != nil {
		return err
	}
	s.roster.Store = s.repository.Handles()
	return nil
}

// naming is what the settings ask for, and for the rest what the repository has.
func (s *Server) naming(ctx context.Context) (datadir.Naming, error) {
	wanted := datadir.Naming{Prefix: s.settings.Prefix, Case: handle.Case(s.settings.CaseSensitive)}
	stored, err := s.storage.Naming(ctx)
	if stored != nil {
		if wanted.Prefix == "" || handle.Fold(wanted.Prefix) == handle.Fold(stored.Prefix) {
			wanted.Prefix = stored.Prefix
		}
		wanted.Case = wanted.Case || stored.Case
	}
	wanted.Prefix = cmp.Or(wanted.Prefix, defaultPrefix)
	return wanted, err
}

func (s *Server) startUpkeep(context.Context) error {
	s.background(s.repository.Maintain)
	if upkeep := &s.settings.Repository; upkeep.VerifyRate > 0 {
		s.background(func(ctx context.Context) {
			s.repository.VerifyInBackground(ctx, upkeep.VerifyRate, upkeep.VerifyInterval)
		})
	}
	return nil
}
