package settings

import "github.com/spf13/pflag"

// DOP holds the settings of its part of the server.
type DOP struct{}

func (s *DOP) bind(*pflag.FlagSet) {}
