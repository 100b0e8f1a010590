package basiczip_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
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

func TestTooManyEntriesTakeNoMemory(t *testing.T) {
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
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := basiczip.Open(bytes.NewReader(data), int64(len(data)), basiczip.Limits{Entries: count - 1, GraceBytes: count})
		runtime.ReadMemStats(&after)
		if !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), "limit of 65545 entries") {
			t.Errorf("%s: %v", name, err)
		}
		if taken := after.TotalAlloc - before.TotalAlloc; taken > 1<<20 {
			t.Errorf("%s: the refusal took %d bytes", name, taken)
		}
		archive, err := basiczip.Open(bytes.NewReader(data), int64(len(data)), basiczip.Limits{Entries: count, GraceBytes: count})
		if err != nil || len(archive.Entries) != count {
			t.Errorf("%s, at the limit: %v", name, err)
		}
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
