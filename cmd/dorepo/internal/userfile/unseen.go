package userfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dorepo/dorepo/handle"
)

// Lookalike names the first character of text that an editor shows as nothing, or as
// another that it is not. Word processors and web pages put them in. It returns "" if there is none.
func Lookalike(text string) string {
	for _, r := range text {
		switch {
		case r < utf8.RuneSelf:
		case r == '\u00a0' || r == '\u202f':
			return fmt.Sprintf("a no-break space (%U)", r)
		case unicode.IsSpace(r):
			return fmt.Sprintf("an unusual space (%U)", r)
		case unicode.Is(unicode.Cf, r):
			return fmt.Sprintf("an invisible character (%U)", r)
		case unicode.In(r, unicode.Pi, unicode.Pf) || r == '„' || r == '‚':
			return fmt.Sprintf("a typographic quotation mark (%U)", r)
		}
	}
	return ""
}

// Flaw says what a secret that was refused has in it that its owner may not have meant, or returns "".
// Nothing is trimmed unasked, since any bytes may be a secret.
func Flaw(secret []byte) string {
	text := string(secret)
	switch {
	case !utf8.Valid(secret) || bytes.IndexByte(secret, 0) >= 0:
		return "is not UTF-8 text; if it was typed, save it as UTF-8"
	case strings.TrimRight(text, " \t") != text:
		return "ends in a space or a tab, which counts as part of it"
	case strings.TrimLeft(text, " \t") != text:
		return "starts with a space or a tab, which counts as part of it"
	case strings.ContainsAny(text, "\r\n"):
		return "has more than one line, and all of them count"
	case Lookalike(text) != "":
		return "has " + Lookalike(text) + ", which counts as part of it"
	}
	return ""
}

// PrivateKey is handle.ParsePrivateKey, and names any Flaw of a passphrase that is wrong.
func PrivateKey(file, passphrase []byte) (*handle.PrivateKey, error) {
	key, err := handle.ParsePrivateKey(file, passphrase)
	if flaw := Flaw(passphrase); flaw != "" && errors.Is(err, handle.ErrPassphrase) {
		return nil, fmt.Errorf("%w\nThe passphrase %s", err, flaw)
	}
	return key, err
}
