package backup

import (
	"io/fs"
	"path"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

func TestPathsAreSafeAndDistinct(t *testing.T) {
	pieces := rapid.SampledFrom([]string{"a", "A", "/", "/", ".", "..", "~", "1", "_", " ", "\\", "\n", "é", "e\u0301", "NUL", strings.Repeat("ü", 150)})
	name := rapid.Map(rapid.SliceOfN(pieces, 1, 5), func(parts []string) string { return strings.Join(parts, "") })
	rapid.Check(t, func(t *rapid.T) {
		idCase, isFile := handle.Case(rapid.Bool().Draw(t, "case")), map[[16]byte]bool{}
		for i, id := range rapid.SliceOfDistinct(name, idCase.Key).Draw(t, "ids") {
			paths := newObjectPaths(&repo.Object{ID: id, Num: int64(i + 1)}, idCase)
			for _, element := range rapid.SliceOfDistinct(name, rapid.ID).Draw(t, "elements") {
				file := paths.next(element)
				if !fs.ValidPath(file) || strings.ContainsAny(file, "\\\n") || len(file) > 1000 || strings.Contains(file+"/", "/NUL/") {
					t.Fatalf("%q is not safe", file)
				}
				for at := file; at != "."; at = path.Dir(at) {
					if wasFile, taken := isFile[pathKey(at)]; taken && (wasFile || at == file) || len(path.Base(at)) > 255 {
						t.Fatalf("%q is taken, or too long", at)
					}
					isFile[pathKey(at)] = at == file
				}
			}
		}
	})
}
