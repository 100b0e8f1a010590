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

func TestFullDiskLosesNothing(t *testing.T) {
	t.Parallel()
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=24m"); err != nil {
		t.Skip("a small disk cannot be mounted:", err)
	}
	t.Cleanup(func() { must(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	s := newServer(t)
	s.data = filepath.Join(disk, "data")
	s.start()
	ctx, c := t.Context(), s.connect().Client
	id := s.run("put", writeFile(t, "large", noise(100_000)))
	acknowledged := map[string][]byte{"large": noise(100_000)}

	ballast := filepath.Join(disk, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 24<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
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
