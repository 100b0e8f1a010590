package settings

import (
	"path"
	"strings"

	"github.com/spf13/pflag"
)

// Group is a heading of the help, and the flags under it.
type Group struct {
	Title string
	// Flags are names, with spaces between. A * stands for any text.
	Flags string
}

// ServerGroups orders the flags of "dorepo serve", in its help and in docs/settings.md.
var ServerGroups = []Group{
	{"Everyday settings", "data prefix dop handle http advertise database elements join config"},
	{"Ports, proxies and HTTPS", "advertise-* public-url trusted-proxy https-*"},
	{"Identity and keys", "case-sensitive key-passphrase-file replace-key retire-server"},
	{"Access and encryption", "object-admin handle-admin write-at audit audit-retention require-tls cipher allow-clear-callers forward-legacy"},
	{"Other Handle services", "root handle-recursion handle-referral resolver-*"},
	{"Mirroring and migration", "promote *-mirror follow-*"},
	{"Landing pages and the console", "site-name cite-url console-* print-console-link"},
	{"Upkeep and monitoring", "log-* metrics verify-* keep-versions sweep-grace shutdown-timeout"},
	{"Limits of objects and operations", "depositor-quota repository-quota max-element-* max-id-* max-name-* max-attributes-* max-zip-* zip-* max-log-* max-forward* max-audit-*"},
	{"Limits of search", "search-* max-search*"},
	{"Limits of DOP", "max-message-* max-chunk-* max-channels max-connection* max-total-* max-operations* min-dh-bits max-dh-bits handshake-* progress-* idle-*"},
	{"Limits of the Handle protocol", "max-handle* min-handle-* max-udp-* max-pbkdf2-* handle-*"},
	{"Limits of HTTP", "http-* api-*"},
}

// Split returns a set of flags for each group, and those that are in none. A flag goes to the first group that names it.
func Split(flags *pflag.FlagSet, groups []Group) (sets []*pflag.FlagSet, rest *pflag.FlagSet) {
	taken := map[string]bool{}
	take := func(patterns string) *pflag.FlagSet {
		set := &pflag.FlagSet{}
		for pattern := range strings.FieldsSeq(patterns) {
			flags.VisitAll(func(flag *pflag.Flag) {
				if matches, _ := path.Match(pattern, flag.Name); matches && !taken[flag.Name] {
					taken[flag.Name] = true
					set.AddFlag(flag)
				}
			})
		}
		return set
	}
	for _, group := range groups {
		sets = append(sets, take(group.Flags))
	}
	return sets, take("*")
}
