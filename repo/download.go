package repo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
)

// maxSmallBytes bounds what is read whole into memory.
const maxSmallBytes = 4 << 20

// Read returns length bytes of content from start; a negative length, or one
// past the end, means the rest. Stored bytes that end early are an error. The
// content must come from Element, not from a listing; see Reload.
func (r *Repository) Read(ctx context.Context, content Content, start, length int64) (io.ReadCloser, error) {
	if start < 0 {
		return nil, fmt.Errorf("%w: a range cannot start at %d", ErrInvalid, start)
	}
	start = min(start, content.Size)
	if length < 0 || length > content.Size-start {
		length = content.Size - start
	}
	switch {
	case length == 0:
		return io.NopCloser(bytes.NewReader(nil)), nil
	case int64(len(content.Data)) == content.Size:
		return io.NopCloser(bytes.NewReader(content.Data[start : start+length])), nil
	case content.Blob == "" && len(content.Data) == 0:
		return nil, storageError(ErrMissing)
	case content.Blob == "":
		return nil, storageError(ErrAltered)
	}
	release := r.holds.read(content.Blob)
	body, err := r.blobs.Get(ctx, content.Blob, start, length)
	if err != nil {
		release()
		return nil, storageError(err)
	}
	return &blobReader{body: body, left: length, release: release}, nil
}

type blobReader struct {
	body    io.ReadCloser
	left    int64
	release func()
}

func (b *blobReader) Read(p []byte) (int, error) {
	n, err := b.body.Read(p)
	b.left -= int64(n)
	switch {
	case err != io.EOF:
		return n, storageError(err)
	case b.left > 0:
		return n, storageError(fmt.Errorf("%w: they end %d bytes early", ErrAltered, b.left))
	}
	return n, io.EOF
}

func (b *blobReader) Close() error {
	b.release()
	return b.body.Close()
}

// ReadChecked reads all of content, and ends in ErrAltered instead of io.EOF
// if it does not match its SHA-256.
func (r *Repository) ReadChecked(ctx context.Context, content Content) (io.ReadCloser, error) {
	body, err := r.Read(ctx, content, 0, -1)
	if err != nil {
		return nil, err
	}
	return checked(body, content.SHA256), nil
}

func checked(body io.ReadCloser, sha256Hex string) io.ReadCloser {
	return &checkedReader{ReadCloser: body, sum: sha256.New(), want: sha256Hex}
}

type checkedReader struct {
	io.ReadCloser
	sum  hash.Hash
	want string
}

func (c *checkedReader) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	c.sum.Write(p[:n])
	if err == io.EOF && hexSum(c.sum) != c.want {
		err = storageError(ErrAltered)
	}
	return n, err
}

// ReadSmall returns all of content, checked, unless it is too large to hold in memory.
func (r *Repository) ReadSmall(ctx context.Context, content Content) ([]byte, error) {
	if content.Size > maxSmallBytes {
		return nil, fmt.Errorf("%w: the element has %d bytes; the limit for this use is %d", ErrInvalid, content.Size, maxSmallBytes)
	}
	body, err := r.ReadChecked(ctx, content)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(body)
}
