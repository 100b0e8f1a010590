package settings

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/repo/search"
)

// Search holds the limits of searching and indexing.
type Search struct {
	Timeout     time.Duration
	MaxEntries  int
	MaxSearches int
	MaxLag      time.Duration
}

func (s *Search) bind(flags *pflag.FlagSet) {
	flags.DurationVar(&s.Timeout, "search-timeout", search.DefaultTimeout, "how long a search may take, and how long it may wait for the index")
	flags.IntVar(&s.MaxEntries, "max-search-entries", search.DefaultMaxEntries, "most matches that one search may gather")
	flags.IntVar(&s.MaxSearches, "max-searches", search.DefaultMaxSearches, "most searches at a time; others wait")
	flags.DurationVar(&s.MaxLag, "max-search-lag", search.DefaultMaxLag, "how far the search index may fall behind to make way for heavy depositing")
}
