package basiczip_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/operations/internal/basiczip"
	"github.com/dorepo/dorepo/repo"
)

var limits = basiczip.Options{Entries: 100, Expansion: 10, GraceBytes: 1 << 20}

func must(t interface{ Fatal(...any) }, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

// unpacked is all that a zip gave.
type unpacked struct {
	*basiczip.Archive
	entries map[string]*basiczip.Entry
}

func unpack(data []byte) (unpacked, map[string]string, error) { return unpackWith(data, limits) }

func unpackWith(data []byte, options basiczip.Options) (all unpacked, contents map[string]string, err error) {
	if all.Archive, err = basiczip.Open(bytes.NewReader(data), int64(len(data)), options); err != nil {
		return all, nil, err
	}
	defer all.Close()
	all.entries, contents = map[string]*basiczip.Entry{}, map[string]string{}
	for entry, err := range all.Entries() {
		if err != nil {
			return all, nil, err
		} else if all.entries[entry.Name] != nil {
			return all, nil, fmt.Errorf("%w: %q came twice", repo.ErrInvalid, entry.Name)
		}
		body, err := entry.Open()
		if err != nil {
			return all, nil, err
		}
		content, err := io.ReadAll(body)
		if err := errors.Join(err, body.Close()); err != nil {
			return all, nil, err
		}
		all.entries[entry.Name], contents[entry.Name] = entry, string(content)
	}
	return all, contents, nil
}

// samples are one folder, as zipped by the tools that their names give.
func samples(t testing.TB) map[string][]byte {
	paths, err := filepath.Glob("testdata/*.zip")
	if err != nil || len(paths) == 0 {
		t.Fatal("no samples", err)
	}
	zips := map[string][]byte{}
	for _, path := range paths {
		zips[path], err = os.ReadFile(path)
		must(t, err)
	}
	return zips
}

func TestZipsOfOrdinaryTools(t *testing.T) {
	want := map[string]string{"docs/Grüße.txt": "hello hello hello hello hello hello\n", "nothing": ""}
	for path, data := range samples(t) {
		_, got, err := unpack(data)
		delete(got, "docs/empty/.dorepo-empty") // which only some of them list
		if err != nil || !maps.Equal(got, want) {
			t.Errorf("%s: %q, %v", path, got, err)
		}
	}
}

// stored makes a zip whose entries each hold "x", whatever their headers claim.
func stored(t testing.TB, headers ...zip.FileHeader) []byte {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, header := range headers {
		header.CompressedSize64, header.UncompressedSize64 = 1, max(1, header.UncompressedSize64)
		header.CRC32 = crc32.ChecksumIEEE([]byte("x"))
		entry, err := w.CreateRaw(&header)
		must(t, err)
		_, err = entry.Write([]byte("x"))
		must(t, err)
	}
	must(t, w.Close())
	return out.Bytes()
}

func TestLegacyNames(t *testing.T) {
	const shiftJIS = "\x93\xfa\x96\x7b"
	extra := binary.LittleEndian.AppendUint32([]byte{0x75, 0x70, 11, 0, 1}, crc32.ChecksumIEEE([]byte(shiftJIS)))
	_, got, err := unpack(stored(t,
		zip.FileHeader{Name: "Gr\x81\xe1e"}, zip.FileHeader{Name: shiftJIS, Extra: append(extra, "日本"...)},
		zip.FileHeader{Name: `windows\file`}, zip.FileHeader{Name: "./dotted"},
	))
	if want := map[string]string{"Grüße": "x", "日本": "x", "windows/file": "x", "dotted": "x"}; err != nil || !maps.Equal(got, want) {
		t.Errorf("%q, %v", got, err)
	}
}

func TestRefusals(t *testing.T) {
	link := zip.FileHeader{Name: "link"}
	link.SetMode(fs.ModeSymlink)
	many := make([]zip.FileHeader, 10_000)
	for i := range many {
		many[i].Name = strconv.Itoa(i)
	}
	for phrase, headers := range map[string][]zip.FileHeader{
		"encrypted": {{Name: "a", Flags: 1}}, "symbolic link": {link}, "Deflate64": {{Name: "a", Method: 9}},
		"broken": {{Name: "a", UncompressedSize64: 5}}, "limit of 100 entries": many,
		"expands": {{Name: "a", UncompressedSize64: 1 << 63}, {Name: "b", UncompressedSize64: 1 << 63}},
	} {
		if _, _, err := unpack(stored(t, headers...)); !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%s: %v", phrase, err)
		}
	}
}

