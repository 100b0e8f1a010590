package e2e

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// writeTree makes a folder of files, by their slash-separated paths.
func writeTree(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, filepath.FromSlash(name))
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, []byte(content), 0o600))
	}
	return dir
}

// wantTree checks that a folder holds exactly these files, links aside.
func wantTree(t *testing.T, dir string, want map[string]string) {
	t.Helper()
	got, sizes := map[string]string{}, map[string]int{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(dir, name))
		got[name], sizes[name] = string(content), len(content)
		return err
	}))
	if !maps.Equal(got, want) {
		t.Fatalf("%s differs; its files and their sizes are %v", dir, sizes)
	}
}

func wantOutput(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got %.300q, want %.300q", got, want)
	}
}

// pipe runs a command as the administrator, with the given standard input.
func (s *testServer) pipe(input string, args ...string) outcome {
	s.t.Helper()
	return runProgram(s.t, strings.NewReader(input), s.clientArgs(args)...)
}

func TestDepositAndRetrieve(t *testing.T) {
	t.Parallel()
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		s := startServer(t, newStorage()...)
		files := map[string]string{"read me & ß.txt": "hello\n", "empty": "", "scans/1923/page.tif": string(noise(3 << 20))}
		id := s.run("put", writeTree(t, files), "--attr", "title=Letters, 1923", "--attr", "formula=a=b")
		if !strings.HasPrefix(id, testPrefix+"/") || strings.Contains(id, "\n") {
			t.Fatalf("put printed %q", id)
		}

		s.kill()
		s.try("ls").fails(t, "The server is not running", "dorepo serve --data")
		s.start()

		wantPhrases(t, s.run("ls"), id)
		wantOutput(t, s.run("ls", "hdl:"+id), "empty\nread me & ß.txt\nscans/1923/page.tif")
		wantOutput(t, s.run("get", "https://hdl.example/"+id, "read me & ß.txt"), "hello")
		s.try("get", id).fails(t, "3 elements", "-o FOLDER")
		copied := filepath.Join(t.TempDir(), "copy")
		s.run("get", id, "-o", copied)
		wantTree(t, copied, files)

		var object struct {
			Created  time.Time
			Elements []struct {
				Size   int64
				SHA256 string
			}
		}
		must(t, json.Unmarshal([]byte(s.run("show", id, "--json")), &object))
		sum := sha256.Sum256(noise(3 << 20))
		if page := object.Elements[2]; page.Size != 3<<20 || page.SHA256 != hex.EncodeToString(sum[:]) || object.Created.IsZero() {
			t.Fatalf("show gave %+v", object)
		}
		wantPhrases(t, s.run("show", id), "title=Letters, 1923", "3.0 MiB", hex.EncodeToString(sum[:]))
		wantOutput(t, s.run("search", "letters", "--field", "objatt_formula"), id+"\ta=b")

		s.run("rm", id, "empty", "scans/1923/page.tif")
		wantOutput(t, s.run("get", id), "hello")
		s.run("rm", "--object", id)
		s.try("get", id).fails(t, "DOP error 103")
		wantPhrases(t, s.run("log", id), "add ", `title="Letters, 1923"`, "3145728 bytes", "del_element", "del ")
	})
}

func TestObjectCommands(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for name, test := range map[string]func(*testing.T, *testServer){
		"put refuses early":  testPutRefusals,
		"put adds":           testPutAdds,
		"put links":          testPutLinks,
		"put public":         testPutPublic,
		"put excludes":       testPutExcludes,
		"put dry run":        testPutDryRun,
		"put without handle": testPutWithoutHandle,
		"times and folders":  testTimesAndEmptyFolders,
		"conditions":         testConditions,
		"log of a change":    testLogOfAChange,
		"get a subfolder":    testGetSubfolder,
		"rm a subfolder":     testRmSubfolder,
		"get stays inside":   testGetStaysInside,
		"get keeps files":    testGetKeepsFiles,
		"get to a file":      testGetToFile,
		"attr":               testAttr,
		"rm":                 testRm,
		"invoke":             testInvoke,
		"search pages":       testSearchPages,
		"text is kept plain": testPlainText,
	} {
		t.Run(name, func(t *testing.T) {
			own := *s
			own.t = t
			test(t, &own)
		})
	}
}

func testPutRefusals(t *testing.T, s *testServer) {
	before := s.run("ls")
	file := writeFile(t, "a", []byte("a"))
	odd := writeTree(t, map[string]string{"fine": "", "caf\xe9": "", "internal.rights": "accept:* * *"})
	must(t, os.Symlink(file, filepath.Join(odd, "link")))
	must(t, syscall.Mkfifo(filepath.Join(odd, "pipe"), 0o600))

	s.try("put", odd, file+".missing").fails(t,
		`caf\xe9: its name is not UTF-8`, "internal.rights: servers read rules", "link: a symbolic link", "pipe: a pipe", "a.missing: no such file")
	s.try("put", file, writeFile(t, "a", nil)).fails(t, `the same name, "a"`)
	s.try("put", file, writeTree(t, map[string]string{"a/b": ""})).fails(t, "its folder would have the same name")
	s.try("put", t.TempDir()).fails(t, "there is no file in")
	s.try("put", file, "--attr", "title").fails(t, "KEY=VALUE")
	s.try("put", file, "--to", "").fails(t, "--to is empty")
	s.try("put", file, "--to", testPrefix+"/absent").fails(t, "DOP error 103")
	s.try("put", file, "--id", testPrefix+"/admin").fails(t, "give --to")
	wantOutput(t, s.run("ls"), before)
}

