package portable

import (
	"strings"

	"github.com/dorepo/dorepo/repo"
)

// EmptyFolderMark names an empty element that stands for its folder. Older clients and zips make the folder for its sake.
const EmptyFolderMark = ".dorepo-empty"

// IsReserved reports whether servers read rules, types, certificates or keys
// from an element of this name, so that an ordinary file must not be given it.
func IsReserved(name string) bool {
	return repo.IsInternal(name) || name == "obj_types" || name == "obj_credentials" || strings.HasPrefix(name, "do.granted_key.")
}
