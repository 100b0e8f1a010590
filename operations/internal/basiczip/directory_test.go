package basiczip_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/operations/internal/basiczip"
	"github.com/dorepo/dorepo/repo"
)

func numbered(t *testing.T, count int) []byte {
	headers := make([]zip.FileHeader, count)
	for i := range headers {
		headers[i].Name = strconv.Itoa(i)
	}
	return stored(t, headers...)
}

func TestEntriesAreCountedPastZip64(t *testing.T) {
	const count = 1<<16 + 10
	truthful := numbered(t, count)
	// Without zip64, as old tools write it, the count at the end wraps around.
	end := bytes.Clone(truthful[len(truthful)-22:])
	end64 := truthful[bytes.LastIndex(truthful, []byte("PK\x06\x06")):]
	binary.LittleEndian.PutUint16(end[10:], count%(1<<16))
	copy(end[12:16], end64[40:])
	copy(end[16:20], end64[48:])
	wrapped := append(bytes.Clone(truthful[:len(truthful)-len(end64)]), end...)

	for name, data := range map[string][]byte{"truthful": truthful, "wrapped": wrapped} {
		_, _, err := unpackWith(data, basiczip.Options{Entries: count - 1, GraceBytes: count})
		if !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), "limit of 65545 entries") {
			t.Errorf("%s: %v", name, err)
		}
		if _, got, err := unpackWith(data, basiczip.Options{Entries: count, GraceBytes: count}); err != nil || len(got) != count {
			t.Errorf("%s, at the limit: %v", name, err)
		}
	}
}

func liveBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// roundTrip exports and imports an object, and returns the memory that each holds at its last element.
func roundTrip(t testing.TB, count int) (writing, reading int64) {
	file, err := os.Create(filepath.Join(t.TempDir(), "object.zip"))
	must(t, err)
	defer file.Close()
	before := liveBytes()
	export(t, file, &repo.Object{}, func(yield func(*repo.Element) bool) {
		for i := range count {
			number := strconv.Itoa(i)
			yield(newElement("scans/page-"+number+".tif", number, repo.Attributes{"page": {Value: number}}))
		}
		writing = liveBytes() - before
	})
	size, err := file.Seek(0, io.SeekCurrent)
	must(t, err)
	if other, err := zip.NewReader(file, size); err != nil || len(other.File) != count+1 {
		t.Fatal("the standard library reads another zip:", err)
	}

	before = liveBytes()
	archive, err := basiczip.Open(file, size, basiczip.Options{Entries: count + 1, Expansion: 10})
	must(t, err)
	defer archive.Close()
	read := 0
	for entry, err := range archive.Entries() {
		if must(t, err); entry.Attributes["page"] != strconv.Itoa(read) {
			t.Fatalf("entry %d is %+v", read, entry)
		}
		if read++; read == count {
			reading = liveBytes() - before
		}
	}
	if read != count {
		t.Fatalf("%d entries came back", read)
	}
	return writing, reading
}

func TestExportPastZip64ComesBack(t *testing.T) { roundTrip(t, 1<<16+10) }

func BenchmarkMemory(b *testing.B) {
	for _, count := range []int{150_000, 1_000_000} {
		b.Run(strconv.Itoa(count), func(b *testing.B) {
			for b.Loop() {
				writing, reading := roundTrip(b, count)
				b.ReportMetric(float64(writing)/float64(count), "B/exported")
				b.ReportMetric(float64(reading)/float64(count), "B/imported")
			}
		})
	}
}

func TestWhatSurroundsAZipIsIgnored(t *testing.T) {
	plain := numbered(t, 2)
	commented := append(bytes.Clone(plain[:len(plain)-2]), "\x05\x00hello"...)
	for _, data := range [][]byte{append([]byte("#!/bin/sh\n"), plain...), commented, append(bytes.Clone(plain), 0, 0, 0)} {
		if _, got, err := unpack(data); err != nil || !maps.Equal(got, map[string]string{"0": "x", "1": "x"}) {
			t.Errorf("%q, %v", got, err)
		}
	}
	if _, got, err := unpack(numbered(t, 0)); err != nil || len(got) != 0 {
		t.Errorf("an empty zip gave %q, %v", got, err)
	}
}
