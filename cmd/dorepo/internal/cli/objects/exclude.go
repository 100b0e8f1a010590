package objects

import (
	"fmt"
	"io"
	"path"
	"path/filepath"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
	"github.com/spf13/cobra"
	"golang.org/x/text/unicode/norm"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
)

const excludeHelp = `An --exclude pattern without a slash, such as '*.tmp', matches a name at any
depth. One with a slash, such as 'drafts/*.txt', matches the path from the top of
the folder. A folder that matches is left out whole.`

func excludeFlag(cmd *cobra.Command, patterns *[]string) {
	cmd.Flags().StringArrayVar(patterns, "exclude", nil, "leave out the files and folders that match this `pattern`; repeatable")
}

// exclusion is a pattern of --exclude.
type exclusion struct {
	typed, glob string
	// fromTop matches the whole path, and not just its last name.
	fromTop, foldersOnly bool
	matched              bool
}

type exclusions []exclusion

func parseExclusions(patterns []string) (all exclusions, err error) {
	for _, typed := range patterns {
		e := exclusion{typed: typed}
		// A Mac's file names spell accents in another way than its keyboard.
		e.glob, e.foldersOnly = strings.CutSuffix(norm.NFC.String(filepath.ToSlash(typed)), "/")
		e.fromTop = strings.Contains(e.glob, "/")
		if e.glob = strings.TrimPrefix(path.Clean(e.glob), "/"); e.glob == "." || e.glob == "" || !doublestar.ValidatePattern(e.glob) {
			return nil, fmt.Errorf(`--exclude %q is not a pattern; write \ before a [ or { that is part of a name`, typed)
		}
		all = append(all, e)
	}
	return all, nil
}

// match reports whether a file or folder, by its path from the top, is itself left out.
func (all exclusions) match(name string, isFolder bool) (matched bool) {
	for i := range all {
		matched = all[i].match(name, isFolder) || matched
	}
	return matched
}

// matchName is match for an argument. A folder that is given is the top, and so has no path.
func (all exclusions) matchName(name string, isFolder bool) (matched bool) {
	for i := range all {
		matched = (!isFolder || !all[i].fromTop) && all[i].match(name, isFolder) || matched
	}
	return matched
}

func (e *exclusion) match(name string, isFolder bool) bool {
	if name = norm.NFC.String(name); !e.fromTop {
		name = path.Base(name)
	}
	// A name such as "scan [1].tif" is more often meant as it stands.
	matched := (isFolder || !e.foldersOnly) && (e.glob == name || doublestar.MatchUnvalidated(e.glob, name))
	e.matched = e.matched || matched
	return matched
}

// cover is match for a file or any of the folders that it is in. A folder's own name ends in a slash.
func (all exclusions) cover(name string) bool {
	for i := range len(name) {
		if name[i] == '/' && all.match(name[:i], true) {
			return true
		}
	}
	return name != "" && !strings.HasSuffix(name, "/") && all.match(name, false)
}

// noteUnmatched warns of paths that were probably written from the wrong folder.
func (all exclusions) noteUnmatched(notes io.Writer) {
	for _, e := range all {
		if e.fromTop && !e.matched {
			fmt.Fprintf(notes, "dorepo: --exclude %s matches nothing; a pattern with a slash starts inside the folder\n", terminal.Printable(terminal.ShellWord(e.typed)))
		}
	}
}
