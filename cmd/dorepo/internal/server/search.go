package server

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/index"
)

// searchFile is the index of a repository on SQLite, in the data folder.
const searchFile = "search.db"

type searchPart struct{ search *search.Engine }

func (s *Server) startSearch(context.Context) error {
	limits := &s.settings.Search
	if limits.Timeout <= 0 || limits.MaxEntries <= 0 || limits.MaxSearches <= 0 || limits.MaxLag <= 0 {
		return errors.New("--search-timeout, --max-search-entries, --max-searches and --max-search-lag must be above 0")
	}
	opened, err := s.openIndex()
	if err != nil {
		return fmt.Errorf("opening the search index: %w", err)
	}
	s.onClose(opened.Close)
	s.search = search.New(s.repository, s.storage.Store, opened, search.Options{
		Repository: s.info.RepositoryID(), Log: s.log,
		Timeout: limits.Timeout, MaxEntries: limits.MaxEntries, MaxSearches: limits.MaxSearches, MaxLag: limits.MaxLag,
	})
	s.operations.EnableSearch(s.search)
	s.background(s.search.Run)
	s.metrics.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "dorepo_search_lag_seconds", Help: "For how long the oldest change that the search index lacks has been waiting.",
	}, func() float64 { return s.search.Lag().Seconds() }))
	return nil
}

type closableIndex interface {
	search.Index
	io.Closer
}

func (s *Server) openIndex() (closableIndex, error) {
	if s.storage.Store.Shared() {
		return index.OpenPostgres(s.settings.Database)
	}
	return index.OpenSQLite(s.folder.Path(searchFile))
}
