package settings

import "github.com/spf13/pflag"

// Web holds the settings of its part of the server.
type Web struct{}

func (s *Web) bind(*pflag.FlagSet) {}
