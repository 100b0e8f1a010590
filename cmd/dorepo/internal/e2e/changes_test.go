package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func revisionOf(s *testServer, id string) string {
	var object struct{ Revision string }
	must(s.t, json.Unmarshal([]byte(s.run("show", id, "--json")), &object))
	return object.Revision
}

func testPutExcludes(t *testing.T, s *testServer) {
	dir := writeTree(t, map[string]string{
		"a.txt": "", "a.tmp": "", "sub/b.tmp": "", "sub/b.txt": "", "sub/cache/c": "", "cache": "", "deep/sub/b.txt": "",
		"deep/er/x.log": "", "Mu\u0308ller.txt": "", "scan [1].tif": "",
	})
	must(t, os.Symlink("nowhere", filepath.Join(dir, "link.tmp")))
	var flags []string
	for _, pattern := range []string{"*.tmp", "cache/", "sub/*.txt", "deep/**/*.log", "Müller.*", "scan [1].tif", "absent/path"} {
		flags = append(flags, "--exclude", pattern)
	}
	put := s.try(append([]string{"put", dir, "--name", "top"}, flags...)...)
	wantOutput(t, s.run("ls", strings.TrimSpace(put.succeeds(t))), "top/a.txt\ntop/cache\ntop/deep/er/\ntop/deep/sub/b.txt\ntop/sub/")
	wantOutput(t, put.stderr, "dorepo: --exclude absent/path matches nothing; a pattern with a slash starts inside the folder\n")

	s.try("put", filepath.Join(dir, "a.tmp"), "--exclude", "*.tmp").fails(t, "--exclude leaves no file")
	for _, pattern := range []string{"", "/", "[a"} {
		s.try("put", dir, "--exclude", pattern).fails(t, "is not a pattern")
	}
}

func testPutDryRun(t *testing.T, s *testServer) {
	id := s.run("put", writeTree(t, map[string]string{"same": "1", "edited": "2"}))
	dir := writeTree(t, map[string]string{"same": "1", "edited": "22", "new": string(noise(1 << 20))})
	before := s.run("log")
	for range 2 { // the second would show what the first had staged
		wantOutput(t, s.run("put", dir, "--to", id, "--replace", "--dry-run"),
			"replace  edited\nadd      new\nskip     same\n"+id+": would add 1, replace 1 and skip 1, and send 1.0 MiB. Nothing was stored.")
	}
	wantPhrases(t, s.run("put", dir, "--dry-run", "--json"), `{"name":"same","size":1,"action":"add"}],"send":1048579}`)
	s.try("put", dir, "--to", id, "--dry-run").fails(t, "--replace")
	s.try("put", dir, "--id", id, "--dry-run").fails(t, "DOP error 108")
	s.try("put", dir, "--dry-run", "--anonymous").fails(t, "DOP error 106")
	wantOutput(t, s.run("log"), before)

	writer := addRemoteUser(t, s, "dry-writer")
	s.run("rights", "grant", "dry-writer", "write", id)
	writer.run("put", dir, "--to", id, "--replace", "--dry-run")
	writer.try("put", dir, "--to", id, "--replace", "--dry-run", "--public").fails(t, "the role own")
	s.run("put", dir, "--to", id, "--replace", "--dry-run", "--public")

	nested := writeTree(t, map[string]string{"same/inside": ""})
	wantPhrases(t, s.try("put", nested, "--to", id, "--dry-run").stderr, "both a file and a folder", "same")
	wantPhrases(t, s.try("put", dir, "--to", s.run("put", nested), "--dry-run").stderr, "both a file and a folder", "same")
}

func testPutWithoutHandle(t *testing.T, s *testServer) {
	file := writeFile(t, "a", nil)
	for _, id := range []string{"my-thesis", testPrefix + "4/typo"} {
		put := s.try("put", file, "--id", id)
		wantOutput(t, put.succeeds(t), id+"\n")
		wantPhrases(t, put.stderr, "no handle was made for "+id, testPrefix+"/")
	}
	wantOutput(t, s.try("put", file, "--id", testPrefix+"/thesis").stderr, "")
	wantOutput(t, s.try("put", writeFile(t, "b", nil), "--to", "my-thesis").stderr, "")
}

