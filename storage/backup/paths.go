package backup

import (
	"crypto/sha256"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

// These keep a whole path well within what file systems take.
const (
	maxPartBytes    = 200
	maxElementBytes = 500
)

var windowsDevice = regexp.MustCompile(`^(?i:con|prn|aux|nul|com\pN|lpt\pN) *(\.|$)`)

// safePart returns a name that any file system takes for an ordinary file. It never has a ~.
func safePart(name string) string {
	part := strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) || strings.ContainsRune(`/\:*?"<>|~`, r) {
			return '_'
		}
		return r
	}, name)
	if len(part) > maxPartBytes {
		// The end has the extension.
		part = strings.ToValidUTF8(part[:maxPartBytes/2]+"_"+part[len(part)-maxPartBytes/3:], "")
	}
	if part = strings.TrimRight(part, ". "); part == "" || len(part) > 2 && windowsDevice.MatchString(part) {
		return "_" + part
	}
	return part
}

// objectPaths names the files of one object's elements. It keeps their names
// where it can, and no two are the same even on a file system that ignores case.
type objectPaths struct {
	folder string
	isFile map[[16]byte]bool // by pathKey; false for a folder
	count  int
}

func newObjectPaths(object *repo.Object, idCase handle.Case) *objectPaths {
	prefix, suffix, _ := strings.Cut(object.ID, "/")
	folder := safePart(prefix) + "/" + safePart(suffix)
	// Only among IDs of this kind is it certain that no other has the same folder.
	distinct := !strings.ContainsFunc(folder, func(r rune) bool { return r > unicode.MaxASCII || idCase == handle.CaseSensitive && unicode.IsUpper(r) })
	if folder != object.ID || !distinct {
		folder += "~" + strconv.FormatInt(object.Num, 10)
	}
	return &objectPaths{folder: objectsFolder + folder + "/", isFile: map[[16]byte]bool{}}
}

func (p *objectPaths) next(element string) string {
	p.count++
	if len(element) <= maxElementBytes && p.claim(element) {
		return p.folder + element
	}
	return p.folder + strconv.Itoa(p.count) + "~" + safePart(element)
}

func (p *objectPaths) claim(path string) bool {
	end := -1
	for part := range strings.SplitSeq(path, "/") {
		end += 1 + len(part)
		key, last := pathKey(path[:end]), end == len(path)
		if isFile, taken := p.isFile[key]; part != safePart(part) || taken && (isFile || last) {
			return false
		}
		p.isFile[key] = last
	}
	return true
}

func pathKey(path string) [16]byte {
	sum := sha256.Sum256([]byte(cases.Fold().String(norm.NFD.String(path))))
	return [16]byte(sum[:16])
}
