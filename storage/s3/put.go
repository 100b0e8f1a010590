package s3

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"
)

const (
	// memoryBytes is how much of a part is held in memory; a longer one goes to a file.
	memoryBytes   = 64 << 10
	partsInFlight = 2
	maxParts      = 10_000
)

// partSize lets parts grow from 8 MiB to 1 GiB, so that S3's 10,000 hold 5 TiB.
// They grow early, since some services manage only a few hundred.
func (at location) partSize(number int) int64 {
	return cmp.Or(at.partBytes, 8<<20<<min((number-1)/16, 7))
}

// settlingTime is how long a service may be silent over bytes that it already
// has: some copy a part, or all of them, before they answer.
func settlingTime(size int64) time.Duration { return time.Duration(size>>23) * time.Second }

// The payload is protected by Content-MD5, which buckets with object lock demand anyway.
var putOptions = minio.PutObjectOptions{DisableContentSha256: true, ContentType: "application/octet-stream"}

// Put implements [repo.BlobStore]. minio-go's own streaming upload is avoided:
// it buffers whole parts in memory, and takes a cut-off reader for a finished one.
func (s *Store) Put(ctx context.Context, key string, r io.Reader) error {
	first, err := s.readPart(r, 1)
	if err != nil {
		return err
	}
	defer first.discard()
	name := s.name(key)
	if first.last {
		return s.failed("writing to", s.do(ctx, func(client *minio.Core) error {
			_, err := client.PutObject(ctx, s.bucket, name, first.body(), first.size, first.md5, "", putOptions)
			return err
		}))
	}
	var id string
	err = s.do(ctx, func(client *minio.Core) (err error) {
		// Not cancelled, or an upload could begin whose ID is never learnt.
		id, err = client.NewMultipartUpload(context.WithoutCancel(ctx), s.bucket, name, putOptions)
		return err
	})
	if err != nil {
		return s.failed("writing to", err)
	}
	parts, err := s.putParts(ctx, name, id, first, r)
	if err == nil {
		err = s.complete(ctx, name, id, parts)
	}
	if err != nil {
		// If this fails too, Keys still lists the upload, and the sweeper ends it.
		_ = s.client.Load().AbortMultipartUpload(context.WithoutCancel(ctx), s.bucket, name, id)
	}
	return s.failed("writing to", err)
}

func (s *Store) complete(ctx context.Context, name, id string, parts []minio.CompletePart) error {
	var size int64
	for _, part := range parts {
		size += s.partSize(part.PartNumber)
	}
	err := s.do(ctx, func(client *minio.Core) error {
		_, err := client.CompleteMultipartUpload(withPatience(ctx, settlingTime(size)), s.bucket, name, id, parts, minio.PutObjectOptions{})
		return err
	})
	if hasCode(err, minio.InvalidPart) && s.partSize(len(parts)) != s.partSize(1) {
		return fmt.Errorf("%w; if the service wants parts of one size, add part-size=64MiB to the s3:// URL", err)
	}
	return err
}

// putParts sends each part while the next is being read.
func (s *Store) putParts(ctx context.Context, name, id string, next *part, r io.Reader) ([]minio.CompletePart, error) {
	var mu sync.Mutex
	var sent []minio.CompletePart
	// Parts under way are left to finish: one that arrived after the abort could outlive it.
	sending := context.WithoutCancel(ctx)
	senders, ctx := errgroup.WithContext(ctx)
	senders.SetLimit(partsInFlight)
	var err error
	for err == nil {
		part := next
		senders.Go(func() error {
			defer part.discard()
			if part.size == 0 {
				return nil
			}
			var stored minio.ObjectPart
			err := s.do(ctx, func(client *minio.Core) (err error) {
				stored, err = client.PutObjectPart(withPatience(sending, settlingTime(part.size)), s.bucket, name, id, part.number, part.body(), part.size,
					minio.PutObjectPartOptions{Md5Base64: part.md5, DisableContentSha256: true})
				return err
			})
			mu.Lock()
			defer mu.Unlock()
			sent = append(sent, minio.CompletePart{PartNumber: part.number, ETag: stored.ETag})
			return err
		})
		if err = ctx.Err(); err != nil || part.last {
			break
		}
		next, err = s.readPart(r, part.number+1)
	}
	err = cmp.Or(senders.Wait(), err)
	slices.SortFunc(sent, func(a, b minio.CompletePart) int { return a.PartNumber - b.PartNumber })
	return sent, err
}

// part is a piece of an upload, held so that its request can be repeated.
type part struct {
	number int
	size   int64
	last   bool
	md5    string
	head   bytes.Buffer
	file   *os.File // all of it, if it outgrew head
}

func (s *Store) readPart(r io.Reader, number int) (*part, error) {
	p := &part{number: number}
	sum := md5.New()
	r = io.TeeReader(io.LimitReader(r, s.partSize(number)), sum)
	var err error
	if p.size, err = p.head.ReadFrom(io.LimitReader(r, memoryBytes)); err == nil && p.size == memoryBytes {
		err = p.spill(s.tempDir, r)
	}
	if err == nil && number > maxParts && p.size > 0 {
		err = fmt.Errorf("the element needs more than %d parts: raise part-size in the s3:// URL", maxParts)
	}
	if err != nil {
		p.discard()
		return nil, err
	}
	p.md5, p.last = base64.StdEncoding.EncodeToString(sum.Sum(nil)), p.size < s.partSize(number)
	return p, nil
}

func (p *part) spill(dir string, rest io.Reader) (err error) {
	if p.file, err = os.CreateTemp(dir, "s3-part-"); err != nil {
		return err
	}
	buffer := p.head.Bytes()
	p.head = bytes.Buffer{}
	if _, err := p.file.Write(buffer); err != nil {
		return err
	}
	// The wrapper hides the file's ReadFrom, which would use a small buffer of its own.
	n, err := io.CopyBuffer(struct{ io.Writer }{p.file}, rest, buffer)
	p.size += n
	return err
}

func (p *part) body() io.ReadSeeker {
	if p.file == nil {
		return bytes.NewReader(p.head.Bytes())
	}
	return io.NewSectionReader(p.file, 0, p.size)
}

// discard may be called more than once.
func (p *part) discard() {
	if p.file != nil && p.file.Close() == nil {
		os.Remove(p.file.Name())
	}
}
