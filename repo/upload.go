package repo

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"
)

// uploadInlineBytes bounds the memory that the small elements of one Upload take until their commit.
const uploadInlineBytes = 16 << 20

var emptyContent = inlineContent(nil)

var headBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// Upload stores bytes ahead of the commit that will name them, and keeps the
// sweeper away from them until Close. Bytes that no commit names are swept later.
type Upload struct {
	repo    *Repository
	inlined atomic.Int64
	release func()

	mu              sync.Mutex
	term            int64 // of the lease under which its first blob was stored; 0 before that
	parts, internal queue[Part]
	internalBytes   int
	bytes           int64 // of the parts
}

// NewUpload starts an upload. Add and Queue may be called concurrently.
func (r *Repository) NewUpload() *Upload {
	u := &Upload{repo: r, release: r.holds.take(r.now())}
	u.parts.lines.Dir, u.internal.lines.Dir = r.options.TempDir, r.options.TempDir
	return u
}

// Close ends the upload, after the commit.
func (u *Upload) Close() {
	u.parts.close()
	u.internal.close()
	u.release()
}

// Add makes all of input durable, for an element of the given name. If input
// fails, its error is returned as it came.
func (u *Upload) Add(ctx context.Context, name string, input io.Reader) (Content, error) {
	options := &u.repo.options
	source := &source{input: input, limit: options.MaxElementBytes}
	inline := int64(options.InlineBytes)
	if u.inlined.Load() > uploadInlineBytes {
		inline = 0
	}
	buffered := inline
	if IsInternal(name) {
		source.limit, buffered = min(source.limit, maxInternalBytes), maxInternalBytes
	}

	head := headBuffers.Get().(*bytes.Buffer)
	defer headBuffers.Put(head)
	head.Reset()
	if _, err := head.ReadFrom(io.LimitReader(source, buffered+1)); err != nil {
		return Content{}, err
	}
	var data []byte
	if size := int64(head.Len()); size <= buffered {
		data = bytes.Clone(head.Bytes())
		if u.inlined.Add(size); size <= inline {
			return inlineContent(data), nil
		}
	}
	content, err := u.store(ctx, source, head)
	content.Data = data
	return content, err
}

// store makes a blob of a source, of which head, unless nil, has been read already.
func (u *Upload) store(ctx context.Context, source *source, head *bytes.Buffer) (Content, error) {
	key, err := u.repo.newBlobKey()
	if err == nil {
		err = u.beginHold(ctx)
	}
	if err != nil {
		return Content{}, err
	}
	sum := sha256.New()
	// A failure or a crash from here on leaves bytes that nothing names, for the sweeper.
	err = u.repo.blobs.Put(ctx, key, io.TeeReader(io.MultiReader(cmp.Or(head, &bytes.Buffer{}), source), sum))
	if source.err != nil && source.err != io.EOF {
		return Content{}, source.err
	} else if err != nil {
		return Content{}, storageError(err)
	}
	return Content{Size: source.size, SHA256: hexSum(sum), Blob: key}, u.checkHeld(ctx)
}

func inlineContent(data []byte) Content {
	sum := sha256.Sum256(data)
	return Content{Size: int64(len(data)), SHA256: hex.EncodeToString(sum[:]), Data: data}
}

func hexSum(sum hash.Hash) string { return hex.EncodeToString(sum.Sum(nil)) }

func (r *Repository) newBlobKey() (string, error) {
	id, err := uuid.NewRandom()
	return id.String() + r.blobSuffix(), err
}

// blobSuffix ends the key of every blob that this repository wrote.
func (r *Repository) blobSuffix() string { return "." + r.instance[:8] }

// source counts and limits an upload, and remembers how it ended, so that its
// failure is not taken for the store's.
type source struct {
	input       io.Reader
	size, limit int64
	err         error
}

func (s *source) Read(p []byte) (n int, err error) {
	if s.err != nil {
		return 0, s.err
	}
	n, s.err = s.input.Read(p)
	if s.size += int64(n); s.size > s.limit {
		s.err = fmt.Errorf("%w: the element is larger than the limit of %d bytes", ErrInvalid, s.limit)
	}
	return n, s.err
}
