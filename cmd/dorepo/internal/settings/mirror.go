package settings

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/operations/mirror"
)

// Mirror says what the server is a copy of, and who else may copy its handles.
type Mirror struct {
	Join          string
	Promote       bool
	HandleMirrors []string
	ObjectMirrors []string
	Follow        Follow
}

// Follow names a service to copy that issues no invitations, such as CNRI's servers.
type Follow struct {
	Site, Repository              string
	Handles                       bool
	Identity, Key, PassphraseFile string
	Interval                      time.Duration
	Legacy, Writable              bool
}

func (s *Mirror) bind(flags *pflag.FlagSet) {
	flags.StringVar(&s.Join, "join", "", "become a mirror, by the invitation in this `file` (from \"dorepo mirror invite\")")
	flags.BoolVar(&s.Promote, "promote", false, "make this mirror the source, since its own is lost for good")
	CommandLineOnly(flags, "promote")
	flags.StringSliceVar(&s.HandleMirrors, "handle-mirror", nil, "`INDEX:HANDLE` of a Handle.Net mirror's key, which may copy every handle")
	flags.StringSliceVar(&s.ObjectMirrors, "object-mirror", nil, "`HOST:PORT` at which a CNRI DO Repository takes TLS, to push every object to")

	f := &s.Follow
	flags.StringVar(&f.Site, "follow-site", "", "siteinfo `file` of a Handle.Net server to follow")
	flags.BoolVar(&f.Handles, "follow-handles", true, "copy the handles of --follow-site; if false, it only locates --follow-repository")
	flags.StringVar(&f.Repository, "follow-repository", "", "`handle` of a DO Repository whose objects to copy")
	flags.StringVar(&f.Identity, "follow-identity", "", "`INDEX:HANDLE` that the followed servers let read everything")
	flags.StringVar(&f.Key, "follow-key", "", "private key `file` of --follow-identity")
	flags.StringVar(&f.PassphraseFile, "follow-key-passphrase-file", "", "`file` with the passphrase of --follow-key")
	flags.DurationVar(&f.Interval, "follow-interval", mirror.DefaultInterval, "how often the followed servers are asked for changes")
	flags.BoolVar(&f.Legacy, "follow-legacy", false, "use DOP's own weak encryption with a followed repository that has no TLS")
	flags.BoolVar(&f.Writable, "follow-writable", false, "take writes while following")
}
