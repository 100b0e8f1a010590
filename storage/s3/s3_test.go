package s3

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/repo"
)

// The conformance suite in the parent folder runs against a real server. These
// tests need one that misbehaves.
func openMisbehaving(t *testing.T, handler http.HandlerFunc) *Store {
	t.Setenv("AWS_ACCESS_KEY_ID", "a")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "b")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
		handler(w, r)
	}))
	t.Cleanup(server.Close)
	store, err := Open("s3://bucket?endpoint="+server.URL, Options{Timeout: 200 * time.Millisecond, TempDir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	return store
}

func TestBadReadsFailVisibly(t *testing.T) {
	half := func(w http.ResponseWriter) {
		w.Header().Set("Content-Range", "bytes 1-10/11")
		w.Header().Set("Content-Length", "10")
		w.WriteHeader(http.StatusPartialContent)
		_, _ = io.WriteString(w, "12345")
		w.(http.Flusher).Flush()
	}
	for name, handler := range map[string]http.HandlerFunc{
		"silent":        func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"stalled":       func(w http.ResponseWriter, r *http.Request) { half(w); <-r.Context().Done() },
		"short":         func(w http.ResponseWriter, _ *http.Request) { half(w) },
		"range ignored": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "01234567890") },
		"no bucket": func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "<Error><Code>NoSuchBucket</Code></Error>", http.StatusNotFound)
		},
	} {
		t.Run(name, func(t *testing.T) {
			body, err := openMisbehaving(t, handler).Get(t.Context(), "key.1", 1, 10)
			if err == nil {
				defer body.Close()
				_, err = io.ReadAll(body)
			}
			if err == nil || errors.Is(err, repo.ErrMissing) {
				t.Fatalf("got %v, want a failure that is not a missing blob", err)
			}
		})
	}
}

func TestStalledWriteFails(t *testing.T) {
	store := openMisbehaving(t, func(http.ResponseWriter, *http.Request) { <-t.Context().Done() })
	if err := store.Put(t.Context(), "key.1", strings.NewReader("data")); err == nil || !strings.Contains(err.Error(), "no progress") {
		t.Fatalf("got %v", err)
	}
}

func TestPartsHoldTheLargestElement(t *testing.T) {
	var total int64
	for number := 1; number <= 10_000; number++ {
		if size := (location{}).partSize(number); size < 5<<20 || size > 5<<30 {
			t.Fatalf("part %d has %d bytes, which S3 refuses", number, size)
		}
		// versitygw on ext4 fails to complete an upload of 768 parts.
		if total += (location{}).partSize(number); number == 500 && total < 100<<30 {
			t.Errorf("500 parts hold only %d bytes", total)
		}
	}
	if total < repo.DefaultMaxElementBytes {
		t.Fatalf("10,000 parts hold only %d bytes", total)
	}
}

func TestLocations(t *testing.T) {
	got, err := parseLocation("s3://b/x/y/?endpoint=http://127.0.0.1:9000&region=r")
	if want := (location{bucket: "b", prefix: "x/y/elements/", host: "127.0.0.1:9000", region: "r"}); err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	for text, want := range map[string]string{
		"s3:///path":                "s3://BUCKET",
		"s3://key:secret@b":         "takes no credentials",
		"s3://b?endpoint=host:9000": "must be http://",
		"s3://b?part-size=64":       "from 5MiB to 5GiB",
		"s3://b?regoin=r":           `unknown S3 parameter "regoin"`,
	} {
		if _, err := parseLocation(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
