package s3_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/dorepo/dorepo/storage/s3"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// fault answers a request, and may pass it to the real server.
type fault func(w http.ResponseWriter, r *http.Request, server http.Handler)

func noFault(w http.ResponseWriter, r *http.Request, server http.Handler) { server.ServeHTTP(w, r) }

// rig opens new buckets of a real server, through a proxy.
type rig struct {
	*testing.T
	server  *storagetest.S3
	timeout time.Duration
}

func TestBehindAFaultyProxy(t *testing.T) {
	server := storagetest.StartS3(t)
	for name, test := range map[string]func(rig){
		"BrokenDownloadResumes":     testBrokenDownloadResumes,
		"BusyServiceIsGivenTime":    testBusyServiceIsGivenTime,
		"EndlesslyBusyServiceFails": testEndlesslyBusyServiceFails,
		"PartsOfOneSize":            testPartsOfOneSize,
		"AbsentKeyIsDeleted":        testAbsentKeyIsDeleted,
		"RegionIsLearnt":            testRegionIsLearnt,
		"NeverAnonymous":            testNeverAnonymous,
	} {
		t.Run(name, func(t *testing.T) { test(rig{t, server, time.Minute}) })
	}
}

// open returns a new bucket. The params replace the region's.
func (r rig) open(params string, f fault) *s3.Store {
	// The Host header stays, since it is signed.
	forward := &httputil.ReverseProxy{Rewrite: func(p *httputil.ProxyRequest) { p.Out.URL.Scheme, p.Out.URL.Host = "http", r.server.Address }}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) { f(w, request, forward) }))
	r.Cleanup(proxy.Close)
	bucket, _, _ := strings.Cut(r.server.NewBucket(r), "?")
	store, err := s3.Open(bucket+"?endpoint="+proxy.URL+params, s3.Options{TempDir: r.TempDir(), Timeout: r.timeout})
	r.must(err)
	r.Cleanup(func() { store.Close() })
	return store
}

func (r rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r rig) wantError(err error, phrase string) {
	r.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		r.Fatalf("got %v, want %q", err, phrase)
	}
}

func noise(size int64) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }

// roundTrip stores size bytes, and reads them back from start.
func (r rig) roundTrip(store *s3.Store, key string, size, start int64) {
	r.Helper()
	r.must(store.Put(r.Context(), key, noise(size)))
	body, err := store.Get(r.Context(), key, start, size)
	r.must(err)
	defer body.Close()
	got, err := io.ReadAll(body)
	if want, _ := io.ReadAll(noise(size)); err != nil || !bytes.Equal(got, want[start:]) {
		r.Fatalf("read %d bytes, %v", len(got), err)
	}
}

func refuse(w http.ResponseWriter, r *http.Request, status int, code string) {
	_, _ = io.Copy(io.Discard, r.Body)
	http.Error(w, "<Error><Code>"+code+"</Code><Message>"+code+"</Message></Error>", status)
}

// breaking drops the connection after so many bytes of a body.
type breaking struct {
	http.ResponseWriter
	left int
}

func (b *breaking) Write(p []byte) (int, error) {
	n, err := b.ResponseWriter.Write(p[:min(len(p), b.left)])
	if b.left -= n; b.left == 0 {
		b.ResponseWriter.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func testBrokenDownloadResumes(r rig) {
	var gets, allowed atomic.Int64
	store := r.open("", func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		if request.Method == http.MethodGet {
			gets.Add(1)
			w = &breaking{w, int(allowed.Load())}
		}
		server.ServeHTTP(w, request)
	})
	allowed.Store(100_000)
	if r.roundTrip(store, "key.1", 1<<20, 17); gets.Load() < 11 {
		r.Errorf("only %d requests were made", gets.Load())
	}
	allowed.Store(0)
	body, err := store.Get(r.Context(), "key.1", 0, 10)
	r.must(err)
	defer body.Close()
	_, err = io.ReadAll(body)
	r.wantError(err, "unexpected EOF")
}

func testBusyServiceIsGivenTime(r rig) {
	var mu sync.Mutex
	refusals := map[string]int{}
	r.timeout = 10 * time.Second
	defer func(usual time.Duration) { minio.DefaultRetryUnit = usual }(minio.DefaultRetryUnit)
	minio.DefaultRetryUnit = time.Millisecond
	store := r.open("", func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		kind := request.Method + request.URL.RawQuery
		mu.Lock()
		refusals[kind]++
		busy := refusals[kind] <= 3 // outlasts minio-go's own tries
		mu.Unlock()
		if busy {
			refuse(w, request, http.StatusServiceUnavailable, "SlowDown")
		} else {
			server.ServeHTTP(w, request)
		}
	})
	r.roundTrip(store, "key.1", 10, 0)
	r.roundTrip(store, "key.2", 9<<20, 0)
	r.must(store.Delete(r.Context(), "key.1"))
	var keys []string
	for key, err := range store.Keys(r.Context()) {
		r.must(err)
		keys = append(keys, key)
	}
	if !slices.Equal(keys, []string{"key.2"}) {
		r.Errorf("listed %v", keys)
	}
}