func testPutAdds(t *testing.T, s *testServer) {
	id := testPrefix + "/added-to"
	wantOutput(t, s.pipe("piped", "put", "-", "--id", "hdl:"+id).succeeds(t), id+"\n")
	s.run("put", writeTree(t, map[string]string{"internal.notes": "1"}), "--name", "papers", "--to", id)
	s.try("put", writeTree(t, map[string]string{"content": "other", "new": ""}), "--to", id).fails(t, "\n  content\n", "--replace")
	wantOutput(t, s.run("ls", id), "content\npapers/internal.notes")
	wantPhrases(t, s.run("put", writeFile(t, "content", []byte("piped")), "--to", id, "--json"), `"size":5,"unchanged":true`)
	s.pipe("other", "put", "-", "--to", id, "--replace").succeeds(t)
	wantOutput(t, s.run("get", id, "content"), "other")
}

func testPutLinks(t *testing.T, s *testServer) {
	dir := writeTree(t, map[string]string{"real": "1"})
	must(t, os.Symlink(writeTree(t, map[string]string{"far": "2"}), filepath.Join(dir, "link")))
	wantOutput(t, s.run("ls", s.run("put", dir, "--skip-special")), "real")
	wantOutput(t, s.run("ls", s.run("put", dir, "--follow-links")), "link/far\nreal")
	must(t, os.Symlink(dir, filepath.Join(dir, "loop")))
	s.try("put", dir, "--follow-links").fails(t, "loop: a link to a folder that contains it")
}

func testPutPublic(t *testing.T, s *testServer) {
	file := writeFile(t, "notice", []byte("for all"))
	site := filepath.Join(s.data, "siteinfo.json")
	wantOutput(t, runProgram(t, nil, "get", s.run("put", file, "--public"), "--site", site).succeeds(t), "for all")
	runProgram(t, nil, "get", s.run("put", file), "--site", site).fails(t, "DOP error 106", "The call was anonymous")
}

func testGetStaysInside(t *testing.T, s *testServer) {
	parent := t.TempDir()
	inside, outside := filepath.Join(parent, "inside"), filepath.Join(parent, "outside")
	must(t, os.Mkdir(inside, 0o700))
	must(t, os.Mkdir(outside, 0o700))
	must(t, os.Symlink(outside, filepath.Join(inside, "link")))
	id := s.run("put", writeFile(t, "good", []byte("1")))
	for _, name := range []string{"../outside/up", filepath.Join(outside, "absolute"), "link/through", "."} {
		s.pipe("2", "put", "-", "--to", id, "--name", name).succeeds(t)
	}
	s.try("get", id, "-o", inside, "--replace").fails(t, "1 of the 5", "../outside/up: its name is not a path inside", "link/through: ")
	wantTree(t, parent, map[string]string{"inside/good": "1"})
}

func testGetKeepsFiles(t *testing.T, s *testServer) {
	stored := map[string]string{"same": "1", "edited": "2", "sub/new": "3"}
	id := s.run("put", writeTree(t, stored), "--public")
	dir := writeTree(t, map[string]string{"same": "1", "edited": "mine"})
	s.try("get", id, "-o", dir).fails(t, "2 of the 3", "edited: a different file is in its place")
	wantTree(t, dir, map[string]string{"same": "1", "edited": "mine", "sub/new": "3"})
	s.run("get", id, "-o", dir, "--replace")
	wantTree(t, dir, stored)

	s.pipe("4", "put", "-", "--to", id, "--name", "SUB/new").succeeds(t)
	s.pipe("5", "put", "-", "--to", id, "--name", "sub").succeeds(t)
	// A link stands in for a disk on which names have no case.
	if err := os.Symlink("sub", filepath.Join(dir, "SUB")); !errors.Is(err, os.ErrExist) {
		must(t, err)
	}
	s.try("get", id, "-o", dir, "--replace").fails(t, "2 of the 5", "SUB/new: this disk takes", "sub/new: this disk takes", "sub: a folder is in its place")
}

