// Package e2e tests dorepo by running it.
package e2e

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// The tests of this package run the real program: the test binary becomes it when this variable is set.
const asProgram = "RUN_AS_DOREPO"

const (
	testPrefix = storagetest.Prefix
	// patience bounds every wait. It is long, since no test here is about speed.
	patience = 2 * time.Minute
)

var builtProgram = flag.String("program", "", "test this dorepo binary instead; a test binary takes more memory")

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		cli.Main("")
		return
	}
	os.Exit(m.Run())
}

// program returns a command that runs dorepo, and is killed when ctx ends.
func program(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, cmp.Or(*builtProgram, os.Args[0]), args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "DOREPO_") })
	cmd.Env = append(cmd.Env, asProgram+"=1", "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return cmd
}

// outcome is how a run of dorepo ended.
type outcome struct {
	stdout, stderr string
	err            error
}

// runProgram runs dorepo to its end.
func runProgram(t testing.TB, stdin io.Reader, args ...string) outcome {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := program(ctx, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, &stderr
	err := cmd.Run()
	return outcome{stdout.String(), stderr.String(), err}
}

// succeeds returns the standard output of a run that must succeed.
func (o outcome) succeeds(t testing.TB) string {
	t.Helper()
	if o.err != nil {
		t.Fatalf("dorepo failed: %v\n%s%s", o.err, o.stdout, o.stderr)
	}
	return o.stdout
}

// fails checks that a run failed, with each of the phrases on standard error.
func (o outcome) fails(t testing.TB, phrases ...string) {
	t.Helper()
	if o.err == nil {
		t.Fatalf("dorepo succeeded, but should have failed with %q\n%s", phrases, o.stdout)
	}
	wantPhrases(t, o.stderr, phrases...)
}

func wantPhrases(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}

// testServer is a dorepo process on loopback ports of the system's choosing.
type testServer struct {
	t    testing.TB
	data string
	// flags are given to every start, after the defaults.
	flags []string
	info  *datadir.Info
	// binary, if set, is the program that serves.
	binary string
	// clientFlags are given to the commands that call it.
	clientFlags []string

	cmd     *exec.Cmd
	exited  chan error
	logPath string
}

// newServer returns a server with a new data folder, not yet started.
func newServer(t testing.TB, flags ...string) *testServer {
	dir := t.TempDir()
	s := &testServer{t: t, data: filepath.Join(dir, "data"), flags: flags, logPath: filepath.Join(dir, "log")}
	t.Cleanup(func() {
		s.kill()
		log := s.log()
		if strings.Contains(log, "DATA RACE") {
			t.Error("the server had a data race")
		}
		if t.Failed() {
			t.Logf("the log of %s ends:\n%s", s.data, log[max(len(log)-6000, 0):])
		}
	})
	return s
}

// startServer starts a new server for testPrefix, which lasts as long as the test.
func startServer(t testing.TB, flags ...string) *testServer {
	t.Helper()
	s := newServer(t, append([]string{"--prefix", testPrefix}, flags...)...)
	s.start()
	return s
}

// serveArgs keeps the ports of the last start, if there was one.
func (s *testServer) serveArgs(extra ...string) []string {
	dop, handle, http := "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	if s.info != nil {
		dop, handle, http = s.info.DOP.String(), s.info.Handle.String(), s.info.HTTP.String()
	}
	return slices.Concat([]string{"serve", "--data", s.data, "--dop", dop, "--handle", handle, "--http", http}, s.flags, extra)
}

