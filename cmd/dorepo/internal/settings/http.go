package settings

import "github.com/spf13/pflag"

// HTTP holds the settings of its part of the server.
type HTTP struct{}

func (s *HTTP) bind(*pflag.FlagSet) {}