func testGetToFile(t *testing.T, s *testServer) {
	id, dir := s.run("put", writeFile(t, "only", []byte("1"))), writeTree(t, map[string]string{"old": "0", "kept": "0"})
	s.run("get", id, "-o", filepath.Join(dir, "old"))
	s.run("get", id, "-o", filepath.Join(dir, "new")+"/")
	s.run("get", id, "only", "-o", dir)
	s.try("get", id, "absent", "-o", filepath.Join(dir, "kept")).fails(t, "DOP error 114")
	wantTree(t, dir, map[string]string{"old": "1", "new/only": "1", "only": "1", "kept": "0"})

	appended, err := os.OpenFile(filepath.Join(dir, "kept"), os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	defer appended.Close()
	get := program(t.Context(), "get", id, "-o", "/dev/stdout", "--data", s.data)
	get.Stdout = appended
	must(t, get.Run())
	wantTree(t, dir, map[string]string{"old": "1", "new/only": "1", "only": "1", "kept": "01"})
}

func testAttr(t *testing.T, s *testServer) {
	id := s.run("put", writeFile(t, "a", nil), "--attr", "old,key=1")
	s.run("attr", id, "note=two\nlines", "empty=", "--rm", "old,key")
	s.run("attr", id, "-e", "a", "mimetype=text/plain")
	wantOutput(t, s.run("attr", id), "empty=\nnote=two\\nlines")
	wantOutput(t, s.run("attr", id, "note"), "two\nlines")
	wantOutput(t, s.run("attr", id, "-e", "a", "--json"), `{"mimetype":"text/plain"}`)
	s.try("attr", id, "absent").fails(t, `no attribute "absent"`)
	s.try("attr", id, "internal.created=1").fails(t, "cannot be changed")
	s.try("attr", id, "title=Annual", "report").fails(t, `"report" is not of the form`)
	s.try("attr", id, "-e", "", "k=v").fails(t, "--element is empty")
}

func testRm(t *testing.T, s *testServer) {
	id := s.run("put", writeTree(t, map[string]string{"a": "", "b": ""}))
	for _, args := range [][]string{{id}, {id, ""}, {id, "a", "misspelt"}, {"--object", id, "a"}} {
		s.try(append([]string{"rm"}, args...)...).fails(t, "nothing was removed")
	}
	rm := program(t.Context(), "rm", id, "--data", s.data)
	if rm.Env = append(rm.Env, "DOREPO_OBJECT=true"); rm.Run() == nil {
		t.Fatal("a variable stood in for --object")
	}
	wantOutput(t, s.run("ls", id), "a\nb")
}

func testInvoke(t *testing.T, s *testServer) {
	id := s.run("put", writeFile(t, "a", []byte("01234")))
	wantPhrases(t, s.pipe("56789", "invoke", id, "1037/6", "elementid=a", "append=1", "-i", "-", "--status").stderr, "status=success", "size=10")
	s.try("invoke", id, "1037/6", "elementid=a").fails(t, "would empty the element")
	s.try("invoke", id, "1037/6", "elementid=a", "-i", t.TempDir()).fails(t, "sending the input")
	wantOutput(t, s.run("invoke", id, "1037/5", "elementid=a", "start=3", "len=4"), "3456")
	wantOutput(t, s.run("invoke", id, "1037/8", "--json"), `{"type":"misc","values":{"elementid":"a"}}`)
	s.try("invoke", id, "1037/999").fails(t, "DOP error 110")
	s.pipe("no zip", "invoke", testPrefix+"/repository", "1037/1", "initencoding=basiczip", "-i", "-").fails(t, "zip")
}

func testSearchPages(t *testing.T, s *testServer) {
	var ids []string
	for _, rank := range []string{"a", "b", "c"} {
		ids = append(ids, s.run("put", writeFile(t, "a", nil), "--attr", "series=paged", "--attr", "rank="+rank))
	}
	first := s.try("search", "objatt_series:paged", "--sort", "objatt_rank DESC", "--limit", "2")
	wantOutput(t, first.succeeds(t), ids[2]+"\n"+ids[1]+"\n")
	wantPhrases(t, first.stderr, "2 of 3 matches", "--page 2")
	wantOutput(t, s.run("search", "paged", "--sort", "objatt_rank DESC", "--limit", "2", "--page", "2"), ids[0])
	wantOutput(t, s.run("search", "paged", "--sort", "objatt_rank", "--all"), strings.Join(ids, "\n"))
}

func testPlainText(t *testing.T, s *testServer) {
	const hostile = "a\x1b[2J\u009b\u202eb"
	id := s.run("put", writeFile(t, hostile, nil), "--attr", hostile+"="+hostile)
	for _, args := range [][]string{{"ls", id}, {"show", id}, {"attr", id}, {"log", id}} {
		for _, output := range []string{s.run(args...), s.run(append(args, "--json")...)} {
			if strings.ContainsAny(output, "\x1b\u009b\u202e") || !strings.Contains(output, "[2J") {
				t.Errorf("%v printed %q", args, output)
			}
		}
	}
	var element struct{ Name string }
	must(t, json.Unmarshal([]byte(s.run("ls", id, "--json")), &element))
	wantOutput(t, element.Name, hostile)
}
