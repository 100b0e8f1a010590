package s3

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"

	"github.com/dorepo/dorepo/repo"
)

// maxBreaks is how often in a row a download may break off without yielding a byte.
const maxBreaks = 3

// Get implements [repo.BlobStore]. A download that breaks off is resumed where it stopped.
func (s *Store) Get(ctx context.Context, key string, start, length int64) (io.ReadCloser, error) {
	d := &download{ctx: ctx, store: s, name: s.name(key), offset: start, end: start + length, body: http.NoBody}
	if err := d.open(); err != nil {
		return nil, err
	}
	return d, nil
}

// download reads a range of a blob. Blobs never change, so its requests fit together.
type download struct {
	ctx         context.Context
	store       *Store
	name        string
	offset, end int64
	body        io.ReadCloser
	breaks      int
	err         error
}

func (d *download) open() error {
	var options minio.GetObjectOptions
	if err := options.SetRange(d.offset, d.end-1); err != nil {
		return err
	}
	s := d.store
	var body io.ReadCloser
	var header http.Header
	switch err := s.do(d.ctx, func(client *minio.Core) (err error) {
		body, _, header, err = client.GetObject(d.ctx, s.bucket, d.name, options)
		return err
	}); {
	case hasCode(err, minio.NoSuchKey):
		return fmt.Errorf("%w: key %s", repo.ErrMissing, d.name)
	case hasCode(err, minio.InvalidRange):
		body = http.NoBody // the blob ends before the offset
	case err != nil:
		return s.failed("reading from", err)
	case d.offset > 0 && !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.offset)):
		body.Close()
		return s.failed("reading from", fmt.Errorf("the service ignored the range that starts at %d", d.offset))
	}
	d.body = body
	return nil
}

func (d *download) Read(p []byte) (n int, _ error) {
	for n == 0 && d.err == nil && len(p) > 0 {
		n, d.err = d.body.Read(p[:min(int64(len(p)), d.end-d.offset)])
		if d.offset += int64(n); n > 0 {
			d.breaks = 0
		}
		if d.offset == d.end {
			d.err = io.EOF
		} else if d.err != nil && d.err != io.EOF {
			d.err = d.resume(d.err)
		}
	}
	return n, d.err
}

func (d *download) resume(cause error) error {
	if d.breaks++; d.breaks == maxBreaks || d.ctx.Err() != nil {
		return d.store.failed("reading from", cause)
	}
	d.body.Close()
	return d.open()
}

func (d *download) Close() error { return d.body.Close() }
