package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

const pieceSize = 32 << 20

// numberedFiles returns files of one size, whose content depends on the version.
func numberedFiles(count, size, version int) map[string]string {
	files := map[string]string{}
	for i := range count {
		files[fmt.Sprintf("%02d/%04d", i%20, i)] = fmt.Sprintf("%0*d", size, version*1_000_000+i)
	}
	return files
}

func wantBytes(t *testing.T, what string, got, least, most int64) {
	t.Helper()
	if got < least || got > most {
		t.Fatalf("%s: %d bytes, want %d to %d", what, got, least, most)
	}
}

func TestRepeatSendsOnlyWhatIsMissing(t *testing.T) {
	t.Parallel()
	s, r := startBehindRelay(t)

	t.Log("one huge file, whose start changes between the runs")
	huge := noise(3*pieceSize + 1<<20)
	file := writeFile(t, "huge", huge)
	r.cutAfter(2*pieceSize + 1<<20)
	r.try("put", file, "--parallel", "1").fails(t, "Run the same command again")
	r.use(nil)
	wantPhrases(t, r.run("put", file, "--dry-run"), "send 33 MiB", "has sent the other 64 MiB")
	huge[5]++
	must(t, os.WriteFile(file, huge, 0o600))
	id := r.run("put", file)
	wantBytes(t, "the repeat sent", r.sent.Load(), 2*pieceSize+1<<20, 2*pieceSize+2<<20)

	copied := t.TempDir()
	r.cutAfter(90 << 20)
	r.try("get", id, "-o", filepath.Join(copied, "huge")).fails(t)
	if _, err := os.Stat(filepath.Join(copied, "huge")); err == nil {
		t.Fatal("an unfinished file has its name")
	}
	r.use(nil)
	r.run("get", id, "-o", filepath.Join(copied, "huge"))
	wantBytes(t, "the repeat fetched", r.received.Load(), 7<<20, 9<<20)
	wantTree(t, copied, map[string]string{"huge": string(huge)})

	t.Log("many small files, and a restart")
	files := numberedFiles(1000, 8000, 1)
	dir := writeTree(t, files)
	r.cutAfter(6_500_000) // in the fourth call of 250
	r.try("put", dir, "--parallel", "1", "--id", testPrefix+"/small").fails(t)
	s.kill()
	s.start()
	s.try("show", testPrefix+"/small").fails(t, "DOP error 103")
	r.use(nil)
	id = r.run("put", dir, "--id", testPrefix+"/small")
	wantBytes(t, "the repeat sent", r.sent.Load(), 1_500_000, 2_300_000)
	copied = t.TempDir()
	s.run("get", id, "-o", copied)
	wantTree(t, copied, files)
}

func TestRepeatAfterALostAnswer(t *testing.T) {
	t.Parallel()
	s, r := startBehindRelay(t)
	objects := func() int { return len(strings.Fields(s.run("ls"))) }
	// loseAnswer runs a command whose change is made, and who never hears of it.
	loseAnswer := func(input string, args ...string) {
		t.Helper()
		r.loseAnswers()
		r.pipe(input, args...).fails(t, "Run the same command again")
		r.use(nil)
	}
	for _, size := range []int{10, 1 << 20} {
		dir, id := writeTree(t, map[string]string{"a": string(noise(size)), "b": ""}), fmt.Sprint(testPrefix, "/", size)
		before := objects()
		loseAnswer("", "put", dir, "--public")
		minted := r.run("put", dir, "--public")
		wantBytes(t, "the repeat sent", r.sent.Load(), 1, 10_000)
		if objects() != before+1 || r.run("put", dir, "--public") == minted {
			t.Fatal("a repeat and a second deposit were not told apart")
		}

		loseAnswer("", "put", dir, "--id", id)
		wantOutput(t, r.run("put", dir, "--id", id), id)
		r.try("put", dir, "--id", id).fails(t, "DOP error 108", "give --to")

		must(t, os.WriteFile(filepath.Join(dir, "c"), noise(size), 0o600))
		update := []string{"put", dir, "--to", id, "--if-revision", revisionOf(s, id)}
		loseAnswer("", update...)
		r.run(update...)
		r.try(update...).fails(t, "has changed")

		// What differs is no repeat.
		loseAnswer("", "put", dir, "--id", id+"-taken")
		loseAnswer("", "put", dir)
		must(t, os.WriteFile(filepath.Join(dir, "a"), append(noise(size-1), 0), 0o600))
		r.try("put", dir, "--id", id+"-taken").fails(t, "DOP error 108")
		wantOutput(t, s.run("get", r.run("put", dir), "a"), string(append(noise(size-1), 0)))
	}

	loseAnswer("first", "put", "-")
	before := objects()
	r.pipe("first", "put", "-").succeeds(t)
	loseAnswer("second", "put", "-")
	wantOutput(t, s.run("get", strings.TrimSpace(r.pipe("third", "put", "-").succeeds(t))), "third")
	if added := objects() - before; added != 2 {
		t.Fatalf("%d objects were added, not 2", added)
	}
}

func TestSameDepositsAtOnceStayApart(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	file, outcomes := writeFile(t, "same", noise(1<<20)), make([]outcome, 4)
	var running sync.WaitGroup
	for i := range outcomes {
		running.Go(func() { outcomes[i] = s.try("put", file) })
	}
	running.Wait()
	var ids []string
	for _, o := range outcomes {
		if id := o.succeeds(t); !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	if len(ids) != len(outcomes) {
		t.Fatalf("got only %v", ids)
	}
}

func TestGetMixesNoStates(t *testing.T) {
	t.Parallel()
	s, r := startBehindRelay(t)
	files := map[string]string{"a": "1", "b": string(noise(4 << 20)), "c": "3"}
	id, dir := s.run("put", writeTree(t, files)), t.TempDir()
	get := []string{"get", id, "-o", dir, "--parallel", "1"}
	replace := func(name, content string) outcome {
		files[name] = content
		return s.pipe(content, "put", "-", "--to", id, "--name", name, "--replace")
	}

	var replaced sync.Once
	r.use(func(bool, []byte) bool {
		if r.received.Load() > 1<<20 {
			replaced.Do(func() { replace("c", "new") })
		}
		return true
	})
	r.try(get...).fails(t, "changed while it was being read", "2 of the 3")
	r.use(nil)
	again := r.try(get...)
	again.succeeds(t)
	wantPhrases(t, again.stderr, "has changed since an unfinished run")
	wantTree(t, dir, files)

	for _, meanwhile := range []func(){
		func() { replace("b", string(noise(5<<20))).succeeds(t) },
		func() { // what was kept is damaged
			partials, _ := filepath.Glob(filepath.Join(dir, ".dorepo-*.part"))
			for _, partial := range partials {
				must(t, os.WriteFile(partial, make([]byte, 1000), 0o600))
			}
		},
	} {
		must(t, os.Remove(filepath.Join(dir, "b")))
		r.cutAfter(2 << 20)
		r.try(get...).fails(t, "Run the command again")
		meanwhile()
		r.use(nil)
		r.run(get...)
		wantTree(t, dir, files)
	}
}