func testEndlesslyBusyServiceFails(r rig) {
	r.timeout = time.Second / 2
	store := r.open("", func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		refuse(w, request, http.StatusServiceUnavailable, "SlowDown")
	})
	r.wantError(store.Put(r.Context(), "key.1", noise(1)), "writing to bucket")
}

// equalParts refuses to complete an upload unless all parts have one size, or the last a smaller one.
func equalParts() fault {
	var sizes sync.Map
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		query := r.URL.Query()
		if query.Has("partNumber") {
			sizes.Store(query.Get("partNumber"), r.ContentLength)
		} else if r.Method == http.MethodPost && query.Has("uploadId") {
			first, _ := sizes.Load("1")
			for _, size := range sizes.Range {
				if size.(int64) > first.(int64) {
					refuse(w, r, http.StatusBadRequest, "InvalidPart")
					return
				}
			}
		}
		server.ServeHTTP(w, r)
	}
}

func testPartsOfOneSize(r rig) {
	r.wantError(r.open("", equalParts()).Put(r.Context(), "key.1", noise(137<<20)), "part-size=")
	r.roundTrip(r.open("&part-size=5MiB", equalParts()), "key.1", 86<<20, 85<<20)
}

func testAbsentKeyIsDeleted(r rig) {
	for code, wantFailure := range map[string]bool{"NoSuchKey": false, "NoSuchBucket": true} {
		store := r.open("", func(w http.ResponseWriter, request *http.Request, server http.Handler) {
			if request.Method == http.MethodDelete {
				refuse(w, request, http.StatusNotFound, code)
			} else {
				server.ServeHTTP(w, request)
			}
		})
		if err := store.Delete(r.Context(), "key.1"); (err != nil) != wantFailure {
			r.Errorf("%s gave %v", code, err)
		}
	}
}

func testRegionIsLearnt(r rig) {
	r.Setenv("AWS_REGION", "eu-west-1")
	r.roundTrip(r.open("", func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		if strings.Contains(request.Header.Get("Authorization"), "/us-east-1/") {
			server.ServeHTTP(w, request)
			return
		}
		w.Header().Set("X-Amz-Bucket-Region", "us-east-1")
		refuse(w, request, http.StatusMovedPermanently, "PermanentRedirect")
	}), "key.1", 10, 0)
	r.roundTrip(r.open("", noFault), "key.1", 10, 0)
}

func testNeverAnonymous(r rig) {
	dir := r.TempDir()
	issued, config := filepath.Join(dir, "issued"), filepath.Join(dir, "credentials")
	expired := fmt.Appendf(nil, `{"Version": 1, "AccessKeyId": %q, "SecretAccessKey": %q, "Expiration": "2001-01-01T00:00:00Z"}`,
		os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"))
	r.must(errors.Join(os.WriteFile(issued, expired, 0o600), os.WriteFile(config, []byte("[default]\ncredential_process = cat "+issued), 0o600)))
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": "", "AWS_PROFILE": "", "AWS_SHARED_CREDENTIALS_FILE": config, "AWS_CONFIG_FILE": os.DevNull,
	} {
		r.Setenv(name, value)
	}
	store := r.open("", noFault)
	r.roundTrip(store, "key.1", 10, 0)
	r.must(os.Rename(issued, issued+".away"))
	r.wantError(store.Put(r.Context(), "key.2", noise(1)), "no S3 credentials\nexit status 1")
	r.must(os.Rename(issued+".away", issued))
	r.roundTrip(store, "key.2", 10, 0)
}
