package spool

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"
)

func TestReadsBackWhatWasWritten(t *testing.T) {
	s := Spool{Dir: t.TempDir()}
	random := rand.NewChaCha8([32]byte{})
	var written []byte
	for _, size := range []int{0, 1, memoryBytes - 1, 1, 100, memoryBytes + 1, 7} {
		part := make([]byte, size)
		_, _ = random.Read(part)
		if _, err := s.Write(part); err != nil {
			t.Fatal(err)
		}
		written = append(written, part...)
		if err := iotest.TestReader(s.Reader(), written); err != nil {
			t.Fatalf("after %d bytes: %.200v", len(written), err)
		}
	}
	s.Close()
	if left, _ := os.ReadDir(s.Dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestAFailureKeepsWhatCameBefore(t *testing.T) {
	s := Spool{Dir: filepath.Join(t.TempDir(), "absent")}
	defer s.Close()
	for i, part := range [][]byte{[]byte("kept"), make([]byte, memoryBytes), []byte("lost")} {
		if _, err := s.Write(part); (err != nil) != (i > 0) || (s.Err() != nil) != (i > 0) {
			t.Fatalf("write %d: %v, %v", i, err, s.Err())
		}
	}
	if err := iotest.TestReader(s.Reader(), []byte("kept")); err != nil {
		t.Error(err)
	}
}
