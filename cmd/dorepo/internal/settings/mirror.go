package settings

import "github.com/spf13/pflag"

// Mirror holds the settings of its part of the server.
type Mirror struct{}

func (s *Mirror) bind(*pflag.FlagSet) {}
