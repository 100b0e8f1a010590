package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"iter"
	"strings"

	"github.com/dorepo/dorepo/dop"
)

// ErrCorrupt says that an element's bytes do not have the size or the SHA-256 that the server announced.
var ErrCorrupt = errors.New("the element did not arrive intact")

// Put stores an element, in place of any of that name. If data fails or ctx
// ends, the upload is abandoned and the element stays as it was. CNRI's server
// is the exception: it writes in place, and keeps the part that reached it.
func (c *Client) Put(ctx context.Context, id, element string, data io.Reader) error {
	_, err := c.upload(ctx, dop.Request{Object: id, Operation: dop.OpPutElement, Params: dop.NewPairs("elementid", element)}, data)
	return err
}

// Append adds data to the end of an element, which it creates if need be.
func (c *Client) Append(ctx context.Context, id, element string, data io.Reader) error {
	_, err := c.upload(ctx, dop.Request{Object: id, Operation: dop.OpPutElement, Params: dop.NewPairs("elementid", element, "append", "1")}, data)
	return err
}

// DeleteElement deletes an element, if it exists.
func (c *Client) DeleteElement(ctx context.Context, id, element string) error {
	return c.do(ctx, id, dop.OpDeleteElement, dop.NewPairs("elementid", element))
}

// Elements lists the names of an object's elements.
func (c *Client) Elements(ctx context.Context, id string) iter.Seq2[string, error] {
	return c.column(ctx, id, dop.OpListElements, "elementid")
}

// Get opens an element. The reader must be closed.
func (c *Client) Get(ctx context.Context, id, element string) (*ElementReader, error) {
	return c.GetRange(ctx, id, element, 0, -1)
}

// GetRange opens up to length bytes of an element, from start on; a negative length means the rest.
func (c *Client) GetRange(ctx context.Context, id, element string, start, length int64) (*ElementReader, error) {
	params := dop.NewPairs("elementid", element)
	if start != 0 {
		params.AddInt("start", start)
	}
	if length >= 0 {
		params.AddInt("len", length)
	}
	stream, err := c.call(ctx, id, dop.OpGetElement, params)
	if err != nil {
		return nil, err
	}
	r := &ElementReader{stream: stream, SHA256: strings.ToLower(stream.Status.Get("sha256")), expected: -1}
	if r.Size, _ = stream.Status.Int("size", -1); r.Size >= 0 {
		if r.expected = max(r.Size-start, 0); length >= 0 {
			r.expected = min(r.expected, length)
		}
	}
	if r.SHA256 != "" && (start == 0 && length < 0 || r.Size >= 0 && r.expected == r.Size) {
		r.hash = sha256.New()
	}
	return r, nil
}

// ElementReader reads an element. In place of io.EOF it returns [ErrCorrupt] if
// the bytes differ from what was announced; of a range, only the length is checked.
type ElementReader struct {
	// Size and SHA256 are the whole element's. They are -1 and empty from a
	// server that does not announce them, such as CNRI's.
	Size   int64
	SHA256 string // in lower-case hex

	stream             *dop.Stream
	hash               hash.Hash
	expected, received int64
}

// Read implements io.Reader. The connection's goroutine reads ahead while this one hashes.
func (r *ElementReader) Read(p []byte) (int, error) {
	n, err := r.stream.Read(p)
	if failure := r.add(p[:n]); failure != nil {
		return 0, failure
	}
	if errors.Is(err, io.EOF) {
		if failure := r.check(); failure != nil {
			return n, failure
		}
	}
	return n, err
}

// WriteTo copies the rest of the element to w, straight from the connection's buffers.
func (r *ElementReader) WriteTo(w io.Writer) (int64, error) {
	n, err := r.stream.WriteTo(checkedWriter{r, w})
	if err == nil {
		err = r.check()
	}
	return n, err
}

// Close ends the read, complete or not.
func (r *ElementReader) Close() error { return r.stream.Close() }

type checkedWriter struct {
	reader *ElementReader
	out    io.Writer
}

func (w checkedWriter) Write(p []byte) (int, error) {
	if err := w.reader.add(p); err != nil {
		return 0, err
	}
	return w.out.Write(p)
}

func (r *ElementReader) add(p []byte) error {
	if r.received += int64(len(p)); r.expected >= 0 && r.received > r.expected {
		return fmt.Errorf("%w: more than the announced %d bytes came", ErrCorrupt, r.expected)
	}
	if r.hash != nil {
		r.hash.Write(p)
	}
	return nil
}

func (r *ElementReader) check() error {
	if r.expected >= 0 && r.received != r.expected {
		return fmt.Errorf("%w: %d of %d bytes came", ErrCorrupt, r.received, r.expected)
	}
	if r.hash != nil {
		if sum := hex.EncodeToString(r.hash.Sum(nil)); sum != r.SHA256 {
			return fmt.Errorf("%w: its SHA-256 is %s, not %.64q", ErrCorrupt, sum, r.SHA256)
		}
	}
	return nil
}
