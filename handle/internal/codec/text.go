package codec

import (
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// UTF8 returns a text file's content without a byte-order mark, converted from
// UTF-16 if the mark says so.
func UTF8(file []byte) []byte {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), file)
	if err != nil {
		return file
	}
	return text
}
