package settings

import (
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// Server holds the settings of "dorepo serve".
type Server struct {
	Storage
	Identity
	Network

	Repository Repository
	Handle     Handle
	DOP        DOP
	Operations Operations
	HTTP       HTTP
	Web        Web
	Search     Search
	Mirror     Mirror

	LogLevel        string
	LogFormat       string
	Metrics         string
	ShutdownTimeout time.Duration
}

// Bind declares the settings as flags.
func (s *Server) Bind(flags *pflag.FlagSet) {
	flags.SortFlags = false
	s.Storage.Bind(flags)
	s.Identity.bind(flags)
	s.Network.bind(flags)
	s.Mirror.bind(flags)
	s.Repository.bind(flags)
	s.Operations.bind(flags)
	s.Search.bind(flags)
	s.DOP.bind(flags)
	s.Handle.bind(flags)
	s.HTTP.bind(flags)
	s.Web.bind(flags)
	flags.StringVar(&s.LogLevel, "log-level", "info", "least `level` that is logged: debug, info, warn or error")
	flags.StringVar(&s.LogFormat, "log-format", "auto", "log `format`: json, text, or auto for text on a terminal only")
	flags.StringVar(&s.Metrics, "metrics", "loopback", "`who` may read /metrics: loopback, anyone or nobody")
	flags.DurationVar(&s.ShutdownTimeout, "shutdown-timeout", time.Minute, "how long work in flight may take to finish after SIGTERM")
	flags.VisitAll(shortenDuration)
}

// shortenDuration has the help give a default of 24h0m0s as 24h.
func shortenDuration(flag *pflag.Flag) {
	if flag.Value.Type() == "duration" {
		flag.DefValue = strings.Replace(strings.Replace(flag.DefValue, "m0s", "m", 1), "h0m", "h", 1)
	}
}

// Storage says where a repository is kept.
type Storage struct {
	Data     string
	Database string
	Elements string
}

// Bind declares the settings as flags.
func (s *Storage) Bind(flags *pflag.FlagSet) {
	flags.StringVar(&s.Data, "data", DefaultData, "the data `folder`")
	flags.StringVar(&s.Database, "database", "", "postgres:// `URL` of the database (default: SQLite in the data folder)")
	flags.StringVar(&s.Elements, "elements", "",
		"`URL` for elements, s3://BUCKET[/PATH]?endpoint=URL&region=R, or a folder (default: in the data folder)")
}

// Identity says who the server is.
type Identity struct {
	Prefix         string
	CaseSensitive  bool
	Root           string
	PassphraseFile string
	ReplaceKeys    []string
	RetireServers  []uint
}

func (s *Identity) bind(flags *pflag.FlagSet) {
	flags.StringVar(&s.Prefix, "prefix", "", "Handle `prefix` of the repository, fixed at the first start (default \"local\")")
	flags.BoolVar(&s.CaseSensitive, "case-sensitive", false, "tell handles and IDs apart by case; fixed at the first start")
	flags.StringVar(&s.Root, "root", "", "Handle.Net bootstrap_handles `file` of the root to join (default: be one's own root)")
	flags.StringVar(&s.PassphraseFile, "key-passphrase-file", "", "`file` with the passphrase of the server's keys, if they are encrypted")
	flags.StringSliceVar(&s.ReplaceKeys, "replace-key", nil, "make and publish a new `key`: site, challenge, repository or admin")
	flags.UintSliceVar(&s.RetireServers, "retire-server", nil, "remove the server with this `number` from the repository's handles")
	flags.Lookup("retire-server").DefValue = ""
	CommandLineOnly(flags, "replace-key", "retire-server")
}

// Network says where the server listens, and where others are told to find it.
type Network struct {
	DOPAddress, HandleAddress, HTTPAddress string

	Advertise                                                string
	AdvertiseDOPPort, AdvertiseHandlePort, AdvertiseHTTPPort uint16
}

func (s *Network) bind(flags *pflag.FlagSet) {
	flags.StringVar(&s.DOPAddress, "dop", "127.0.0.1:9900", "`address` for DOP, with and without TLS")
	flags.StringVar(&s.HandleAddress, "handle", "127.0.0.1:2641", "`address` for the Handle protocol, UDP and TCP")
	flags.StringVar(&s.HTTPAddress, "http", "127.0.0.1:8000", "`address` for HTTP and HTTPS")
	flags.StringVar(&s.Advertise, "advertise", "", "`host` at which clients reach this server (default: the one it listens on)")
	flags.Uint16Var(&s.AdvertiseDOPPort, "advertise-dop-port", 0, "`port` at which clients reach DOP, if it differs")
	flags.Uint16Var(&s.AdvertiseHandlePort, "advertise-handle-port", 0, "`port` at which clients reach the Handle protocol, if it differs")
	flags.Uint16Var(&s.AdvertiseHTTPPort, "advertise-http-port", 0, "`port` at which clients reach HTTP, if it differs")
}