// export writes a zip of elements whose bytes are their Data.
func export(t interface{ Fatal(...any) }, out io.Writer, object *repo.Object, elements iter.Seq[*repo.Element]) {
	w, err := basiczip.NewWriter(out, func(yield func(*repo.Element, error) bool) {
		elements(func(element *repo.Element) bool { return yield(element, nil) })
	}, "")
	must(t, err)
	defer w.Close()
	must(t, w.DescribeObject(object))
	for element := range elements {
		must(t, w.DescribeElement(element))
	}
	for element := range elements {
		must(t, w.Add(element, bytes.NewReader(element.Data)))
	}
	must(t, w.Finish())
}

func newElement(name, content string, attributes repo.Attributes) *repo.Element {
	return &repo.Element{Name: name, Created: 7, Modified: 8000, Attributes: attributes, Content: repo.Content{Size: int64(len(content)), Data: []byte(content)}}
}

func exported(t interface{ Fatal(...any) }, elements ...*repo.Element) []byte {
	var out bytes.Buffer
	export(t, &out, &repo.Object{Created: 5, Attributes: elements[0].Attributes}, slices.Values(elements))
	return out.Bytes()
}

func pack(t interface{ Fatal(...any) }, name, key, value string) []byte {
	return exported(t, newElement(name, value, repo.Attributes{key: {Value: value}}))
}

// made writes a zip with the standard library. Each file holds its name, and the metadata is as given.
func made(t testing.TB, metadata string, headers ...zip.FileHeader) []byte {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, header := range headers {
		entry, err := w.CreateHeader(&header)
		must(t, err)
		if header.Name == "_internal/metadata" {
			_, err = io.WriteString(entry, metadata)
		} else if !strings.HasSuffix(header.Name, "/") && !strings.HasSuffix(header.Name, ".dorepo-empty") {
			_, err = io.WriteString(entry, header.Name)
		}
		must(t, err)
	}
	must(t, w.Close())
	return out.Bytes()
}

func named(names ...string) (headers []zip.FileHeader) {
	for _, name := range names {
		headers = append(headers, zip.FileHeader{Name: name})
	}
	return headers
}

func TestMetadataInAnyOrder(t *testing.T) {
	const metadata = "metadata:elatt.b.k=old&elatt.a.k=1&objatt.t=T&elatt.gone.k=x&de-created.b=9&elatt.b.k=2&elatt.a.l=3&elatt.%2E%2E/up.k=4\n"
	all, _, err := unpack(made(t, strings.ReplaceAll(metadata, "%", "%25"), named("a", "_internal/metadata", "b", "_internal/escaped/%2E%2E%2Fup")...))
	must(t, err)
	got := fmt.Sprint(all.Attributes, all.entries["a"].Attributes, all.entries["b"].Attributes, all.entries["b"].Created, all.entries["../up"].Attributes)
	if want := "map[t:T] map[k:1 l:3] map[k:2] 9 map[k:4]"; got != want {
		t.Errorf("got %s", got)
	}
}

func TestEmptyFolders(t *testing.T) {
	_, got, err := unpack(made(t, "", named("./", "full/", "full/deep/file", "a/", "a/empty/", "a/empty/", "marked/", "marked/.dorepo-empty", "fu/")...))
	want := []string{"a/empty/.dorepo-empty", "fu/.dorepo-empty", "full/deep/file", "marked/.dorepo-empty"}
	if names := slices.Sorted(maps.Keys(got)); err != nil || !slices.Equal(names, want) {
		t.Errorf("%q, %v", names, err)
	}

	want = []string{"aux/.dorepo-empty", "empty/.dorepo-empty", "filled/.dorepo-empty", "filled/later"}
	var elements []*repo.Element
	for _, name := range want {
		elements = append(elements, newElement(name, "", nil))
	}
	data := exported(t, elements...)
	_, got, err = unpack(data)
	if names := slices.Sorted(maps.Keys(got)); err != nil || !slices.Equal(names, want) {
		t.Errorf("an export gives %q, %v", names, err)
	}
	reader, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	must(t, err)
	if files, err := fs.ReadDir(reader, "empty"); err != nil || len(files) != 0 {
		t.Errorf("the empty folder unpacks to %v, %v", files, err)
	}
}

