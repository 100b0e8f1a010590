package settings

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
)

// load runs a command line whose data folder holds the given settings file.
func load(t *testing.T, file string, args ...string) (*Server, error) {
	t.Helper()
	data := t.TempDir()
	if err := os.WriteFile(filepath.Join(data, configName), []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	var s Server
	cmd := &cobra.Command{SilenceErrors: true, SilenceUsage: true, RunE: func(cmd *cobra.Command, _ []string) error { return Load(cmd) }}
	BindConfig(cmd.PersistentFlags())
	s.Bind(cmd.Flags())
	cmd.SetArgs(append(args, "--data", data))
	return &s, cmd.Execute()
}

func TestFlagsOutrankVariablesWhichOutrankTheFile(t *testing.T) {
	t.Setenv("DOREPO_DOP", "variable:1")
	t.Setenv("DOREPO_HTTP", "variable:2")
	t.Setenv("DOREPO_REPLACE_KEY", "site")
	s, err := load(t, `
dop = "file:1"
http = "file:2"
handle = "file:3"
max_element_size = "1.5 KiB"
verify-rate = 1000
sweep-grace = "2h"
case-sensitive = true`, "--dop", "flag:1")
	if err != nil {
		t.Fatal(err)
	}
	if s.DOPAddress != "flag:1" || s.HTTPAddress != "variable:2" || s.HandleAddress != "file:3" || !s.CaseSensitive || s.ReplaceKeys != nil ||
		s.Repository.MaxElementBytes != 1536 || s.Repository.VerifyRate != 1000 || s.Repository.SweepGrace != 2*time.Hour {
		t.Fatalf("got %+v", s)
	}
}

func TestFilesAsWindowsSavesThem(t *testing.T) {
	const file = "# Zürich\r\nprefix = \"zürich\"\r\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(file)
	for _, saved := range []string{file, "\uFEFF" + file, utf16} {
		if s, err := load(t, saved); err != nil || s.Prefix != "zürich" {
			t.Errorf("%q gave the prefix %q, %v", saved, s.Prefix, err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for file, want := range map[string]string{
		`prefx = "a"`:               `unknown setting "prefx"`,
		"\nprefix\u00a0= \"a\"":     "line 2 has a no-break space",
		"prefix = “a”":              "line 1 has a typographic quotation mark",
		"\u200bprefix = \"a\"":      "an invisible character (U+200B)",
		`prefix = 20.500`:           "prefix: put this value in quotes",
		"\n\nprefix = 20.500.1":     "line 3",
		`prefix = ["a", "b"]`:       "takes one value",
		"[dop]\nport = 1":           "not grouped in tables",
		`sweep-grace = "soon"`:      "sweep-grace",
		`max-element-size = "1,5G"`: "a size is written like",
		`replace-key = "site"`:      "only be given on the command line",
		"prefix = \"z\xfcrich\"":    "save it as UTF-8",
	} {
		if _, err := load(t, file); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), configName) {
			t.Errorf("%q gave %v, want %q", file, err, want)
		}
	}
}
