// Package s3 keeps blobs in a bucket of an S3-compatible service.
package s3

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"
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
	// A request that can be repeated is tried three times.
	Timeout time.Duration
}

// Store is a [repo.BlobStore] in a bucket.
type Store struct {
	client    minio.Core
	transport *http.Transport
	bucket    string
	prefix    string
	tempDir   string
}

var _ repo.BlobStore = (*Store)(nil)

// Open returns the store at s3://BUCKET[/PATH]?endpoint=URL&region=R, without
// contacting it. Credentials come from the usual AWS variables or file; with
// iam=true in the URL, also from the instance's metadata service.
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
	client, err := minio.NewCore(at.host, &minio.Options{
		Creds: credentials, Secure: at.secure, Region: at.region, MaxRetries: 3,
		Transport: &watchdog{next: transport, timeout: cmp.Or(options.Timeout, 10*time.Second)},
	})
	if err != nil {
		return nil, err
	}
	return &Store{client: *client, transport: transport, bucket: at.bucket, prefix: at.prefix, tempDir: options.TempDir}, nil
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

// Get implements [repo.BlobStore].
func (s *Store) Get(ctx context.Context, key string, start, length int64) (io.ReadCloser, error) {
	var options minio.GetObjectOptions
	if err := options.SetRange(start, start+length-1); err != nil {
		return nil, err
	}
	body, _, header, err := s.client.GetObject(ctx, s.bucket, s.name(key), options)
	switch code := minio.ToErrorResponse(err).Code; {
	case code == minio.NoSuchKey:
		return nil, fmt.Errorf("%w: key %s", repo.ErrMissing, s.name(key))
	case code == minio.InvalidRange:
		return http.NoBody, nil // the blob ends before start
	case err != nil:
		return nil, s.failed("reading from", err)
	case start > 0 && !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", start)):
		body.Close()
		return nil, s.failed("reading from", fmt.Errorf("the service ignored the range that starts at %d", start))
	}
	return struct {
		io.Reader
		io.Closer
	}{io.LimitReader(body, length), body}, nil
}

// Delete implements [repo.BlobStore].
func (s *Store) Delete(ctx context.Context, key string) error {
	if err := s.client.RemoveIncompleteUpload(ctx, s.bucket, s.name(key)); err != nil {
		return s.failed("ending an upload to", err)
	}
	return s.failed("deleting from", s.client.RemoveObject(ctx, s.bucket, s.name(key), minio.RemoveObjectOptions{}))
}

// Keys implements [repo.BlobStore].
func (s *Store) Keys(ctx context.Context) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		offer := func(name string, err error) bool {
			if err != nil {
				yield("", s.failed("listing", err))
				return false
			}
			key, ok := layout.Key(strings.TrimPrefix(name, s.prefix))
			return !ok || yield(key, nil)
		}
		for object := range s.client.ListObjectsIter(ctx, s.bucket, minio.ListObjectsOptions{Prefix: s.prefix, Recursive: true}) {
			if !offer(object.Key, object.Err) {
				return
			}
		}
		for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
			var err error
			page, err = s.client.ListMultipartUploads(ctx, s.bucket, s.prefix, page.NextKeyMarker, page.NextUploadIDMarker, "", 1000)
			if err != nil {
				offer("", err)
				return
			}
			for _, upload := range page.Uploads {
				if !offer(upload.Key, nil) {
					return
				}
			}
		}
	}
}
