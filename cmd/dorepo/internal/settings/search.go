package settings

import "github.com/spf13/pflag"

// Search holds the settings of its part of the server.
type Search struct{}

func (s *Search) bind(*pflag.FlagSet) {}