func TestFileTimes(t *testing.T) {
	windows := binary.LittleEndian.AppendUint64([]byte{0x0a, 0, 32, 0, 0, 0, 0, 0, 1, 0, 24, 0}, 126_444_736_001_234_567)
	all, _, err := unpack(stored(t,
		zip.FileHeader{Name: "none"},
		zip.FileHeader{Name: "dos", ModifiedDate: 21<<9 | 2<<5 | 3, ModifiedTime: 4<<11 | 5<<5 | 3}, //nolint:staticcheck // as old tools write it
		zip.FileHeader{Name: "windows", Extra: append(windows, make([]byte, 16)...)},
	))
	must(t, err)
	for name, want := range map[string]string{"none": "", "dos": "2001-02-03T04:05:06Z", "windows": "2001-09-09T01:46:40.1234567Z"} {
		if got := all.entries[name].Attributes[repo.AttributeFileTime]; got != want {
			t.Errorf("%s is of %q", name, got)
		}
	}

	for fileTime, want := range map[string]string{
		"2001-02-03T04:05:07.5Z": "2001-02-03T04:05:07Z", "1965-01-01T00:00:01Z": "1965-01-01T00:00:01Z",
		"2050-01-01T00:00:01Z": "2050-01-01T00:00:01Z", "1800-01-01T00:00:00Z": "1980-01-01T00:00:00Z", "no time": "1970-01-01T00:00:08Z",
	} {
		data := pack(t, "file", repo.AttributeFileTime, fileTime)
		all, _, err := unpack(data)
		must(t, err)
		ordinary, _, err := unpack(bytes.ReplaceAll(data, []byte("_internal/metadata"), []byte("_internal/whatever")))
		must(t, err)
		if kept, shown := all.entries["file"].Attributes[repo.AttributeFileTime], ordinary.entries["file"].Attributes[repo.AttributeFileTime]; kept != fileTime || shown != want {
			t.Errorf("%s is kept as %s, and dates the entry %s", fileTime, kept, shown)
		}
	}
}

func TestClashingNamesUnpackWhole(t *testing.T) {
	want := map[string]string{}
	var elements []*repo.Element
	for _, name := range []string{"README", "_INTERNAL", "_internal/Metadata/x", "_internal/lib.so", "a", "a/b", "aux.txt", "readme", strings.Repeat("long", 200)} {
		elements, want[name] = append(elements, newElement(name, name, nil)), name
	}
	data, folder := exported(t, elements...), t.TempDir()
	reader, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	must(t, err)
	must(t, os.CopyFS(folder, reader))
	var unmoved []string
	for _, file := range reader.File {
		if !strings.HasPrefix(file.Name, "_dorepo-renamed/") {
			unmoved = append(unmoved, file.Name)
		}
	}
	if got := strings.Join(unmoved, " "); got != "_internal/metadata README _internal/lib.so a/b" {
		t.Errorf("these keep their names: %s", got)
	}

	var again bytes.Buffer
	w := zip.NewWriter(&again)
	must(t, errors.Join(w.AddFS(os.DirFS(folder)), w.Close()))
	for _, data := range [][]byte{data, again.Bytes()} {
		if _, got, err := unpack(data); err != nil || !maps.Equal(got, want) {
			t.Errorf("%q, %v", got, err)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	text := rapid.StringMatching(`(_internal/|escaped/|metadata|%2E|[./\\%&=:+ aÄ\r\n]){1,6}`)
	rapid.Check(t, func(t *rapid.T) {
		name, key, value := text.Draw(t, "name"), text.Draw(t, "key"), text.Draw(t, "value")
		archive, contents, err := unpack(pack(t, name, key, value))
		must(t, err)
		if !maps.Equal(contents, map[string]string{name: value}) {
			t.Fatalf("got %q", contents)
		}
		want, entry := map[string]string{key: value}, archive.entries[name]
		if !maps.Equal(archive.Attributes, want) || !maps.Equal(entry.Attributes, want) || archive.Created != 5 || entry.Created != 7 {
			t.Fatalf("got %+v and %+v", archive, entry)
		}
	})
}

func FuzzOpen(f *testing.F) {
	f.Add(pack(f, "../a.b", "k", "v"))
	for _, data := range samples(f) {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		_, contents, err := unpack(data)
		if err != nil && !errors.Is(err, repo.ErrInvalid) {
			t.Fatal(err)
		}
		total := 0
		for _, content := range contents {
			total += len(content)
		}
		if total > max(int(limits.GraceBytes), len(data)*int(limits.Expansion)) {
			t.Fatalf("%d bytes expanded to %d", len(data), total)
		}
	})
}

// Mutating a whole zip rarely gets past the CRC of its metadata, so that has a target of its own.
func FuzzMetadata(f *testing.F) {
	f.Add([]byte("metadata:objatt.k=v%26&elatt.a%252Eb.k=v&de-created.a.b=1&_datecreated=2\n"))
	f.Fuzz(func(t *testing.T, metadata []byte) {
		if _, contents, err := unpack(made(t, string(metadata), named("_internal/metadata", "a.b")...)); err != nil && !errors.Is(err, repo.ErrInvalid) || err == nil && len(contents) != 1 {
			t.Fatal(contents, err)
		}
	})
}
