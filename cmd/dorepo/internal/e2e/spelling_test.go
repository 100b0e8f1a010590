package e2e

import (
	"path/filepath"
	"testing"
)

func TestNamesFromAMacAreFoundAsTyped(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	const fromMac, typed = "Bu\u0308ro/Mu\u0308ller.txt", "B\u00fcro/M\u00fcller.txt"
	first, second := writeFile(t, "first", []byte("first")), writeFile(t, "second", []byte("second"))
	id := s.run("put", first, "--name", fromMac)
	wantOutput(t, s.run("get", id, typed), "first")
	s.try("put", second, "--to", id, "--name", typed).fails(t, "--replace")
	s.run("put", second, "--to", id, "--name", typed, "--replace")
	wantOutput(t, s.run("get", id), "second")

	out := filepath.Join(t.TempDir(), "out")
	s.run("get", id, "B\u00fcro", "-o", out)
	wantTree(t, out, map[string]string{"Mu\u0308ller.txt": "second"})
	s.run("rm", id, typed)
	s.run("put", first, "--to", id, "--name", fromMac)
	s.run("rm", id, "--recursive", "B\u00fcro")
	s.try("get", id).fails(t, "no content")
}
