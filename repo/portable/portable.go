// Package portable lays out the elements of an object as files that Linux, macOS
// and Windows can all hold, and reads their names back from the paths.
//
// An ordinary name is its own path. Any other moves to
// _dorepo-renamed/TAG/ESCAPED. TAG is the first 16 hex digits of the name's
// SHA-256. ESCAPED is the name with = and two hex digits for each byte that a
// file's name cannot have, divided by slashes where it would be too long.
package portable

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

const (
	renamedFolder = "_dorepo-renamed"
	// maxSegmentBytes is the longest name of a file on Linux.
	maxSegmentBytes = 255
)

// device matches the names under which Windows opens a device and no file.
var device = regexp.MustCompile(`(?i)^(con|prn|aux|nul|(com|lpt)[0-9¹²³]|conin\$|conout\$) *(\.|$)`)

func isForbidden(r rune) bool { return r < ' ' || r == 0x7f || strings.ContainsRune(`<>:"/\|?*`, r) }

// isPortable reports whether a name can be a path, if no other is in its way.
func isPortable(name string) bool {
	if first, _, _ := strings.Cut(name, "/"); strings.EqualFold(first, renamedFolder) {
		return false
	}
	for segment := range strings.SplitSeq(name, "/") {
		if segment == "" || len(segment) > maxSegmentBytes || endsBadly(segment) || strings.ContainsFunc(segment, isForbidden) || device.MatchString(segment) {
			return false
		}
	}
	return true
}

// endsBadly reports whether Windows would cut a segment short. That covers "." and "..".
func endsBadly(segment string) bool {
	return strings.HasSuffix(segment, ".") || strings.HasSuffix(segment, " ")
}

// Rename returns the path that a name has when it cannot be its own. It is in
// the way of no other name's path, and has no percent sign, which BagIt's tools disagree on.
func Rename(name string) string {
	sum := sha256.Sum256([]byte(name))
	path, segment := renamedFolder+"/"+hex.EncodeToString(sum[:8]), ""
	for _, r := range name {
		if len(segment) > maxSegmentBytes-15 {
			path, segment = path+"/"+finish(segment), ""
		}
		if isForbidden(r) || r == '=' || r == '%' {
			segment += escape(byte(r))
		} else {
			segment += string(r)
		}
	}
	return path + "/" + finish(segment)
}

func escape(b byte) string { return fmt.Sprintf("=%02X", b) }

func finish(segment string) string {
	if device.MatchString(segment) {
		segment = escape(segment[0]) + segment[1:]
	}
	if last := len(segment) - 1; endsBadly(segment) {
		segment = segment[:last] + escape(segment[last])
	}
	return segment
}

var toPercent = strings.NewReplacer("=", "%", "/", "")

// Name returns the name of the element at a path. Any path that Rename did not make is its own name.
func Name(path string) string {
	if rest, found := strings.CutPrefix(path, renamedFolder+"/"); found {
		_, escaped, _ := strings.Cut(rest, "/")
		if name, err := url.PathUnescape(toPercent.Replace(escaped)); err == nil && Rename(name) == path {
			return name
		}
	}
	return path
}
