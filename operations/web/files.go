package web

import (
	"cmp"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/portable"
)

const (
	filesPerPage = 100
	// A file's attributes are shown up to these bounds; the API has them all.
	maxFileAttributes, maxFileAttributeRunes = 8, 200
)

type filesView struct {
	Rows         []fileView
	Total        string
	Path, ID, At string // where the form that goes to a name is sent
	From         string
	First, Next  string

	elements []*repo.Element
}

type fileView struct {
	Name, SHA256          string
	Size                  int64
	Dated                 int64 // the time of the file that was deposited, if it is known
	EmptyFolder           string
	Attributes            []attributeView
	Link, Preview, Remove string
}

// listFiles returns the page of files that the parameter "after" or "from" selects, on the page at self.
func listFiles(v *visit, d *described, self string) (filesView, error) {
	id, from := d.object.ID, v.query.Get("from")
	view := filesView{From: cmp.Or(from, v.query.Get("after")), First: self + "#files"}
	if path, _, hasQuery := strings.Cut(self, "?"); hasQuery {
		view.Path, view.ID = path+"#files", id
	} else {
		view.Path = view.First
	}
	if d.version != nil {
		view.At = d.version.Hash
	}
	elements, more, err := d.page(cmp.Or(justBefore(from), v.query.Get("after")), filesPerPage, false)
	view.elements = elements
	var files, total int64
	for _, element := range elements {
		row := fileView{Name: element.Name, SHA256: element.SHA256, Size: element.Size}
		if folder, found := strings.CutSuffix(element.Name, "/"+portable.EmptyFolderMark); found && element.Size == 0 {
			view.Rows = append(view.Rows, fileView{Name: element.Name, EmptyFolder: folder + "/"})
			continue
		}
		values := element.Attributes.Values()
		if dated, err := time.Parse(time.RFC3339, values[repo.AttributeFileTime]); err == nil {
			row.Dated = dated.UnixMilli()
		}
		delete(values, repo.AttributeFileTime)
		attributes := attributeViews(values)
		for _, a := range attributes[:min(len(attributes), maxFileAttributes)] {
			row.Attributes = append(row.Attributes, attributeView{a.Name, shorten(a.Value, maxFileAttributeRunes)})
		}
		if d.access.Reads(element.Name) {
			row.Link = d.at(fileLink(id, element.Name))
			if element.Size > 0 && (isImage(element) || mayBeText(element)) {
				row.Preview = withParam(withParam(withParam(self, "from", from), "after", v.query.Get("after")), "preview", element.Name)
			}
		}
		view.Rows, files, total = append(view.Rows, row), files+1, total+element.Size
	}
	if more {
		view.Next = withParam(self, "after", elements[len(elements)-1].Name) + "#files"
	} else if view.From == "" && files > 1 {
		view.Total = count(files, "file") + ", " + size(total)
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

// systemFiles matches hidden files, and what Macs and Windows leave in folders.
var systemFiles = regexp.MustCompile(`(?i)(^|/)(\.[^./]|~\$|__MACOSX/|(Thumbs\.db|desktop\.ini|Icon\r)$)`)

// isIncidental reports whether an element only came along with a deposit, and so should not stand for it.
func isIncidental(name string) bool {
	return portable.IsReserved(name) || systemFiles.MatchString(name)
}