func testTimesAndEmptyFolders(t *testing.T, s *testServer) {
	files := map[string]string{"old": "1", "sub/older": string(noise(200_000))}
	dir, times := writeTree(t, files), map[string]time.Time{"old": time.Unix(1e9, 123456789), "sub/older": time.Unix(-1e8, 0)}
	for name, when := range times {
		must(t, os.Chtimes(filepath.Join(dir, name), when, when))
	}
	must(t, os.MkdirAll(filepath.Join(dir, "empty/inside"), 0o700))
	id, copied := s.run("put", dir), t.TempDir()
	wantOutput(t, s.run("ls", id), "empty/inside/\nold\nsub/older")
	wantPhrases(t, s.run("show", id), "file time  2001-09-09T01:46:40Z")
	wantOutput(t, s.run("search", "2001 AND older"), "")

	s.run("get", id, "-o", copied)
	wantTree(t, copied, files)
	for name, want := range times {
		info, err := os.Stat(filepath.Join(copied, name))
		if must(t, err); !info.ModTime().Equal(want) {
			t.Errorf("%s has the time %v, not %v", name, info.ModTime(), want)
		}
	}
	revision := revisionOf(s, id)
	s.run("put", copied, "--to", id)
	wantOutput(t, revisionOf(s, id), revision)
	must(t, os.Remove(filepath.Join(copied, "empty/inside")))

	s.pipe("piped", "put", "-", "--to", id, "--name", "old", "--replace").succeeds(t)
	s.try("attr", id, "-e", "old", "internal.mtime").fails(t, "there is no attribute")
	s.run("rm", id, "old")
	wantOutput(t, s.run("get", id), files["sub/older"])
	s.run("rm", id, "empty/inside/")
	wantOutput(t, s.run("ls", id), "sub/older")
}

func testConditions(t *testing.T, s *testServer) {
	id, file := s.run("put", writeFile(t, "a", nil)), writeFile(t, "b", nil)
	for _, command := range [][]string{{"put", file, "--to", id}, {"attr", id, "k=v"}, {"rm", id, "a"}, {"rm", "--object", id}} {
		stale := revisionOf(s, id)
		s.run("attr", id, "before="+strings.Join(command, " "))
		current := revisionOf(s, id)
		s.try(append(command, "--if-revision", stale)...).fails(t, "has changed")
		s.try(append(command, "--if-revision", "")...).fails(t, "--if-revision is empty")
		wantPhrases(t, s.run("show", id), "revision   "+current)
		s.run(append(command, "--if-revision", current)...)
	}
	s.try("show", id).fails(t, "DOP error 103")
	s.try("put", file, "--if-revision", "1").fails(t, "goes with --to")
	s.try("put", file, "--message", strings.Repeat("x", 5000)).fails(t, "at most 4096 bytes")
}

func testLogOfAChange(t *testing.T, s *testServer) {
	id := s.run("put", writeTree(t, map[string]string{"a": "1", "b": "2", "c": "3"}), "-m", "First\ndeposit")
	s.run("attr", id, "k=v", "-m", "Describe")
	s.run("attr", id, "other=v", "--rm", "k")
	s.run("rm", id, "a", "b", "a", "-m", "Withdraw")
	var changes []string
	last := ""
	for line := range strings.Lines(s.run("log", id, "--json")) {
		var record struct{ Type, Actor, Change, Message string }
		must(t, json.Unmarshal([]byte(line), &record))
		if wantOutput(t, record.Actor, testPrefix+"/admin"); record.Change != last {
			changes, last = append(changes, record.Message+":"), record.Change
		}
		changes[len(changes)-1] += " " + record.Type
	}
	wantOutput(t, strings.Join(changes, "|"), "First\ndeposit: add update_element update_element update_element|"+
		"Describe: update_attribute|: delete_attribute update_attribute|Withdraw: del_element del_element")
	wantPhrases(t, s.run("log", id), id+"  by "+testPrefix+`/admin: First\ndeposit`)
}

