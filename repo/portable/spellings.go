package portable

import (
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// maxSpellings bounds the look-ups for one name.
const maxSpellings = 16

// Spellings returns the other names that read as this one does. Unicode spells ü
// as one character (NFC), as people type it, or as u with a mark (NFD), as a Mac
// names files. Each folder of a name may have come from another system.
func Spellings(name string) []string {
	composed, decomposed := norm.NFC.String(name), norm.NFD.String(name)
	if composed == name && decomposed == name {
		return nil
	}
	all := []string{""}
	for segment := range strings.SplitAfterSeq(name, "/") {
		var longer []string
		for _, form := range slices.Compact([]string{norm.NFC.String(segment), norm.NFD.String(segment)}) {
			for _, start := range all {
				longer = append(longer, start+form)
			}
		}
		if all = longer; len(all) > maxSpellings {
			all = []string{composed, decomposed}
			break
		}
	}
	return slices.DeleteFunc(all, func(other string) bool { return other == name })
}
