package settings

import "github.com/spf13/pflag"

// Handle holds the settings of its part of the server.
type Handle struct{}

func (s *Handle) bind(*pflag.FlagSet) {}
