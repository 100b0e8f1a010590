package web

import (
	"bytes"
	"cmp"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/html/charset"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

const (
	filesPerPage = 100
	// A file's attributes are shown up to these bounds; the API has them all.
	maxFileAttributes, maxFileAttributeRunes = 8, 200

	maxTextPreviewBytes = 8 << 10
	// maxImagePreviewBytes is the largest image that a page loads unasked.
	maxImagePreviewBytes = 8 << 20
)

type filesView struct {
	Rows        []fileView
	Total       string
	Path, ID    string // where the form that goes to a name is sent
	From        string
	First, Next string

	elements []*repo.Element
}

type fileView struct {
	Name, SHA256          string
	Size                  int64
	Attributes            []attributeView
	Link, Preview, Remove string
}

type previewView struct {
	Name, Link, Text string
	Image, Partial   bool
}

// filesView is the page of files that the parameter "after" or "from" selects, on the page at self.
func (s *Site) filesView(v *visit, access *operations.Access, self string) (filesView, error) {
	id, from := access.Object.ID, v.query.Get("from")
	view := filesView{From: cmp.Or(from, v.query.Get("after")), First: self + "#files"}
	if path, _, hasQuery := strings.Cut(self, "?"); hasQuery {
		view.Path, view.ID = path+"#files", id
	} else {
		view.Path = view.First
	}
	elements, more, err := s.elements(v, access, cmp.Or(justBefore(from), v.query.Get("after")), filesPerPage, false)
	view.elements = elements
	var total int64
	for _, element := range elements {
		row := fileView{Name: element.Name, SHA256: element.SHA256, Size: element.Size}
		attributes := attributeViews(element.Attributes.Values())
		for _, a := range attributes[:min(len(attributes), maxFileAttributes)] {
			row.Attributes = append(row.Attributes, attributeView{a.Name, shorten(a.Value, maxFileAttributeRunes)})
		}
		if access.Reads(element.Name) {
			row.Link = elementLink(id, element.Name)
			if element.Size > 0 && (isImage(element) || mayBeText(element)) {
				row.Preview = withParam(withParam(withParam(self, "from", from), "after", v.query.Get("after")), "preview", element.Name)
			}
		}
		view.Rows, total = append(view.Rows, row), total+element.Size
	}
	if more {
		view.Next = withParam(self, "after", elements[len(elements)-1].Name) + "#files"
	} else if view.From == "" && len(elements) > 1 {
		view.Total = count(int64(len(elements)), "file") + ", " + size(total)
	}
	return view, err
}

// justBefore returns text that sorts before name, but after whatever else does.
func justBefore(name string) string {
	last, width := utf8.DecodeLastRuneInString(name)
	if head := name[:len(name)-width]; width == 0 || last == 1 || !utf8.ValidRune(last-1) {
		return head
	}
	return name[:len(name)-width] + string(last-1) + string(utf8.MaxRune)
}

// previews shows the file that the visitor chose, or else the first image and the first text.
func (s *Site) previews(v *visit, access *operations.Access, elements []*repo.Element) (views []previewView) {
	chosen := v.query.Get("preview")
	first := func(suits func(*repo.Element) bool) int {
		return slices.IndexFunc(elements, func(e *repo.Element) bool {
			return (chosen == "" || e.Name == chosen) && e.Size > 0 && suits(e) && access.Reads(e.Name)
		})
	}
	if at := first(func(e *repo.Element) bool { return isImage(e) && (chosen != "" || e.Size <= maxImagePreviewBytes) }); at >= 0 {
		views = append(views, previewView{Name: elements[at].Name, Link: elementLink(access.Object.ID, elements[at].Name), Image: true})
	}
	if at := first(func(e *repo.Element) bool { return mayBeText(e) && !isImage(e) }); at >= 0 {
		view := previewView{Name: elements[at].Name}
		// The page is worth more than its preview, and the service has logged any failure.
		err := s.service.Read(v.ctx, v.caller, access.Object.ID, view.Name, func(element *repo.Element, body io.ReadSeeker) error {
			head, err := io.ReadAll(io.LimitReader(body, maxTextPreviewBytes))
			view.Text, view.Partial = decodeText(head, mediaType(element)), element.Size > maxTextPreviewBytes
			return err
		})
		if err == nil && view.Text != "" {
			views = append(views, view)
		}
	}
	return views
}

// decodeText returns the start of a file as text, or nothing if it is binary.
func decodeText(head []byte, media string) string {
	text := bytes.ToValidUTF8(head, nil)
	encoding, _, certain := charset.DetermineEncoding(head, media)
	// The end may have been cut through a character.
	if cutShort := len(head) == maxTextPreviewBytes && len(head)-len(text) < utf8.UTFMax; certain || len(text) < len(head) && !cutShort {
		text, _ = encoding.NewDecoder().Bytes(head) // what it cannot decode, it replaces
	}
	if bytes.ContainsFunc(text, func(r rune) bool { return r < '\t' }) {
		return ""
	}
	return strings.TrimPrefix(string(text), "\ufeff")
}
