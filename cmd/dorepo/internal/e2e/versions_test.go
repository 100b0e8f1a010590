package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestMistakesAreUndoneFromTheCommandLine(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--depositor-quota", "1MiB")
	ann, bob := addRemoteUser(t, s, "ann", "--secret", "--role", "deposit"), addRemoteUser(t, s, "bob", "--secret")
	id := ann.run("put", writeTree(t, map[string]string{"a": "first", "b": "kept"}), "--attr", "title=Draft", "--public")
	ann.run("put", writeFile(t, "a", []byte("second")), writeFile(t, "c", []byte("new")), "--to", id, "--replace", "--attr", "title=Final", "-m", "Oops\x1b[2J")

	wantPhrases(t, ann.run("versions", id, "--changes"), "\tcreated\t"+testPrefix+"/ann", `Oops\x1b[2J`, "\treplaced\ta\t6 bytes", "\tadded\tc")
	var first struct {
		Hash    string
		Changes []struct{ Element, Effect string }
	}
	must(t, json.NewDecoder(strings.NewReader(ann.run("versions", id, "--changes", "--json"))).Decode(&first))
	if len(first.Changes) < 2 {
		t.Errorf("the first version is %+v", first)
	}
	wantOutput(t, ann.run("get", id, "a", "--at", "1"), "first")
	wantOutput(t, ann.run("ls", id, "--at", first.Hash[:8]), "a\nb")
	wantPhrases(t, ann.run("show", id, "--at", "1"), "title=Draft")
	folder := t.TempDir()
	ann.run("get", id, "--at", "1", "-o", folder)
	wantOutput(t, readText(t, filepath.Join(folder, "a")), "first")
	ann.try("get", id, "a", "--at", "").fails(t, "--at is empty")
	ann.try("get", id, "a", "--at", "99").fails(t, "no such version")
	ann.try("ls", "--at", "1").fails(t, "give its ID")

	bob.try("get", id, "a", "--at", "1").fails(t, "no published version")
	ann.run("publish", id, "1")
	wantPhrases(t, bob.run("versions", id, "--changes"), "created, published\t-")
	wantOutput(t, bob.run("get", id, "a", "--at", first.Hash), "first")
	ann.run("publish", id, "1", "--undo")
	wantOutput(t, bob.run("versions", id), "")

	ann.try("revert", id).fails(t, "--to")
	ann.try("revert", id, "--to", "1", "--element", "").fails(t, "--element is empty")
	ann.run("revert", id, "--to", "1", "--element", "a")
	wantOutput(t, ann.run("get", id, "a")+ann.run("get", id, "c"), "firstnew")
	ann.run("revert", id, "--to", "1", "-m", "All of it")
	wantOutput(t, ann.run("ls", id), "a\nb")

	ann.run("rm", "--object", id)
	wantOutput(t, ann.run("ls", "--deleted"), id)
	ann.run("undelete", id)
	wantOutput(t, bob.run("get", id, "b")+ann.run("ls", "--deleted"), "kept")

	wantPhrases(t, s.run("user", "ls", "-l"), "/ann\tsecret\t", "\t1.0 MiB")
	wantPhrases(t, s.run("user", "ls", "--json"), `"quota":1048576`)
	large := writeFile(t, "large", nil)
	for _, size := range []int64{2 << 20, 1 << 30} {
		must(t, os.Truncate(large, size))
		ann.try("put", large).fails(t, "quota")
		// A dry run sends nothing, so only the announced size can have been refused.
		ann.try("put", large, "--dry-run").fails(t, "quota")
	}

	s.try("purge", id).fails(t, "nothing was purged", "--yes")
	s.try("purge", id, "", "--yes").fails(t, "nothing was purged")
	ann.try("purge", id, "--yes").fails(t, "DOP error 106")
	wantPhrases(t, s.run("purge", id, "c", "--yes"), "The bytes are gone", "cannot reach backups")
	ann.try("get", id, "c", "--at", "2").fails(t, "purged")
	wantPhrases(t, ann.run("versions", id), `purged "c"`)
	wantPhrases(t, s.run("purge", id, "--yes", "--json", "-m", "Court order"), `"erased":true`)
	wantPhrases(t, s.run("versions", id), "\tpurged\t", "Court order")
	s.try("undelete", id).fails(t, "nothing is kept")
}

func TestDamageToAnEarlierVersionIsNamedSo(t *testing.T) {
	t.Parallel()
	elements := t.TempDir()
	s := startServer(t, "--elements", elements)
	id := s.run("put", writeFile(t, "a", append(noise(100_000), marker...)))
	s.run("put", writeFile(t, "a", []byte("sound")), "--to", id, "--replace")
	for _, path := range filesWithMarker(t, elements) {
		must(t, os.Remove(path))
	}
	want, archive := "missing\t"+id+"\ta\tearlier version", filepath.Join(t.TempDir(), "backup")
	verified := s.try("verify")
	verified.fails(t, "earlier version")
	wantPhrases(t, verified.stdout, want+" ")
	s.try("backup", archive).fails(t, want)
	runProgram(t, nil, "restore", archive, "--data", newServer(t).data).fails(t, want)
}

func TestFirstReleaseHasNoVersionsToGive(t *testing.T) {
	t.Parallel()
	s := newServer(t, "--prefix", testPrefix)
	s.binary = firstRelease(t)
	s.start()
	id := s.run("put", writeFile(t, "a", []byte("present")))
	for _, args := range [][]string{
		{"get", id, "a", "--at", "1"}, {"get", id, "--at", "1"}, {"ls", id, "--at", "1"}, {"show", id, "--at", "1"},
		{"versions", id}, {"ls", "--deleted"}, {"purge", id, "--yes"},
	} {
		refused := s.try(args...)
		refused.fails(t, "keeps no versions")
		wantOutput(t, refused.stdout, "")
	}
	addRemoteUser(t, s, "ann", "--secret")
	wantOutput(t, s.run("user", "ls", "-l"), testPrefix+"/ann\tsecret\t-\t-")
	objects := s.run("ls")
	s.run("bench", "load", "--objects", "3")
	wantOutput(t, s.run("ls"), objects)
}
