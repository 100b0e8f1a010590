package objects

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestFileThatChangesIsNotStored(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "growing")
	if err := os.WriteFile(path, []byte("1"), 0o600); err != nil {
		t.Fatal(err)
	}
	sources, err := findSources(t.Context(), []string{path}, sourceOptions{}, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	file, err := sources[0].open()
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if err := os.WriteFile(path, []byte("12"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := io.ReadAll(file); err == nil || !strings.Contains(err.Error(), "changed") {
		t.Fatalf("got %v", err)
	}
}
