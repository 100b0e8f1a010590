package operations_test

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo/rights"
)

// zipOf makes a zip from pairs of an entry's name and content.
func zipOf(t testing.TB, entries ...string) string {
	t.Helper()
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for i := 0; i < len(entries); i += 2 {
		entry, err := w.Create(entries[i])
		must(t, err)
		_, err = io.WriteString(entry, entries[i+1])
		must(t, err)
	}
	must(t, w.Close())
	return out.String()
}

// exportOf is a zipOf that says that it came from a repository.
func exportOf(t testing.TB, entries ...string) string {
	t.Helper()
	return zipOf(t, append([]string{"_internal/metadata", "metadata:\n"}, entries...)...)
}

func unzip(t testing.TB, data string) map[string]string {
	t.Helper()
	r, err := zip.NewReader(strings.NewReader(data), int64(len(data)))
	must(t, err)
	entries := map[string]string{}
	for _, f := range r.File {
		body, err := f.Open()
		must(t, err)
		content, err := io.ReadAll(body)
		must(t, err)
		entries[f.Name] = string(content)
	}
	return entries
}

func (c *session) importZip(data string, params ...string) (string, error) {
	_, output, err := c.send("", dop.OpCreateObject, data, append(params, "initencoding", "basiczip")...)
	return column(c.t, output, "objectid"), err
}

func TestZipRoundTrip(t *testing.T) {
	s := newSite(t, operations.Options{})
	names := []string{"a.b%2E&c=d", "dir/日本", "../up", "/root", "ends/", `back\slash`, "C:drive", "_internal/metadata", "_internal/escaped/x", "line\nbreak",
		"a", "a/b", "README", "readme", "aux.txt"}
	id := s.admin.create("empty", "", "large", strings.Repeat("0123456789", 50_000))
	for _, name := range names {
		must(t, s.admin.tryPut(id, name, "in "+name, "att.key.with.dots", name))
	}
	s.admin.do(id, dop.OpSetAttributes, "att.Title", "Grüße & 100%\n")
	data := s.admin.do(id, dop.OpSerializeObject, "encoding", "basiczip")
	for name := range unzip(t, data) {
		lacks(t, "/"+name+"/", "/../", "//", `\`, "/C:")
	}
	copied, err := s.admin.importZip(data)
	must(t, err)

	describe := func(id string) map[string]string {
		described, err := s.admin.Describe(t.Context(), id)
		must(t, err)
		delete(described.Attributes, "internal.modified")
		all := map[string]string{"": fmt.Sprint(described.Attributes)}
		for _, element := range described.Elements {
			delete(element.Attributes, "internal.modified")
			all[element.Name] = fmt.Sprint(element.Attributes)
		}
		return all
	}
	equal(t, len(describe(id)), len(names)+3)
	sameMap(t, describe(copied), describe(id))
	refused(t, s.admin.try(id, dop.OpSerializeObject, "encoding", "tar"), dop.ErrBadRequest, "basiczip")
}

func TestExportBringsItsRulesBack(t *testing.T) {
	s := newSite(t, operations.Options{})
	id, err := s.admin.importZip(s.admin.do(s.admin.create(rights.ObjectElement, readableByAll), dop.OpSerializeObject))
	must(t, err)
	equal(t, s.admin.get(id, rights.ObjectElement), readableByAll)
}

func TestZipInACodePage(t *testing.T) {
	s := newSite(t, operations.Options{})
	data := zipOf(t, "\x97\x5c\x92\xe8\x95\x5c.txt", "plans", "empty/", "")
	id, err := s.admin.Create(t.Context(), client.CreateOptions{Zip: strings.NewReader(data), Charset: "Shift_JIS"})
	must(t, err)
	equal(t, s.admin.get(id, "予定表.txt"), "plans")
	equal(t, s.admin.get(id, "empty/.dorepo-empty"), "")
	_, err = s.admin.importZip(data, "charset", "klingon")
	refused(t, err, dop.ErrBadRequest, "klingon")
}

func TestBrokenZipCreatesNothing(t *testing.T) {
	s := newSite(t, operations.Options{MaxZipEntries: 2, ZipGraceBytes: 100_000, MaxZipExpansion: 10, MaxZipBytes: 5000})
	good := zipOf(t, "a", "first", "b", strings.Repeat("second ", 100))
	flipped := []byte(good)
	flipped[strings.Index(good, "PK\x01\x02")-24] ^= 0xFF
	for data, phrase := range map[string]string{
		"":                                             "not a complete zip",
		good[:len(good)-30]:                            "not a complete zip",
		string(flipped):                                `"b" is broken`,
		zipOf(t, "a", "1", "a", "2"):                   "two files",
		zipOf(t, "a", "", "b", "", "c", ""):            "limit of 2 entries",
		zipOf(t, "internal.review.pdf", ""):            `"internal.review.pdf" has a name`,
		zipOf(t, "obj_credentials", ""):                `"obj_credentials" has a name`,
		zipOf(t, "\x97\x5c\x92\xe8", ""):               "parameter charset",
		zipOf(t, "a\x00", ""):                          "NUL",
		zipOf(t, "_internal/metadata", "hello"):        "_internal/metadata",
		zipOf(t, "a", strings.Repeat("\x00", 200_000)): "10 times its size",
		strings.Repeat("x", 5001):                      "limit of 5000 bytes",
	} {
		_, err := s.admin.importZip(data, "objectid", prefix+"/z")
		refused(t, err, dop.ErrBadRequest, phrase)
	}
	equal(t, column(t, s.admin.do(s.id, dop.OpListObjects), "objectid"), s.id)
	_, err := s.admin.importZip(good, "objectid", prefix+"/z", "att.title", "t")
	must(t, err)
	equal(t, column(t, s.admin.do(prefix+"/z", dop.OpGetAttributes), "att.title"), "t")
}

// The description of this many elements is longer than any one message may be.
func TestObjectWithManyElements(t *testing.T) {
	const count = 3000
	s := newSite(t, operations.Options{})
	var entries []string
	for i := range count {
		entries = append(entries, fmt.Sprintf("%0200d", i), "x")
	}
	id, err := s.admin.importZip(zipOf(t, entries...))
	must(t, err)
	id, err = s.admin.importZip(s.admin.do(id, dop.OpSerializeObject))
	must(t, err)
	equal(t, strings.Count(s.admin.do(id, dop.OpListElements), "\n"), count)
	equal(t, strings.Count(s.admin.do(id, dop.OpGetAttributes), "\n"), count+1)
}
