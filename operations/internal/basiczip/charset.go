package basiczip

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/dorepo/dorepo/repo"
)

// Charset is how to read the names that a zip does not mark as UTF-8. The zero
// Charset reads UTF-8 and plain Western names, and refuses others.
type Charset struct {
	name     string
	encoding encoding.Encoding
}

// windowsPages are the names that Windows gives to code pages which the web's and IANA's lists know by others.
var windowsPages = map[string]string{"cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5", "cp874": "windows-874"}

// ParseCharset finds a charset by name; "" is the zero one. An unknown name is a repo.ErrInvalid.
func ParseCharset(name string) (Charset, error) {
	if name = strings.ToLower(strings.TrimSpace(name)); name == "" {
		return Charset{}, nil
	}
	found, err := htmlindex.Get(name)
	if alias, ok := windowsPages[name]; ok {
		found, err = htmlindex.Get(alias)
	} else if err != nil {
		found, err = ianaindex.IANA.Encoding(name)
	}
	if err == nil && found != nil {
		const ascii = "a/b.c"
		if decoded, _ := found.NewDecoder().String(ascii); decoded == ascii {
			return Charset{name, found}, nil
		}
	}
	return Charset{}, fmt.Errorf("%w: the names of a zip cannot be read in the charset %.40q; %s", repo.ErrInvalid, name, charsetExamples)
}

const charsetExamples = "try shift_jis, gbk, big5, euc-kr, cp866 (Cyrillic), cp852 (Central European), cp850 or cp437 (Western)"

// decode returns an entry's name as text.
func (c Charset) decode(h *header) (string, error) {
	switch {
	case h.unicodeName != "":
		return h.unicodeName, nil
	case utf8.ValidString(h.name) && (c.encoding == nil || h.flags&flagUTF8 != 0):
		return h.name, nil
	case c.encoding != nil:
		name, err := c.encoding.NewDecoder().String(h.name)
		if err != nil || strings.ContainsRune(name, utf8.RuneError) {
			return "", fmt.Errorf("the name of the zip's entry %.200q is not in the charset %s", h.name, c.name)
		}
		return name, nil
	}
	// Every byte has a character in this code page, which is the format's default.
	if name, _ := charmap.CodePage437.NewDecoder().String(h.name); isWestern(name) {
		return name, nil
	}
	return "", fmt.Errorf("the name of the zip's entry %.200q is in an encoding that the zip does not state; give it as the parameter charset: %s", h.name, charsetExamples)
}

// alphabets holds what Western languages take from code page 437, and signs what all of them do.
var alphabets = []string{"äöüßéÄÖÜ", "åäöæéÅÄÖÆÉ", "àâçéèêëîïôùûüÿÇÉ", "áéíóúñüÑÉ", "àèéìòùÉ", "áâàçéêíóôúÇÉ", "éèëïöüóÉ", "àçèéíïòóúüÇÉ"}

const signs = "¿¡«£µ°²½¼»ªº"

var (
	accentedWord = regexp.MustCompile(`[a-zA-Z]*([^[:ascii:]][a-zA-Z]*)+`)
	// unlikely is how other code pages look when they are read as 437.
	unlikely = regexp.MustCompile(strings.Join([]string{
		`[âçéèêëîïôùûüÿàäåæìòö][A-Z]([^a-z]|$)`,      // a capital in the wrong place
		`(^|[\x00-@])[^[:ascii:]]+[@[\\\]^\x60{|}~]`, // a symbol that is half of a character
		`â.â`,                        // katakana
		`\pL[¿¡«£µ]|[°²½¼»ªº]\p{Ll}`, // a sign within a word
	}, "|"))
)

// isWestern reports whether each word of a name could be of one Western language.
func isWestern(name string) bool {
	for _, word := range accentedWord.FindAllString(name, -1) {
		if !slices.ContainsFunc(alphabets, func(alphabet string) bool {
			return !strings.ContainsFunc(word, func(r rune) bool { return r >= utf8.RuneSelf && !strings.ContainsRune(alphabet+signs, r) })
		}) {
			return false
		}
	}
	return !unlikely.MatchString(name)
}
