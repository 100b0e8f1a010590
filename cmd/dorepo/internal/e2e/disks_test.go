package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
)

// storedFile returns the path of the one file of that size in the server's elements folder.
func storedFile(t *testing.T, s *testServer, size int64) (found string) {
	t.Helper()
	must(t, filepath.Walk(filepath.Join(s.data, datadir.ElementsFolder), func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Size() == size {
			found = path
		}
		return err
	}))
	if found == "" {
		t.Fatalf("no stored file has %d bytes", size)
	}
	return found
}

func TestUnreadableFileIsNamedAndTheRestGoesOn(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--verify-rate", "1GiB", "--verify-interval", "100ms")
	bad, sound := s.run("put", writeFile(t, "bad", noise(100_000))), s.run("put", writeFile(t, "sound", noise(200_000)))
	// Like a file on a bad sector, a folder opens but cannot be read.
	path := storedFile(t, s, 100_000)
	must(t, errors.Join(os.Remove(path), os.Mkdir(path, 0o700)))
	named := "unreadable\t" + bad + "\tbad\n"

	verified := s.try("verify")
	verified.fails(t, "1 missing")
	wantPhrases(t, verified.stdout, named)
	eventually(t, func() error {
		_, metrics := newWebVisitor(t).send(http.MethodGet, "http://"+s.info.HTTP.String()+"/metrics", nil)
		if !strings.Contains(metrics, "dorepo_verify_unreadable_elements 1") {
			return fmt.Errorf("the metrics are %s", metrics)
		}
		return nil
	})

	archive, restored := filepath.Join(t.TempDir(), "backup"), newServer(t)
	s.try("backup", archive).fails(t, named, "all else was saved")
	restored.try("restore", archive).fails(t, "all else is sound")
	restored.try("ls").fails(t, "since it was restored", "dorepo serve --data "+restored.data)
	restored.start()
	wantOutput(t, restored.try("get", sound).succeeds(t), string(noise(200_000)))
}

func TestDroppedVolumeIsNamed(t *testing.T) {
	t.Parallel()
	volume := filepath.Join(t.TempDir(), "volume")
	s := startServer(t, "--elements", volume)
	s.run("put", writeFile(t, "kept", noise(100_000)))
	must(t, errors.Join(os.Rename(volume, volume+".away"), os.Mkdir(volume, 0o700)))
	s.try("put", writeFile(t, "refused", noise(3<<20))).fails(t, "storage failed")
	verified := s.try("verify")
	if verified.fails(t, "storage failed"); verified.stdout != "" {
		t.Errorf("an outage passed for damage: %s", verified.stdout)
	}
	s.stop()
	wantPhrases(t, s.log(), "still mounted?")
	runProgram(t, nil, s.serveArgs()...).fails(t, "mounted?")
	must(t, errors.Join(os.Remove(volume), os.Rename(volume+".away", volume)))
	s.start()
	s.run("verify")
}
