package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/storage/storagetest"
)

// firstRelease returns the program of the first release, which .ci/run builds.
func firstRelease(t *testing.T) string {
	path, err := exec.LookPath("dorepo-1")
	if err != nil && os.Getenv("CI") != "" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip(err)
	}
	return path
}

// smallFiles makes a folder of n files that each hold their name.
func smallFiles(t testing.TB, n int) string {
	folder := t.TempDir()
	for i := range n {
		must(t, os.WriteFile(filepath.Join(folder, fmt.Sprint(i)), fmt.Append(nil, i), 0o600))
	}
	return folder
}

func TestFirstReleaseIsAClientAndAMirror(t *testing.T) {
	t.Parallel()
	release, source := firstRelease(t), startServer(t)
	old := func(args ...string) string {
		return string(bytes.TrimSpace(runTool(t, release, append(args, "--data", source.data)...)))
	}
	var mirrors []*testServer
	for _, flags := range [][]string{nil, {"--writable"}} {
		mirror := newServer(t, "--join", source.invite(flags...))
		mirror.binary = release
		mirror.start()
		mirrors = append(mirrors, mirror)
	}

	small := old("put", writeFile(t, "a", []byte("first")), "--attr", "title=Old", "--public")
	old("put", writeFile(t, "a", noise(100_000)), "--to", small, "--replace")
	large := source.run("put", smallFiles(t, 600), "--public", "--attr", "title=New")
	copied := t.TempDir()
	old("get", large, "-o", copied)
	if data, err := os.ReadFile(filepath.Join(copied, "599")); err != nil || string(data) != "599" {
		t.Fatalf("the first release read %q, %v", data, err)
	}
	wantPhrases(t, old("log", small), "update_element")
	wantPhrases(t, old("search", "title:new"), large)
	awaitSameData(t, source, mirrors...)

	mirrors[1].run("put", writeFile(t, "b", []byte("written at the mirror")), "--to", small)
	source.run("rm", "--object", large)
	awaitSameData(t, mirrors[1], source, mirrors[0])
	source.awaitFlows(6, flowIsCurrent) // none is of versions
	wantPhrases(t, source.run("invoke", small, "dorepo/versions", "changes=1"), "changed:elementid=b&effect=added")
}

func TestFirstReleaseOnTheSameStorageDestroysNothing(t *testing.T) {
	t.Parallel()
	release := firstRelease(t)
	storage := []string{"--database", storagetest.StartPostgres(t).NewDatabase(t), "--elements", storagetest.StartS3(t).NewBucket(t)}
	old, upgraded := newServer(t, append(storage, "--prefix", testPrefix, "--sweep-grace", "200ms")...), newServer(t, storage...)
	old.binary = release
	old.start()
	id := old.run("put", writeFile(t, "a", noise(50_000)))
	must(t, os.CopyFS(filepath.Join(upgraded.data, "admin"), os.DirFS(filepath.Join(old.data, "admin"))))
	upgraded.start()

	upgraded.run("put", writeFile(t, "a", noise(50_001)), "--to", id, "--replace")
	// The second of these sweeps began after the bytes had left their element.
	failures := strings.Count(old.log(), "sweeping failed")
	eventually(t, func() error {
		if strings.Count(old.log(), "sweeping failed") < failures+2 {
			return errors.New("the first release's sweeper has not been stopped")
		}
		return nil
	})
	old.try("rm", "--object", id).fails(t, "storage")
	wantPhrases(t, old.log(), "upgrade this server too")
	if got := old.try("get", id).succeeds(t); got != string(noise(50_001)) {
		t.Errorf("the first release read %d bytes", len(got))
	}
	wantOutput(t, upgraded.try("get", id, "--at", "1").succeeds(t), string(noise(50_000)))
	upgraded.run("verify")
}
