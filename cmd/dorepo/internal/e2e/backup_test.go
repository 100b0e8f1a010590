package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// depositLoad deposits, and keeps replacing one element, until it is stopped.
type depositLoad struct {
	stop func()
	mu   sync.Mutex
	// sizes holds, for each acknowledged deposit, the size of its noise.
	sizes map[string]int
}

func startDepositLoad(t *testing.T, c *client.Client) *depositLoad {
	stopping, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	load := &depositLoad{sizes: map[string]int{}, stop: func() { stop(); running.Wait() }}
	t.Cleanup(load.stop)
	running.Go(func() {
		for i := 0; stopping.Err() == nil; i++ {
			size := i + []int{0, 4000, 40_000, 300_000}[i%4]
			id, err := c.Create(t.Context(), client.CreateOptions{})
			if err == nil {
				err = c.Put(t.Context(), id, "content", bytes.NewReader(noise(size)))
			}
			if err == nil {
				err = c.Put(t.Context(), testPrefix+"/admin", "changing", bytes.NewReader(noise(size)))
			}
			if err != nil {
				t.Error(err)
				return
			}
			load.mu.Lock()
			load.sizes[id] = size
			load.mu.Unlock()
		}
	})
	return load
}

// acknowledged waits for some deposits, and returns all so far.
func (l *depositLoad) acknowledged(t *testing.T) map[string]int {
	sizes := map[string]int{}
	eventually(t, func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if maps.Copy(sizes, l.sizes); len(sizes) < 12 {
			return fmt.Errorf("only %d deposits", len(sizes))
		}
		return nil
	})
	return sizes
}

func TestBackupUnderLoadMovesBetweenSetups(t *testing.T) {
	t.Parallel()
	postgres, s3 := storagetest.StartPostgres(t), storagetest.StartS3(t)
	original := startServer(t)
	load, archive := startDepositLoad(t, original.connect().Client), filepath.Join(t.TempDir(), "backup.tar.zst")
	deposits := load.acknowledged(t)
	original.run("backup", archive)
	load.stop()
	originalLog := original.run("log", "--json")
	original.stop()
	if info, err := os.Stat(archive); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the archive is %v, %v", info, err)
	}

	check := func(s *testServer) (log string) {
		s.start()
		if !bytes.Equal(s.info.RepositoryKey, original.info.RepositoryKey) || !bytes.Equal(s.info.SiteKey, original.info.SiteKey) ||
			s.info.Number != original.info.Number || s.info.Instance == original.info.Instance {
			t.Errorf("the restored server is %+v; the original was %+v", s.info, original.info)
		}
		c := s.connect()
		for id, size := range deposits {
			if got, err := fetchElement(t.Context(), c.Client, id, "content"); err != nil || !bytes.Equal(got, noise(size)) {
				t.Fatalf("%s has %d bytes (%v), and not its own %d", id, len(got), err, size)
			}
			_, err := c.Resolver.Resolve(t.Context(), id)
			must(t, err)
			found, err := c.Client.Search(t.Context(), client.Query{Text: "id:" + id, UpToDate: true})
			if must(t, err); found.Close() != nil || found.Total != 1 {
				t.Fatalf("a search finds %s %d times", id, found.Total)
			}
		}
		s.run("verify")
		return s.run("log", "--json")
	}
	moved := newServer(t, "--database", postgres.NewDatabase(t), "--elements", s3.NewBucket(t))
	moved.run(slices.Concat([]string{"restore", archive}, moved.flags)...)
	if log := check(moved); !strings.HasPrefix(originalLog, log) {
		t.Errorf("the restored log is not the start of the original:\n%s", log)
	}
	newServer(t).try(slices.Concat([]string{"restore", archive}, moved.flags)...).fails(t, "already holds a repository")
	moved.run("put", writeFile(t, "later", []byte("after the move")))

	back := newServer(t)
	runProgram(t, strings.NewReader(moved.try("backup", "-").succeeds(t)), "restore", "-", "--data", back.data).succeeds(t)
	if check(back) != moved.run("log", "--json") {
		t.Error("the log changed on the way back")
	}
}

func TestBackupAndRestoreLoseNothingToMistakes(t *testing.T) {
	t.Parallel()
	s, folder := startServer(t), t.TempDir()
	id, archive := s.run("put", writeFile(t, "scan.tif", noise(3<<20))), filepath.Join(folder, "backup.tar.zst")
	s.stop()
	s.run("backup", archive)
	whole, err := os.ReadFile(archive)
	must(t, err)
	s.try("backup", filepath.Join(s.data, "repository.db")).fails(t, "not an earlier backup")
	s.try("restore", archive).fails(t, "already holds a repository")
	newServer(t).try("backup", archive).fails(t, "no server has used")

	restored := newServer(t)
	restored.try("restore", writeFile(t, "cut", whole[:len(whole)/2])).fails(t, "cut short", "will not be served")
	runProgram(t, nil, restored.serveArgs()...).fails(t, "did not finish", "dorepo restore")
	restored.run("restore", archive)
	restored.start()
	if restored.try("get", id).succeeds(t) != string(noise(3<<20)) {
		t.Error("the restored bytes differ")
	}

	must(t, filepath.WalkDir(filepath.Join(s.data, "elements"), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || entry.Name() == "dorepo-instance" {
			return err
		}
		return os.Remove(path)
	}))
	s.try("backup", archive).fails(t, "missing\t"+id+"\tscan.tif", archive+".damaged")
	s.try("restore", "--check", archive+".damaged").fails(t, "is intact", "already damaged")
	s.run("restore", "--check", archive)
	if left, _ := os.ReadDir(folder); len(left) != 2 {
		t.Errorf("the folder of the backups holds %v", left)
	}
}
