package storagetest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/dorepo/dorepo/storage/s3"
)

const s3Access, s3Secret = "test-access", "test-secret"

// S3 is an S3 server, versitygw, on loopback.
type S3 struct {
	process
	// Dir holds a folder for each bucket, with a file for each key.
	Dir string
	// Address is the server's host and port.
	Address string
	buckets atomic.Int32
}

// StartS3 starts a server that lasts as long as the test. It puts the server's
// credentials into the environment, for this process and its children.
func StartS3(t testing.TB) *S3 {
	t.Helper()
	program := find(t, "versitygw", "")
	must(t, os.Setenv("AWS_ACCESS_KEY_ID", s3Access))
	must(t, os.Setenv("AWS_SECRET_ACCESS_KEY", s3Secret))
	must(t, os.Unsetenv("AWS_SESSION_TOKEN"))
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, free.Close())
	s := &S3{Dir: t.TempDir(), Address: free.Addr().String()}
	s.process = process{
		t: t, quit: os.Kill,
		command: func() *exec.Cmd {
			cmd := exec.Command(program, "--port", s.Address, "--access", s3Access, "--secret", s3Secret,
				"--region", "us-east-1", "--quiet", "--keep-alive", "posix", s.Dir)
			cmd.SysProcAttr = childAttributes(t, "")
			return cmd
		},
		ready: func() error {
			conn, err := net.Dial("tcp", s.Address)
			if err != nil {
				return err
			}
			return conn.Close()
		},
	}
	t.Cleanup(s.Stop)
	s.Start()
	return s
}

// NewBucket creates an empty bucket and returns its s3:// URL.
func (s *S3) NewBucket(t testing.TB) string {
	t.Helper()
	name := fmt.Sprintf("bucket%d", s.buckets.Add(1))
	must(t, os.Mkdir(filepath.Join(s.Dir, name), 0o700))
	return "s3://" + name + "?endpoint=http://" + s.Address + "&region=us-east-1"
}

// OpenS3 opens the bucket at url for as long as the test lasts.
func OpenS3(t testing.TB, url string) *s3.Store {
	t.Helper()
	store, err := s3.Open(url, s3.Options{TempDir: t.TempDir()})
	must(t, err)
	t.Cleanup(func() { store.Close() })
	return store
}
