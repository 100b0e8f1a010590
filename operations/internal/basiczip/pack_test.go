package basiczip

import (
	"archive/zip"
	"bytes"
	"cmp"
	"io"
	"io/fs"
	"testing"
	"time"
)

// afterZeros is a file of so many zeros, and then some bytes.
type afterZeros struct {
	zeros int64
	rest  []byte
}

func (f afterZeros) ReadAt(p []byte, offset int64) (int, error) {
	zeros := min(max(f.zeros-offset, 0), int64(len(p)))
	clear(p[:zeros])
	n, err := bytes.NewReader(f.rest).ReadAt(p[zeros:], max(offset-f.zeros, 0))
	return int(zeros) + n, err
}

func TestEntriesPastFourGiB(t *testing.T) {
	const far = 5 << 30
	var out bytes.Buffer
	p := newPacker(&out, "")
	defer p.close()
	p.out.written = far
	p.begin("huge", time.Now())
	p.entry.size = far
	huge := p.end()
	p.begin("small", time.Now())
	_, err := io.WriteString(p, "text")
	if err := cmp.Or(huge, err, p.end(), p.finish()); err != nil {
		t.Fatal(err)
	}
	file, size := afterZeros{far, out.Bytes()}, far+int64(out.Len())

	other, err := zip.NewReader(file, size)
	if err != nil {
		t.Fatal(err)
	}
	if text, err := fs.ReadFile(other, "small"); string(text) != "text" || other.File[0].UncompressedSize64 != far {
		t.Errorf("the standard library reads %q, %v and %+v", text, err, other.File[0])
	}
	directory, err := findDirectory(file, size)
	if err != nil {
		t.Fatal(err)
	}
	var headers []*header
	for h, err := range directory.headers() {
		if headers = append(headers, h); err != nil {
			t.Fatal(err)
		}
	}
	body, err := directory.open(headers[1])
	if err != nil {
		t.Fatal(err)
	}
	if text, err := io.ReadAll(body); string(text) != "text" || err != nil || headers[0].size != far {
		t.Errorf("read %q, %v and %+v", text, err, headers[0])
	}
}
