package portable

import (
	"hash/maphash"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Layout gives each name of one object a path. It keeps about 9 bytes for each.
type Layout struct {
	seed maphash.Seed
	// places holds, in order, the hashes of the names as a file system compares them.
	// If two should agree by chance, a file is renamed without need.
	places []uint64
	taken  []bool
}

// NewLayout reads through all the names twice.
func NewLayout(names iter.Seq2[string, error]) (*Layout, error) {
	l := &Layout{seed: maphash.MakeSeed()}
	for name, err := range names {
		if err != nil {
			return nil, err
		}
		l.places = append(l.places, maphash.String(l.seed, fold(name)))
	}
	slices.Sort(l.places)
	l.places = slices.Compact(l.places)
	l.taken = make([]bool, len(l.places))
	// A folder takes its place before any file, so that one file moves and not all that the folder holds.
	var last string
	for name, err := range names {
		if err != nil {
			return nil, err
		}
		if folder := name[:strings.LastIndexByte(name, '/')+1]; folder != last && isPortable(name) {
			last, folder = folder, fold(folder)
			for i := range len(folder) {
				if folder[i] == '/' {
					l.take(folder[:i])
				}
			}
		}
	}
	return l, nil
}

// Path returns where one of the names goes; ask once for each. Of names that
// differ only in case or in Unicode's composition, the first keeps its place.
func (l *Layout) Path(name string) string {
	if isPortable(name) && l.take(fold(name)) {
		return name
	}
	return Rename(name)
}

// take reports whether a place was still free.
func (l *Layout) take(folded string) bool {
	i, found := slices.BinarySearch(l.places, maphash.String(l.seed, folded))
	if !found || l.taken[i] {
		return false
	}
	l.taken[i] = true
	return true
}

// fold is the same for names that macOS or Windows takes for one.
func fold(name string) string {
	if !strings.ContainsFunc(name, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(name)
	}
	return norm.NFD.String(cases.Fold().String(norm.NFD.String(name)))
}
