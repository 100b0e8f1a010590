package e2e

import (
	"fmt"
	"strings"
	"testing"
)

func TestFindingHandlesByValue(t *testing.T) {
	t.Parallel()
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		s := startServer(t, newStorage()...)
		var batch strings.Builder
		var all []string
		for n := range 250 {
			all = append(all, fmt.Sprintf("%s/n%03d", testPrefix, n))
			fmt.Fprintf(&batch, "CREATE %s\n1 URL 86400 1110 UTF8 https://example.org/%d\n\n", all[n], n)
		}
		s.run("handle", "batch", writeFile(t, "batch", []byte(batch.String())))
		s.run("handle", "create", testPrefix+"/ada", "300:HS_SECKEY=secret")
		s.run("handle", "set", all[7], "URL=https://example.org/moved")
		s.run("handle", "rm", all[8])
		// An object that is named like the route must not take its place.
		s.run("put", writeFile(t, "a", nil), "--id", "hrls/handles")
		replica := startMirror(t, s)
		awaitSameData(t, s, replica)

		for _, server := range []*testServer{s, replica} {
			for pattern, want := range map[string][]string{"https://example.org/7": nil, "https://example.org/8": nil, "*moved": all[7:8], "https://*/24*": append(all[24:25:25], all[240:]...), "*": append(all[:8:8], all[9:]...)} {
				if got := server.run("handle", "find", "URL="+pattern, "--prefix", testPrefix); got != strings.Join(want, "\n") {
					t.Errorf("%s finds %q, want %q", pattern, got, want)
				}
			}
			wantPhrases(t, callHandleAPI(server, "GET", "/hrls/handles?URL=https://example.org/9", ""), "200", `["`+all[9]+`"]`)
		}
		s.try("handle", "find", "https://example.org/?a=b").fails(t, "TYPE=TEXT")
		s.try("handle", "find", "HS_SECKEY=s*").fails(t, "cannot be searched")
	})
}