// start starts the server, or starts it again, and waits until it is ready.
func (s *testServer) start(extra ...string) {
	s.t.Helper()
	log, err := os.OpenFile(s.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(s.t, err)
	cmd, exited, ready := program(context.Background(), s.serveArgs(extra...)...), make(chan error, 1), make(chan struct{})
	cmd.Path = cmp.Or(s.binary, cmd.Path)
	stdout, err := cmd.StdoutPipe()
	must(s.t, err)
	cmd.Stderr = log
	must(s.t, cmd.Start())
	s.cmd, s.exited = cmd, exited
	go func() {
		defer log.Close()
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			fmt.Fprintln(log, lines.Text())
			if strings.HasPrefix(lines.Text(), "ready ") {
				close(ready)
			}
		}
		exited <- cmd.Wait()
	}()
	select {
	case <-ready:
	case err := <-exited:
		s.cmd = nil
		s.t.Fatalf("the server ended at its start: %v", err)
	case <-time.After(patience):
		s.t.Fatal("the server did not become ready")
	}
	s.info, err = datadir.Folder(s.data).ReadInfo()
	must(s.t, err)
}

// kill ends the server with SIGKILL.
func (s *testServer) kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill() // it may have ended already
		if err := <-s.exited; err == nil {
			s.t.Log("the server had ended before it was killed")
		}
		s.cmd = nil
		s.reservePorts()
	}
}

// reservePorts keeps the system from giving a stopped server's ports to another test. It leaves
// a connection in TIME_WAIT on each, which only a listener that names the port can bind over.
func (s *testServer) reservePorts() {
	if s.info == nil {
		return
	}
	for _, address := range []string{s.info.DOP.String(), s.info.Handle.String(), s.info.HTTP.String()} {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			continue
		}
		if caller, err := net.Dial("tcp", address); err == nil {
			if accepted, err := listener.Accept(); err == nil {
				accepted.Close()
			}
			caller.Close()
		}
		listener.Close()
	}
}

// stop ends the server with SIGTERM, and checks that it exits cleanly.
func (s *testServer) stop() {
	s.t.Helper()
	must(s.t, s.cmd.Process.Signal(syscall.SIGTERM))
	select {
	case err := <-s.exited:
		s.cmd = nil
		must(s.t, err)
		s.reservePorts()
	case <-time.After(patience):
		s.t.Fatal("the server did not stop")
	}
}

// log returns all that the server has written, to both of its outputs.
func (s *testServer) log() string {
	log, _ := os.ReadFile(s.logPath) // absent if it never started
	return string(log)
}

// try runs a command as the server's administrator.
func (s *testServer) try(args ...string) outcome {
	s.t.Helper()
	return runProgram(s.t, nil, s.clientArgs(args)...)
}

func (s *testServer) clientArgs(args []string) []string {
	return slices.Concat(args, []string{"--data", s.data}, s.clientFlags)
}

// run is try for a command that must succeed. It returns the output without its last line break.
func (s *testServer) run(args ...string) string {
	s.t.Helper()
	return strings.TrimSuffix(s.try(args...).succeeds(s.t), "\n")
}

// connect returns what the commands call this server with, as its administrator.
func (s *testServer) connect() *command.Connection {
	s.t.Helper()
	c, err := (&command.ConnectionFlags{Data: s.data, Encryption: "tls"}).Connect()
	must(s.t, err)
	s.t.Cleanup(func() { c.Client.Close() })
	return c
}

// onBothSetups runs a test on SQLite and a folder, then on Postgres and S3.
// Each call of newStorage returns the flags for new, empty storage.
func onBothSetups(t *testing.T, test func(t *testing.T, newStorage func() []string)) {
	t.Run("embedded", func(t *testing.T) { test(t, func() []string { return nil }) })
	t.Run("postgres+s3", func(t *testing.T) {
		postgres, s3 := storagetest.StartPostgres(t), storagetest.StartS3(t)
		test(t, func() []string { return []string{"--database", postgres.NewDatabase(t), "--elements", s3.NewBucket(t)} })
	})
}

// eventually waits until check reports no error.
func eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(25 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still, after %v: %v", patience, err)
		}
	}
}

// writeFile makes a file in a new temporary folder, and returns its path.
func writeFile(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

// noise returns bytes that depend only on their number.
func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8), byte(size >> 16)}).Read(data) // never fails
	return data
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
