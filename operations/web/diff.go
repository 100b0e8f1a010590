package web

import (
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

const (
	maxDiffBytes = 64 << 10
	maxDiffLines = 200
	diffContext  = 2
	maxDiffRunes = 1000
)

// diffLine is a line that was "del"eted, "ins"erted or neither.
type diffLine struct{ Kind, Text string }

var (
	diffKinds = map[udiff.OpKind]string{udiff.Delete: "del", udiff.Insert: "ins"}
	diffGap   = diffLine{Text: "…"}
)

// textDiff compares an element with what it was in the version before, if both are short texts that can still be read.
func (s *Site) textDiff(v *visit, version *operations.Version, name string) []diffLine {
	read := func(at string) (text string, ok bool) {
		err := s.history(v).Read(v.ctx, at, name, func(element *repo.Element, body io.ReadSeeker) error {
			if element.Size > maxDiffBytes || !mayBeText(element) {
				return nil
			}
			data, err := io.ReadAll(body)
			text, _ = decodeText(data, mediaType(element), false)
			ok = text != "" || len(data) == 0
			return err
		})
		return text, ok && err == nil
	}
	if version.Parent == "" {
		return nil
	}
	if before, ok := read(version.Parent); ok {
		if after, ok := read(version.Hash); ok {
			return diffText(before, after)
		}
	}
	return nil
}

func diffText(before, after string) (lines []diffLine) {
	unified, _ := udiff.ToUnifiedDiff("", "", before, udiff.Lines(before, after), diffContext) // the edits are of this text
	for i, hunk := range unified.Hunks {
		if i > 0 {
			lines = append(lines, diffGap)
		}
		for _, line := range hunk.Lines {
			lines = append(lines, diffLine{diffKinds[line.Kind], shorten(strings.TrimRight(line.Content, "\r\n"), maxDiffRunes)})
		}
	}
	return clipDiff(lines)
}

func diffAttributes(before, after map[string]string) (lines []diffLine) {
	both := map[string]string{}
	maps.Copy(both, before)
	maps.Copy(both, after)
	for _, name := range slices.Sorted(maps.Keys(both)) {
		old, had := before[name]
		value, has := after[name]
		if had && (!has || old != value) {
			lines = append(lines, diffLine{"del", shorten(name+": "+old, maxDiffRunes)})
		}
		if has && (!had || old != value) {
			lines = append(lines, diffLine{"ins", shorten(name+": "+value, maxDiffRunes)})
		}
	}
	return clipDiff(lines)
}

func clipDiff(lines []diffLine) []diffLine {
	if len(lines) > maxDiffLines {
		return append(lines[:maxDiffLines], diffGap)
	}
	return lines
}
