package web

import (
	"bytes"
	"io"
	"mime"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/html/charset"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/dorepo/dorepo/repo"
)

const (
	maxTextPreviewBytes = 8 << 10
	// maxImagePreviewBytes is the largest image that a page loads unasked.
	maxImagePreviewBytes = 8 << 20
)

type previewView struct {
	Name, Link, Text string
	Image, Partial   bool
	// Unsure says that the text's encoding is unknown, or that not all of its bytes fit it.
	Unsure bool
}

// previews shows the file that the visitor chose, or else the first image and the first text.
func (s *Site) previews(v *visit, d *described, elements []*repo.Element) (views []previewView) {
	chosen := v.query.Get("preview")
	first := func(suits func(*repo.Element) bool) int {
		return slices.IndexFunc(elements, func(e *repo.Element) bool {
			return (chosen == "" && !isIncidental(e.Name) || e.Name == chosen) && e.Size > 0 && suits(e) && d.access.Reads(e.Name)
		})
	}
	if at := first(func(e *repo.Element) bool { return isImage(e) && (chosen != "" || e.Size <= maxImagePreviewBytes) }); at >= 0 {
		views = append(views, previewView{Name: elements[at].Name, Link: d.at(fileLink(d.object.ID, elements[at].Name)), Image: true})
	}
	if at := first(func(e *repo.Element) bool { return mayBeText(e) && !isImage(e) }); at >= 0 {
		view, media := previewView{Name: elements[at].Name}, mediaType(elements[at])
		// The page is worth more than its preview, and the service has logged any failure.
		err := s.history(v).Read(v.ctx, v.query.Get("at"), view.Name, func(element *repo.Element, body io.ReadSeeker) error {
			head, err := io.ReadAll(io.LimitReader(body, maxTextPreviewBytes))
			view.Partial = element.Size > maxTextPreviewBytes
			view.Text, view.Unsure = decodeText(head, media, view.Partial)
			return err
		})
		if err == nil && (view.Text != "" || view.Unsure && (media != unknownType || chosen != "")) {
			views = append(views, view)
		}
	}
	return views
}

// decodeText returns the start of a file as text, or nothing if it is binary. If partial, it may end within a character.
func decodeText(head []byte, media string, partial bool) (text string, unsure bool) {
	decode := func(from encoding.Encoding) string {
		decoded, _ := from.NewDecoder().Bytes(head) // what it cannot decode, it replaces
		if partial {
			decoded = bytes.TrimRight(decoded, "\ufffd")
		}
		return strings.TrimPrefix(string(decoded), "\ufeff")
	}
	damaged := func() bool { return strings.Count(text, "\ufffd") > bytes.Count(head, []byte("\ufffd")) }
	if marked := markedEncoding(head, media); marked != nil {
		text = decode(marked)
	} else if text = decode(unicode.UTF8); damaged() {
		if named := encodingNamedIn(head); named != nil {
			text = decode(named)
		} else if looksWestern(text) {
			text, unsure = decode(charmap.Windows1252), true
		}
	}
	if strings.ContainsFunc(text, func(r rune) bool { return r < '\t' }) {
		return "", true
	}
	return text, unsure || damaged()
}

// markedEncoding is the one that a byte-order mark, the media type or an escape sequence gives, or nil.
func markedEncoding(head []byte, media string) encoding.Encoding {
	switch start := string(head[:min(len(head), 4)]); {
	case start == "\xff\xfe\x00\x00", start == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case strings.HasPrefix(start, "\xff\xfe"), strings.HasPrefix(start, "\xfe\xff"):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case strings.HasPrefix(start, "\ufeff"):
		return unicode.UTF8
	}
	_, params, _ := mime.ParseMediaType(media)
	stated, _ := charset.Lookup(params["charset"])
	if stated == nil && bytes.Contains(head, []byte("\x1b$B")) {
		return japanese.ISO2022JP // which passes for ASCII
	}
	return stated
}

var encodingDeclaration = regexp.MustCompile(`(?i)<(?:\?xml|meta)\s[^>]*(?:encoding|charset)\s*=\s*["']?([\w.:-]+)`)

// encodingNamedIn returns the encoding that XML or HTML declares, or nil.
func encodingNamedIn(head []byte) (named encoding.Encoding) {
	if found := encodingDeclaration.FindSubmatch(head); found != nil {
		named, _ = charset.Lookup(string(found[1]))
	}
	return named
}

// looksWestern reports whether text that failed as UTF-8 has only an odd byte here and there among its ASCII.
func looksWestern(asUTF8 string) bool {
	return !strings.Contains(asUTF8, "\ufffd\ufffd\ufffd") && !strings.ContainsFunc(asUTF8, func(r rune) bool { return r >= utf8.RuneSelf && r != utf8.RuneError })
}
