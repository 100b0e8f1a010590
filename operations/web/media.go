package web

import (
	"cmp"
	"mime"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/dorepo/dorepo/repo"
)

const (
	// typeAttribute is the attribute of an element that overrides what its name suggests.
	typeAttribute = "mimetype"
	unknownType   = "application/octet-stream"
	// maxTypeBytes keeps a type within a header, and those of a deposit's many files within memory.
	maxTypeBytes = 255
)

// commonTypes are those on which the system's own table must have no say, or may be silent.
var commonTypes = map[string]string{
	".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml",
	".txt": "text/plain", ".log": "text/plain", ".md": "text/markdown", ".csv": "text/csv", ".tsv": "text/tab-separated-values",
	".json": "application/json", ".geojson": "application/geo+json", ".xml": "application/xml",
	".yaml": "application/yaml", ".yml": "application/yaml", ".tif": "image/tiff", ".tiff": "image/tiff", ".zip": "application/zip",
}

// typeByName returns a media type without parameters, or nothing.
func typeByName(name string) string {
	extension := strings.ToLower(path.Ext(name))
	media, _, _ := strings.Cut(cmp.Or(commonTypes[extension], mime.TypeByExtension(extension)), ";")
	return media
}

// statedType returns a Content-Type in its normal form, or nothing if it is
// malformed, too long or merely what a client sends when it has no idea.
func statedType(header string) string {
	if len(header) > maxTypeBytes {
		return ""
	}
	media, params, err := mime.ParseMediaType(header)
	if err != nil || !strings.Contains(media, "/") || media == unknownType || media == "application/x-www-form-urlencoded" {
		return ""
	}
	return mime.FormatMediaType(media, params)
}

func typeAttributes(header string) map[string]string {
	if stated := statedType(header); stated != "" {
		return map[string]string{typeAttribute: stated}
	}
	return nil
}

func mediaType(element *repo.Element) string {
	stated, _ := element.Attributes.Get(typeAttribute)
	return cmp.Or(statedType(stated), typeByName(element.Name), unknownType)
}

// servedType keeps deposited bytes from passing for one of the site's own scripts or style sheets.
func servedType(element *repo.Element) string {
	media := mediaType(element)
	if strings.Contains(media, "script") && !strings.HasPrefix(media, "application/postscript") || strings.Contains(media, "text/css") {
		return "text/plain"
	}
	return media
}

var browserImages = []string{"image/png", "image/jpeg", "image/gif", "image/webp", "image/avif", "image/svg+xml"}

func isImage(element *repo.Element) bool { return slices.Contains(browserImages, mediaType(element)) }

// mayBeText is true too of an element of no known type, such as README, whose bytes must tell.
func mayBeText(element *repo.Element) bool {
	media, _, _ := strings.Cut(mediaType(element), ";")
	return strings.HasPrefix(media, "text/") || media == unknownType && path.Ext(element.Name) == "" ||
		slices.ContainsFunc([]string{"/json", "+json", "/xml", "+xml", "/yaml"}, func(end string) bool { return strings.HasSuffix(media, end) })
}

// attachment is a Content-Disposition that saves under name: exactly for those who read RFC 8187, and in ASCII for the rest.
func attachment(name string) string {
	name = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) || r == '/' || r == '\\' {
			return '_'
		}
		return r
	}, name)
	if strings.Trim(name, ". ") == "" {
		name = "download"
	}
	name = shortFileName(name)
	plain := strings.Map(func(r rune) rune {
		if r > unicode.MaxASCII || r == '"' || r == '%' {
			return '_'
		}
		return r
	}, name)
	header := `attachment; filename="` + plain + `"`
	if plain != name {
		header += "; filename*=UTF-8''" + queryEscape(name)
	}
	return header
}

// shortFileName cuts the middle from a name that no file system would take, and that would swell a header.
func shortFileName(name string) string {
	const most, ending = 255, 20
	units := utf16.Encode([]rune(name))
	if len(units) <= most {
		return name
	}
	return string(utf16.Decode(units[:most-ending-1])) + "~" + string(utf16.Decode(units[len(units)-ending:]))
}