func testGetSubfolder(t *testing.T, s *testServer) {
	id := s.run("put", writeTree(t, map[string]string{"scans/1.tif": "1", "scans/1.xml": "2", "scans/raw/2.tif": "3", "scans-old/3.tif": "4", "scans0": "5"}))
	for want, args := range map[*map[string]string][]string{
		{"1.tif": "1", "1.xml": "2", "raw/2.tif": "3"}: {"scans"},
		{"2.tif": "3"}:                      {"scans/raw/"},
		{"1.tif": "1"}:                      {"scans", "--exclude", "*.xml", "--exclude", "/raw"},
		{"scans/1.xml": "2", "scans0": "5"}: {"--exclude", "*.tif"},
	} {
		dir := filepath.Join(t.TempDir(), "copy")
		s.run(append([]string{"get", id, "-o", dir}, args...)...)
		wantTree(t, dir, *want)
	}
	s.try("get", id, "scan", "-o", t.TempDir()).fails(t, "DOP error 114")
	s.try("get", id, "scans").fails(t, "scans/ has 3 elements", "-o FOLDER")
	s.try("get", id, "-o", t.TempDir(), "--exclude", "*").fails(t, "--exclude leaves nothing")
}

func testRmSubfolder(t *testing.T, s *testServer) {
	id := s.run("put", writeTree(t, map[string]string{"scans/1": "", "scans/raw/2": "", "scans-old/3": "", "scans0": ""}))
	before := revisionOf(s, id)
	for _, args := range [][]string{
		{"scans"}, {"scans/"}, {"scans/", "1"}, {"scans-old"},
		{"-r"}, {"-r", ""}, {"-r", "/"}, {"-r", "."}, {"-r", "scan"}, {"-r", "scans/", "raw"}, {"-r", "scans/raw/.."}, {"-r", "--object"},
	} {
		s.try(append([]string{"rm", id}, args...)...).fails(t, "nothing was removed")
	}
	wantOutput(t, revisionOf(s, id), before)
	s.run("rm", "-r", id, "scans", "scans/1")
	wantOutput(t, s.run("ls", id), "scans-old/3\nscans0")
}

func TestCommandsOnAnOlderServer(t *testing.T) {
	t.Parallel()
	_, older := startBehindRelay(t)
	older.actAsOlderServer()
	testTimesAndEmptyFolders(t, older.testServer)

	dir := writeTree(t, map[string]string{"a": "1", "b": "2", "c": "3"})
	wantPhrases(t, older.run("put", dir, "--dry-run"), "would add 3", "send 3 B")
	put := older.try("put", dir, "--id", "no-prefix", "--public", "-m", "why")
	id := strings.TrimSpace(put.succeeds(t))
	wantPhrases(t, put.stderr, "goes in steps", "keeps no --message", "no handle was made")
	wantOutput(t, older.run("get", id, "a", "--anonymous"), "1")

	revision := revisionOf(older.testServer, id)
	for _, command := range [][]string{{"put", writeFile(t, "d", nil), "--to", id}, {"attr", id, "k=v"}, {"rm", id, "a"}, {"rm", "--object", id}} {
		older.try(append(command, "--if-revision", revision)...).fails(t, "cannot check --if-revision")
	}
	wantOutput(t, revisionOf(older.testServer, id), revision)
	wantPhrases(t, older.try("rm", id, "a", "b").stderr, "goes in steps")
	wantOutput(t, older.try("attr", id, "k=v").stderr, "")
	wantOutput(t, older.run("ls", id)+older.run("attr", id), "ck=v")
}
