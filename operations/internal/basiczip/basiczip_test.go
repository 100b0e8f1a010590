package basiczip_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/operations/internal/basiczip"
	"github.com/dorepo/dorepo/repo"
)

var limits = basiczip.Limits{Entries: 100, Expansion: 10, GraceBytes: 1 << 20}

func must(t interface{ Fatal(...any) }, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func unpack(data []byte) (*basiczip.Archive, map[string]string, error) {
	archive, err := basiczip.Open(bytes.NewReader(data), int64(len(data)), limits)
	if err != nil {
		return nil, nil, err
	}
	contents := map[string]string{}
	for _, entry := range archive.Entries {
		body, err := entry.Open()
		if err != nil {
			return nil, nil, err
		}
		content, err := io.ReadAll(body)
		if err := errors.Join(err, body.Close()); err != nil {
			return nil, nil, err
		}
		contents[entry.Name] = string(content)
	}
	return archive, contents, nil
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
		if _, got, err := unpack(data); err != nil || !maps.Equal(got, want) {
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
		"encrypted": {{Name: "a", Flags: 1}}, "symbolic link": {link}, "method 9": {{Name: "a", Method: 9}},
		"broken": {{Name: "a", UncompressedSize64: 5}}, "limit of 100 entries": many,
		"expands": {{Name: "a", UncompressedSize64: 1 << 63}, {Name: "b", UncompressedSize64: 1 << 63}},
	} {
		if _, _, err := unpack(stored(t, headers...)); !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%s: %v", phrase, err)
		}
	}
}

func pack(t interface{ Fatal(...any) }, name, key, value string) []byte {
	var out bytes.Buffer
	attributes := repo.Attributes{key: {Value: value}}
	element := &repo.Element{Name: name, Created: 7, Modified: 8, Attributes: attributes}
	w, err := basiczip.NewWriter(&out)
	must(t, err)
	must(t, errors.Join(w.DescribeObject(&repo.Object{Created: 5, Attributes: attributes}), w.DescribeElement(element), w.Add(element, strings.NewReader(value)), w.Close()))
	return out.Bytes()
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
		want, entry := map[string]string{key: value}, archive.Entries[0]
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
		var out bytes.Buffer
		w := zip.NewWriter(&out)
		for _, name := range []string{"_internal/metadata", "a.b"} {
			entry, err := w.CreateHeader(&zip.FileHeader{Name: name})
			must(t, err)
			_, err = entry.Write(metadata)
			must(t, err)
		}
		must(t, w.Close())
		if _, contents, err := unpack(out.Bytes()); err != nil && !errors.Is(err, repo.ErrInvalid) || err == nil && len(contents) != 1 {
			t.Fatal(contents, err)
		}
	})
}
