package e2e

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
)

var updateDocs = flag.Bool("update", false, "have TestSettingsPage rewrite the tables of docs/settings.md")

const checkout = "../../../.."

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

// captures returns what the pattern's first group holds at each match.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

var codeBlock = regexp.MustCompile("(?ms)^```.*?^```")

// manual returns the text of each page, less its blocks of code, by its path.
func manual(t *testing.T) map[string]string {
	paths, err := filepath.Glob(checkout + "/docs/*.md")
	must(t, err)
	pages := map[string]string{}
	for _, path := range append(paths, filepath.Join(checkout, "README.md")) {
		pages[path] = codeBlock.ReplaceAllString(readText(t, path), "")
	}
	return pages
}

func TestManualLinksLeadSomewhere(t *testing.T) {
	pages, notInAnchor := manual(t), regexp.MustCompile(`[^\pL\pN _-]`)
	for path, text := range pages {
		if name := filepath.Base(path); name != "README.md" && !strings.Contains(pages[filepath.Join(checkout, "README.md")], "(docs/"+name+")") {
			t.Errorf("the README does not list %s", name)
		}
		for _, link := range captures(`\]\(([^):]+)\)`, text) {
			target, anchor, _ := strings.Cut(link, "#")
			if target == "" {
				target = filepath.Base(path)
			}
			target = filepath.Join(filepath.Dir(path), target)
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", path, err)
			} else if anchor != "" && !slices.ContainsFunc(captures(`(?m)^#+ (.*)`, pages[target]), func(heading string) bool {
				return strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(heading), ""), " ", "-") == anchor
			}) {
				t.Errorf("%s links to %s, which is no heading", path, link)
			}
		}
	}
}

func TestManualNamesOnlyTestsAndFlagsThatExist(t *testing.T) {
	var names []string
	must(t, filepath.WalkDir(checkout, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, "_test.go") {
			names = append(names, captures(`(?m)^func (\w+)\(`, readText(t, path))...)
		}
		return err
	}))
	for commands := []*cobra.Command{cli.NewRootCommand("")}; len(commands) > 0; commands = append(commands[1:], commands[0].Commands()...) {
		commands[0].InitDefaultHelpFlag()
		commands[0].LocalFlags().VisitAll(func(flag *pflag.Flag) { names = append(names, "--"+flag.Name) })
	}
	for path, text := range manual(t) {
		for _, name := range append(captures(`\b((?:Test|Benchmark|Fuzz)[A-Z]\w*)`, text), captures("`(--[a-z0-9-]+)[` =]", text)...) {
			if !slices.Contains(names, name) {
				t.Errorf("%s names %s, which does not exist", path, name)
			}
		}
	}
}

// serveFlags returns the flags of each of settings.ServerGroups.
func serveFlags(t *testing.T) []*pflag.FlagSet {
	serve, _, err := cli.NewRootCommand("").Find([]string{"serve"})
	must(t, err)
	sets, rest := settings.Split(serve.Flags(), settings.ServerGroups)
	rest.VisitAll(func(flag *pflag.Flag) { t.Errorf("--%s is in none of settings.ServerGroups", flag.Name) })
	return sets
}

func TestSettingsPage(t *testing.T) {
	const path, marker = checkout + "/docs/settings.md", "-update -->\n"
	var tables strings.Builder
	for i, set := range serveFlags(t) {
		fmt.Fprintf(&tables, "\n## %s\n\n| Setting | Default | Meaning |\n|---|---|---|\n", settings.ServerGroups[i].Title)
		set.VisitAll(func(flag *pflag.Flag) { tables.WriteString(settingRow(flag)) })
	}
	introduction, written, found := strings.Cut(readText(t, path), marker)
	if found && *updateDocs {
		must(t, os.WriteFile(path, []byte(introduction+marker+tables.String()), 0o644))
	} else if written != tables.String() {
		t.Error("docs/settings.md is out of date: run go test ./cmd/dorepo/internal/e2e -run TestSettingsPage -update")
	}
}

var describedDefault = regexp.MustCompile(` \(default:? (.*)\)$`)

func settingRow(flag *pflag.Flag) string {
	argument, meaning := pflag.UnquoteUsage(flag)
	initial := map[string]string{"false": "off", "true": "on", "": " ", "[]": " ", "0": " "}[flag.DefValue]
	if match := describedDefault.FindStringSubmatch(meaning); match != nil {
		initial, meaning = strings.Trim(match[1], `"`), strings.TrimSuffix(meaning, match[0])
	} else if initial == "" {
		initial = "`" + flag.DefValue + "`"
	}
	if _, several := flag.Value.(pflag.SliceValue); several {
		meaning += "; several"
	}
	if !settings.Settable(flag) {
		meaning += "; on the command line only"
	}
	argument = strings.ToUpper(strings.Replace(argument, "int", "n", 1))
	return fmt.Sprintf("| `%s` | %s | %s |\n", strings.TrimSpace("--"+flag.Name+" "+argument), strings.TrimSpace(initial), meaning)
}

func TestLimitsPage(t *testing.T) {
	page := readText(t, checkout+"/docs/limits.md")
	asFlagWritesIt := strings.NewReplacer(",", "", " min", "m", " s", "s", " h", "h", " KiB", "KiB", " MiB", "MiB", " GiB", "GiB", " TiB", "TiB")
	for i, set := range serveFlags(t) {
		set.VisitAll(func(flag *pflag.Flag) {
			rows := captures(`\| ([^|]+) \| `+"`--"+flag.Name+"`"+` \|`, page)
			if len(rows) != 1 && strings.HasPrefix(settings.ServerGroups[i].Title, "Limits") && flag.Value.Type() != "bool" {
				t.Errorf("docs/limits.md has %d rows for --%s", len(rows), flag.Name)
			}
			for _, limit := range rows {
				if flag.DefValue != "0" && strings.Fields(asFlagWritesIt.Replace(limit))[0] != flag.DefValue {
					t.Errorf("docs/limits.md gives --%s as %s, but its default is %s", flag.Name, limit, flag.DefValue)
				}
			}
		})
	}
}
