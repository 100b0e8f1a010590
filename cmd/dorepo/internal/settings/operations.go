package settings

import "github.com/spf13/pflag"

// Operations holds the settings of its part of the server.
type Operations struct{}

func (s *Operations) bind(*pflag.FlagSet) {}
