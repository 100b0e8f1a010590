package portable_test

import (
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/unicode/norm"
	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/repo/portable"
)

func paths(t interface{ Fatal(...any) }, names []string) (placed []string) {
	layout, err := portable.NewLayout(func(yield func(string, error) bool) {
		for i := 0; i < len(names) && yield(names[i], nil); i++ {
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range names {
		placed = append(placed, layout.Path(name))
	}
	return placed
}

// The paths are a stored format: zips that people keep have them.
func TestPaths(t *testing.T) {
	var names, want []string
	for _, c := range [][2]string{
		{"README", ""}, {"a/b", ""}, {"100% a=b+c.txt", ""}, {"Grüße/日本.txt", ""}, {".hidden", ""}, {"auxiliary.txt", ""}, {"Maps/1", ""}, {"maps/2", ""},
		{"a", "_dorepo-renamed/ca978112ca1bbdca/a"},
		{"readme", "_dorepo-renamed/711a6108ba2ce6ca/readme"},
		{"aux.txt", "_dorepo-renamed/0857d0cb3b4f429f/=61ux.txt"},
		{"../50%?.", "_dorepo-renamed/760d9f5cf0b699ae/..=2F50=25=3F=2E"},
	} {
		if names, want = append(names, c[0]), append(want, c[1]); c[1] == "" {
			want[len(want)-1] = c[0]
		}
	}
	for i, got := range paths(t, names) {
		if got != want[i] || portable.Name(got) != names[i] {
			t.Errorf("%q goes to %q and comes back as %q; want %q", names[i], got, portable.Name(got), want[i])
		}
	}
	if stray := "_dorepo-renamed/ca978112ca1bbdca/b"; portable.Name(stray) != stray {
		t.Errorf("a stray file is taken for %q", portable.Name(stray))
	}
}

var refusedByWindows = regexp.MustCompile(`(?i)[<>:"\\|?*\x00-\x1f]|[. ](/|$)|(^|/)(aux|nul|com1) *(\.|/|$)`)

func TestAnyNamesFitOneFolder(t *testing.T) {
	name := rapid.StringMatching(`(a|A|é|É|e\x{301}|/|/|aux|NUL|com1|_dorepo-renamed|_DOREPO-RENAMED/|ca978112ca1bbdca/|=2F|x{119}|語{80}|[. %:?\\\n]){1,5}`)
	rapid.Check(t, func(r *rapid.T) {
		names := rapid.SliceOfNDistinct(name, 1, 12, rapid.ID).Draw(r, "names")
		root, err := os.OpenRoot(t.TempDir())
		if err != nil {
			r.Fatal(err)
		}
		defer root.Close()
		for i, placed := range paths(r, names) {
			if portable.Name(placed) != names[i] || refusedByWindows.MatchString(placed) || path.Clean(placed) != placed {
				r.Fatalf("%q goes to %q", names[i], placed)
			}
			asOnMacOS := norm.NFC.String(strings.ToLower(placed))
			if err := root.MkdirAll(path.Dir(asOnMacOS), 0o700); err != nil {
				r.Fatal(err)
			}
			file, err := root.OpenFile(asOnMacOS, os.O_CREATE|os.O_EXCL, 0o600)
			if err != nil {
				r.Fatal(err)
			}
			file.Close()
		}
	})
}
