package settings

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/operations/web"
)

// Web holds the settings of the landing pages and the console.
type Web struct {
	Name                  string
	PublicURL, CiteURL    string
	SessionLife, LinkLife time.Duration
	PrintLink             bool
}

func (s *Web) bind(flags *pflag.FlagSet) {
	flags.StringVar(&s.Name, "site-name", "", "`name` at the head of every page (default: the repository's ID)")
	flags.StringVar(&s.PublicURL, "public-url", "", "`URL`, without a path, at which browsers reach this server (default: as each request says)")
	flags.StringVar(&s.CiteURL, "cite-url", "", "`URL` of the Handle proxy through which objects are cited (default: this server)")
	flags.DurationVar(&s.SessionLife, "console-session", web.DefaultSessionLife, "how long a sign-in to the console lasts")
	flags.DurationVar(&s.LinkLife, "console-link", web.DefaultLinkLife, "how long an unused sign-in link works")
	flags.BoolVar(&s.PrintLink, "print-console-link", true, "print a sign-in link for the administrator at each start")
}

// Check says which setting cannot work, if one cannot.
func (s *Web) Check() error {
	if min(s.SessionLife, s.LinkLife) < time.Second {
		return errors.New("--console-session and --console-link must be at least 1s")
	}
	if s.PublicURL != "" && !isSiteURL(s.PublicURL, false) {
		return fmt.Errorf("--public-url %q must have the form https://HOST or https://HOST:PORT", s.PublicURL)
	}
	if s.CiteURL != "" && !isSiteURL(s.CiteURL, true) {
		return fmt.Errorf("--cite-url %q must have the form https://HOST or https://HOST/PATH", s.CiteURL)
	}
	return nil
}

func isSiteURL(text string, pathAllowed bool) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil &&
		!strings.ContainsAny(text, "?#<> ") && (pathAllowed || u.Path == "" || u.Path == "/")
}
