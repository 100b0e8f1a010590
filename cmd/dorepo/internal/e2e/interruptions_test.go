package e2e

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
)

// pausedUpload is a put of standard input that the server has begun to receive.
type pausedUpload struct {
	cmd    *exec.Cmd
	input  io.WriteCloser
	stderr bytes.Buffer
}

// uploadStart is more than the pipes, sockets and buffers on the way can hold.
const uploadStart = 48 << 20

func pauseUpload(t *testing.T, s *testServer, id string) *pausedUpload {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	u := &pausedUpload{cmd: program(ctx, "put", "-", "--to", id, "--replace", "--data", s.data)}
	var err error
	u.input, err = u.cmd.StdinPipe()
	must(t, err)
	u.cmd.Stderr = &u.stderr
	must(t, u.cmd.Start())
	_, err = u.input.Write(make([]byte, uploadStart))
	must(t, err)
	return u
}

func TestCutOffUploadLeavesTheElement(t *testing.T) {
	t.Parallel()
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		s := startServer(t, newStorage()...)
		id := s.run("put", writeFile(t, "content", []byte("before")))
		for _, signal := range []os.Signal{os.Kill, os.Interrupt} {
			upload := pauseUpload(t, s, id)
			must(t, upload.cmd.Process.Signal(signal))
			if upload.cmd.Wait() == nil {
				t.Fatalf("put succeeded after %v", signal)
			}
			wantOutput(t, s.run("get", id), "before")
		}

		upload := pauseUpload(t, s, id)
		s.kill()
		must(t, upload.input.Close())
		outcome{err: upload.cmd.Wait()}.fails(t)
		wantPhrases(t, upload.stderr.String(), "wholly or not at all", "Run the same command again")
		s.start()
		wantOutput(t, s.run("get", id), "before")
	})
}

func TestShutdownFinishesAnUpload(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	id := s.run("put", writeFile(t, "content", nil))
	upload := pauseUpload(t, s, id)
	must(t, s.cmd.Process.Signal(syscall.SIGTERM))
	eventually(t, func() error {
		if s.try("ls").err == nil {
			return errors.New("the server takes new work")
		}
		return nil
	})
	_, err := io.WriteString(upload.input, "end")
	must(t, errors.Join(err, upload.input.Close()))
	outcome{err: upload.cmd.Wait()}.succeeds(t)
	s.cmd = nil
	must(t, <-s.exited)

	s.start()
	wantOutput(t, s.run("get", id), string(make([]byte, uploadStart))+"end")
}

func TestFailedPutSaysHowToFinish(t *testing.T) {
	t.Parallel()
	s, older := startBehindRelay(t)
	s.stop()
	s.start("--max-element-size", "1KiB")
	files := map[string]string{"a": "1", "b's": string(noise(100_000)), "c": "3"}
	put := []string{"put", writeTree(t, files), "--parallel", "1", "--public", "--attr", "title=Two words", "--id", testPrefix + "/part"}
	s.try(put...).fails(t, "1024 bytes", "Nothing was stored")
	s.try("show", testPrefix+"/part").fails(t, "DOP error 103")

	older.actAsOlderServer()
	failed := older.try(put...)
	failed.fails(t, "has 1 of the 3 files. Not stored:\n  b's\n  c\n", "To give up: dorepo rm --object "+testPrefix+"/part --data")
	wantOutput(t, failed.stdout, "")
	s.try("get", testPrefix+"/part", "--anonymous").fails(t, "DOP error 106")

	s.stop()
	s.start()
	_, advice, _ := strings.Cut(failed.stderr, "To finish:  dorepo")
	advice, _, _ = strings.Cut(advice, "\n")
	finish := exec.CommandContext(t.Context(), "sh", "-c", terminal.ShellWord(os.Args[0])+advice)
	finish.Env = program(t.Context()).Env
	output, err := finish.CombinedOutput()
	outcome{stdout: string(output), err: err}.succeeds(t)
	dir := t.TempDir()
	s.run("get", testPrefix+"/part", "-o", dir, "--anonymous")
	wantTree(t, dir, files)
}

func TestGetLeavesNoDamagedFile(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	content := noise(1 << 20)
	id := s.run("put", writeTree(t, map[string]string{"rotten": string(content), "sound": "1"}))
	must(t, filepath.WalkDir(filepath.Join(s.data, "elements"), func(path string, _ fs.DirEntry, err error) error {
		if stored, _ := os.ReadFile(path); bytes.Equal(stored, content) {
			stored[1000]++
			return errors.Join(os.Chmod(path, 0o600), os.WriteFile(path, stored, 0o600))
		}
		return err
	}))
	dir := writeTree(t, map[string]string{"earlier": "0"})
	s.try("get", id, "rotten", "-o", filepath.Join(dir, "earlier")).fails(t)
	wantTree(t, dir, map[string]string{"earlier": "0"})
	s.try("get", id, "rotten").fails(t)
	s.try("get", id, "-o", dir, "--parallel", "1").fails(t, "rotten")
	wantTree(t, dir, map[string]string{"earlier": "0", "sound": "1"})
}

func TestLogFollowsThroughARestart(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	id := s.run("put", writeFile(t, "a", nil))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	follower := program(ctx, "log", id, "--follow", "--json", "--data", s.data)
	stdout, err := follower.StdoutPipe()
	must(t, errors.Join(err, follower.Start()))
	lines := bufio.NewScanner(stdout)
	next := func(kind, value string) {
		t.Helper()
		var record struct {
			Type       string
			Attributes map[string]string
		}
		if !lines.Scan() || json.Unmarshal(lines.Bytes(), &record) != nil || record.Type != kind || record.Attributes["step"] != value {
			t.Fatalf("got %q, want %s %s", lines.Text(), kind, value)
		}
	}
	next("add", "")
	next("update_element", "")
	for step, stop := range map[string]func(){"killed": s.kill, "stopped": s.stop} {
		s.run("attr", id, "step=before")
		next("update_attribute", "before")
		stop()
		s.start()
		s.run("attr", id, "step="+step)
		next("update_attribute", step)
	}
	must(t, follower.Process.Signal(os.Interrupt))
	must(t, follower.Wait())
}
