// Package s3 keeps blobs in a bucket of an S3-compatible service.
package s3

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/internal/layout"
)

// Options configures a Store.
type Options struct {
	// TempDir is where the parts of long uploads wait; by default, the system's.
	TempDir string
	// Timeout is how long a request may make no progress; by default, 10 seconds.
	// A request that can be repeated is tried three times, or for three
	// times this long while the service answers that it is busy.
	Timeout time.Duration
}

// Store is a [repo.BlobStore] in a bucket.
type Store struct {
	location
	tempDir  string
	patience time.Duration // with a service that is busy

	transport     *http.Transport
	clientOptions *minio.Options
	client        atomic.Pointer[regionalClient]
}

var _ repo.BlobStore = (*Store)(nil)

// Open returns the store at s3://BUCKET[/PATH]?endpoint=URL&region=R, without
// contacting it. Credentials come from the usual AWS variables or file; with
// iam=true in the URL, also from the instance's metadata service. With
// part-size=SIZE, all parts of a long upload have that size.
func Open(location string, options Options) (*Store, error) {
	at, err := parseLocation(location)
	if err != nil {
		return nil, err
	}
	credentials, err := at.credentials()
	if err != nil {
		return nil, err
	}
	transport, err := minio.DefaultTransport(at.secure)
	if err != nil {
		return nil, err
	}
	transport.MaxIdleConnsPerHost, transport.ResponseHeaderTimeout = 64, 0
	timeout := cmp.Or(options.Timeout, 10*time.Second)
	s := &Store{
		location: at, tempDir: options.TempDir, patience: 3 * timeout, transport: transport,
		clientOptions: &minio.Options{Creds: credentials, Secure: at.secure, MaxRetries: 3, Transport: &watchdog{next: transport, timeout: timeout}},
	}
	if err := s.useRegion(at.region); err != nil {
		return nil, err
	}
	return s, nil
}

// Close drops the store's idle connections.
func (s *Store) Close() error {
	s.transport.CloseIdleConnections()
	return nil
}

func (s *Store) name(key string) string { return s.prefix + layout.Path(key) }

func (s *Store) failed(action string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s bucket %s: %w", action, s.bucket, err)
}

// Delete implements [repo.BlobStore].
func (s *Store) Delete(ctx context.Context, key string) error {
	if err := s.do(ctx, func(client *minio.Core) error {
		return client.RemoveIncompleteUpload(ctx, s.bucket, s.name(key))
	}); err != nil && !hasCode(err, minio.NoSuchUpload) {
		return s.failed("ending an upload to", err)
	}
	err := s.do(ctx, func(client *minio.Core) error {
		return client.RemoveObject(ctx, s.bucket, s.name(key), minio.RemoveObjectOptions{})
	})
	if hasCode(err, minio.NoSuchKey) { // as Google answers
		return nil
	}
	return s.failed("deleting from", err)
}

// Keys implements [repo.BlobStore]. MinIO does not list unfinished uploads, but ends them itself.
func (s *Store) Keys(ctx context.Context) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		wanted := true
		offer := func(name string) bool {
			if key, ok := layout.Key(strings.TrimPrefix(name, s.prefix)); ok && wanted {
				wanted = yield(key, nil)
			}
			return wanted
		}
		err := s.listObjects(ctx, offer)
		if err == nil && wanted {
			err = s.listUploads(ctx, offer)
		}
		if err != nil && wanted {
			yield("", s.failed("listing", err))
		}
	}
}

func (s *Store) listObjects(ctx context.Context, offer func(name string) bool) error {
	options := minio.ListObjectsOptions{Prefix: s.prefix, Recursive: true}
	for more := true; more; {
		more = false
		if err := s.do(ctx, func(client *minio.Core) error {
			for object := range client.ListObjectsIter(ctx, s.bucket, options) {
				if object.Err != nil && more {
					return nil // it got further, so the patience starts anew
				} else if object.Err != nil {
					return object.Err
				}
				if options.StartAfter, more = object.Key, true; !offer(object.Key) {
					break
				}
			}
			more = false
			return ctx.Err()
		}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) listUploads(ctx context.Context, offer func(name string) bool) error {
	for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
		key, id := page.NextKeyMarker, page.NextUploadIDMarker
		if err := s.do(ctx, func(client *minio.Core) (err error) {
			page, err = client.ListMultipartUploads(ctx, s.bucket, s.prefix, key, id, "", 1000)
			return err
		}); err != nil {
			return err
		}
		for _, upload := range page.Uploads {
			if !offer(upload.Key) {
				return nil
			}
		}
	}
	return nil
}
