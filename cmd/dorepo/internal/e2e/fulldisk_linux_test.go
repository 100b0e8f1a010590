package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/dorepo/dorepo/dop"
)

// startOnSmallDisk starts a server whose data folder is on a disk of its own.
func startOnSmallDisk(t *testing.T) (s *testServer, disk string) {
	disk = t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=24m"); err != nil {
		t.Skip("a small disk cannot be mounted:", err)
	}
	t.Cleanup(func() { must(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	s = newServer(t)
	s.data = filepath.Join(disk, "data")
	s.start()
	return s, disk
}

// fill takes all the room on a disk, with a file whose path it returns.
func fill(t *testing.T, disk string) string {
	ballast := filepath.Join(disk, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 24<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	return ballast
}

func TestFullDiskCanBeFreed(t *testing.T) {
	t.Parallel()
	s, disk := startOnSmallDisk(t)
	small, large := s.run("put", writeFile(t, "small", []byte("kept"))), s.run("put", writeFile(t, "large", noise(6<<20)))
	s.stop()
	fill(t, disk)
	s.run("backup", filepath.Join(t.TempDir(), "stopped"))
	s.start("--sweep-grace", "1s")
	fill(t, disk)
	s.run("backup", filepath.Join(t.TempDir(), "running"))
	s.try("put", writeFile(t, "refused", []byte("x"))).fails(t, "disk is full")
	fill(t, disk)
	s.run("attr", small, "title=changed")
	fill(t, disk)
	if found := s.try("search", "changed"); found.err != nil {
		found.fails(t, "disk is full")
	}

	s.run("rm", "--object", large)
	s.run("purge", large, "--yes")
	eventually(t, func() error { return s.try("put", writeFile(t, "taken", noise(100_000))).err })
	eventually(t, func() error { return s.try("search", "changed").err })
	s.run("verify")
}

func TestReadOnlyFolderIsBackedUp(t *testing.T) {
	t.Parallel()
	s, disk := startOnSmallDisk(t)
	id := s.run("put", writeFile(t, "file", noise(100_000)))
	s.kill() // so that the commit is still in SQLite's log
	must(t, syscall.Mount("", disk, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	runProgram(t, nil, s.serveArgs()...).fails(t, "read-only file system")
	restored := newServer(t)
	runProgram(t, strings.NewReader(s.try("backup", "-").succeeds(t)), "restore", "-", "--data", restored.data).succeeds(t)
	restored.start()
	wantOutput(t, restored.try("get", id).succeeds(t), string(noise(100_000)))
}

func TestFullDiskLosesNothing(t *testing.T) {
	t.Parallel()
	s, disk := startOnSmallDisk(t)
	ctx, c := t.Context(), s.connect().Client
	id := s.run("put", writeFile(t, "large", noise(100_000)))
	acknowledged := map[string][]byte{"large": noise(100_000)}

	ballast := fill(t, disk)
	wantFull := func(err error) {
		t.Helper()
		if !errors.Is(err, dop.ErrStorage) || !strings.Contains(err.Error(), "full") && !strings.Contains(err.Error(), "no space") {
			t.Fatalf("on a full disk, a write gave %v", err)
		}
	}
	wantFull(c.Put(ctx, id, "large", bytes.NewReader(noise(200_000))))
	// The database may still have room of its own for some small ones.
	for i := 0; ; i++ {
		name, data := fmt.Sprint("small", i), noise(20_000+i)
		if err := c.Put(ctx, id, name, bytes.NewReader(data)); err != nil {
			wantFull(err)
			break
		}
		acknowledged[name] = data
	}
	check := func() {
		t.Helper()
		for name, want := range acknowledged {
			if got, err := fetchElement(ctx, s.connect().Client, id, name); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("%s: read %d bytes, %v", name, len(got), err)
			}
		}
	}
	check()

	must(t, os.Remove(ballast))
	for _, size := range []int{1000, 300_000} {
		name := fmt.Sprint("after", size)
		acknowledged[name] = noise(size)
		must(t, c.Put(ctx, id, name, bytes.NewReader(acknowledged[name])))
	}
	s.kill()
	s.start()
	check()
	s.run("verify")
}
