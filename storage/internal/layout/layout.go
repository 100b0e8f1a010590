// Package layout says where blobs lie. It is the same in a folder and in a
// bucket, so that one can be copied to the other.
package layout

import (
	"path"
	"strings"
)

// Path returns the slash-separated place of a key. The keys of elements, which
// have a dot, are spread over folders named for their first three characters.
func Path(key string) string {
	if strings.IndexByte(key, '.') < 3 {
		return key
	}
	return key[:3] + "/" + key
}

// Key returns the key that lies at a path, if one can.
func Key(at string) (key string, ok bool) {
	key = path.Base(at)
	return key, Path(key) == at
}
