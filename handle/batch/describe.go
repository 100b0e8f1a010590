package batch

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dorepo/dorepo/handle"
)

// Describe writes a value's data for people. Administrators and groups read as
// in a batch file; keys, sites and binary data are summed up. Nothing is escaped.
func Describe(v handle.Value) string {
	switch {
	case v.Is(handle.TypeAdmin):
		if admin, err := handle.UnmarshalAdmin(v.Data); err == nil {
			digits := make([]byte, rightsDigits)
			for i := range digits {
				digits[i] = '0' + byte(admin.Rights>>i&1)
			}
			return fmt.Sprintf("%d:%s:%s", admin.Ref.Index, digits, admin.Ref.Handle)
		}
	case v.Is(handle.TypeVList), v.Is(handle.TypePrimary):
		if members, err := handle.UnmarshalVList(v.Data); err == nil {
			var names []string
			for _, member := range members {
				names = append(names, member.String())
			}
			return strings.Join(names, "; ")
		}
	case v.Is(handle.TypePublicKey):
		if key, err := handle.UnmarshalPublicKey(v.Data); err == nil {
			return fmt.Sprintf("%s key, SHA-256 %.16x…", key.Algorithm(), sha256.Sum256(key.Marshal()))
		}
	case v.IsSite():
		if site, err := handle.UnmarshalSite(v.Data); err == nil {
			return describeSite(site)
		}
	}
	if utf8.Valid(v.Data) && !bytes.ContainsFunc(v.Data, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) {
		return string(v.Data)
	}
	return fmt.Sprintf("%d bytes, starting %.16x", len(v.Data), v.Data)
}

func describeSite(site *handle.Site) string {
	kind := "mirror"
	if site.Primary {
		kind = "primary"
	}
	var interfaces []string
	for _, server := range site.Servers {
		for _, i := range server.Interfaces {
			interfaces = append(interfaces, fmt.Sprint(i.Protocol, " ", netip.AddrPortFrom(server.Address, i.Port)))
		}
	}
	return fmt.Sprintf("%s site, serial %d: %s", kind, site.Serial, strings.Join(interfaces, ", "))
}

// rightsDigits is how many rights an ADMIN line lists, the lowest bit first.
const rightsDigits = 12
