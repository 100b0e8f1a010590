package e2e

import (
	"path/filepath"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
)

// followFlags are those by which a new server follows s, as it would CNRI's.
func (s *testServer) followFlags() []string {
	return []string{
		"--follow-site", filepath.Join(s.data, datadir.SiteJSONFile), "--follow-repository", s.info.RepositoryID(), "--follow-interval", "1h",
		"--follow-identity", s.info.Admin().String(), "--follow-key", filepath.Join(s.data, string(datadir.AdminKey)),
	}
}

func TestMoveIsCheckedAndMissesNoLastWrite(t *testing.T) {
	t.Parallel()
	old := startServer(t)
	id, prefix := old.depositSample(), "0.NA/"+testPrefix
	old.run("handle", "set", prefix, "2:DESC=a library", "300:HS_SECKEY=secret")
	old.run("put", writeFile(t, "rules", []byte("accept:1037/5,1037/50 * *\n")), "--to", id, "--name", "internal.rights", "--replace")
	successor, follow := newServer(t, "--prefix", testPrefix), old.followFlags()
	runProgram(t, nil, successor.serveArgs(follow[:2]...)...).fails(t, "--follow-identity")
	successor.start(follow...)
	check := successor.try("migrate", "check")
	check.fails(t, "--allow-wider")
	wantPhrases(t, check.stdout, id+"  internal.rights, line 1: accept:1037/5,1037/50", "value 1 (HS_SITE)", "missing: 0, differs: 0, extra: 0, wider: 1")
	successor.try("attr", id, "k=v").fails(t, "read-only")

	// A handle that differs is mended by a new dump, which would undo what is written here.
	successor.stop()
	successor.start(append(follow, "--follow-writable")...)
	successor.run("handle", "set", id, "9:URL=https://example.org/other")
	successor.try("migrate", "check", "--repair").fails(t, "--follow-writable")
	successor.stop()
	successor.start(follow...)
	check = successor.try("migrate", "check", "--quick", "--repair", "--json")
	check.fails(t, "copied again")
	wantPhrases(t, check.stdout, `"differs"`, id)
	successor.run("migrate", "check", "--allow-wider")

	old.run("handle", "create", testPrefix+"/late", "URL=https://example.org/late")
	old.run("attr", id, "last=word")
	successor.run("mirror", "status", "--wait")
	old.stop()
	successor.try("mirror", "status", "--wait").fails(t, "not everything has been copied")
	successor.stop()
	successor.start()
	successor.try("migrate", "check").fails(t, "--follow")
	successor.run("attr", id, "k=v")
	wantPhrases(t, successor.run("attr", id), "word")
	wantPhrases(t, successor.run("get", id, "small"), "text")
	wantPhrases(t, successor.run("resolve", id), old.info.RepositoryID())
	wantPhrases(t, successor.run("resolve", testPrefix+"/late"), "example.org/late")
	wantPhrases(t, successor.run("resolve", prefix, "--private"), "a library", "HS_SECKEY")
	startMirror(t, successor) // its site needs an index that is free
}
