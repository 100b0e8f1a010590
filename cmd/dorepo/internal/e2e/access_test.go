package e2e

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/handle"
)

// remoteUser runs commands with nothing but what "user add" wrote and printed.
type remoteUser struct {
	t     *testing.T
	flags []string
}

func addRemoteUser(t *testing.T, s *testServer, args ...string) remoteUser {
	t.Helper()
	folder := filepath.Join(t.TempDir(), "user")
	_, printed, _ := strings.Cut(s.run(slices.Concat([]string{"user", "add", "-o", folder}, args)...), " --site")
	printed, _, _ = strings.Cut(printed, "\n")
	flags := strings.Fields("--site" + printed)
	for i, word := range flags {
		if _, err := os.Stat(filepath.Join(folder, word)); err == nil {
			flags[i] = filepath.Join(folder, word)
		}
	}
	return remoteUser{t, flags}
}

func (u remoteUser) try(args ...string) outcome {
	return runProgram(u.t, nil, slices.Concat(args, u.flags)...)
}

func (u remoteUser) run(args ...string) string {
	u.t.Helper()
	return strings.TrimSpace(u.try(args...).succeeds(u.t))
}

func TestUsersRightsAndCertificates(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	alice, bob := addRemoteUser(t, s, "Alice", "--role", "deposit"), addRemoteUser(t, s, "bob", "--secret")
	wantPhrases(t, s.run("user", "ls"), testPrefix+"/Alice\tkey", testPrefix+"/bob\tsecret")
	file := writeFile(t, "note.txt", []byte("hello"))
	id := alice.run("put", file)
	bob.try("put", file).fails(t, "may not perform")
	bob.try("get", id).fails(t, "may not perform")

	alice.run("rights", "grant", "bob", "read", id)
	wantPhrases(t, bob.run("get", id), "hello")
	wantPhrases(t, alice.run("rights", "show", id), "Created by "+testPrefix+"/Alice", "allow  "+testPrefix+"/bob  read")
	bob.try("rights", "grant", "bob", "own", id).fails(t, "may not perform")
	alice.try("rights", "grant", "bbo", "read", id).fails(t, "no identity")
	alice.try("rights", "grant", "bob", "read").fails(t, "--default")
	alice.run("rights", "revoke", "bob", "all", id)
	bob.try("get", id).fails(t, "may not perform")

	certificate := writeFile(t, "bob.pem", []byte(alice.run("cert", "issue", "bob")))
	wantPhrases(t, bob.run("get", id, "--cert", certificate), "hello")
	bob.run("cert", "add", certificate)
	wantPhrases(t, bob.run("cert", "ls", "bob"), testPrefix+"/Alice\t")

	for name, why := range map[string]string{"alice": "--replace", "admin": "another name", id: "another name"} {
		folder := filepath.Join(t.TempDir(), "new")
		s.try("user", "add", name, "--secret", "-o", folder).fails(t, why)
		if _, err := os.Stat(folder); err == nil {
			t.Errorf("a refused %s left its folder", name)
		}
	}
	s.try("user", "rm", "admin").fails(t, "not a user")
	s.run("user", "rm", "alice")
	alice.try("get", id).fails(t, "106")
	bob.try("get", id, "--cert", certificate).fails(t, "may not perform")
	if users := s.run("user", "ls"); users != testPrefix+"/bob\tsecret" {
		t.Errorf("the users are %q", users)
	}
	wantPhrases(t, addRemoteUser(t, s, "alice", "--replace", "--secret").run("get", id), "hello")
}

func TestVerifyNamesDamage(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	contents := map[string][]byte{"lost": noise(300_000), "changed": noise(300_001), "sound": noise(300_002)}
	ids := map[string]string{}
	for name, data := range contents {
		ids[name] = s.run("put", writeFile(t, name, data))
	}
	wantPhrases(t, s.run("verify"), "elements: 3 ", "missing: 0, altered: 0")
	must(t, filepath.WalkDir(filepath.Join(s.data, datadir.ElementsFolder), func(path string, _ fs.DirEntry, err error) error {
		switch stored, _ := os.ReadFile(path); {
		case bytes.Equal(stored, contents["lost"]):
			return os.Remove(path)
		case bytes.Equal(stored, contents["changed"]):
			stored[1000]++
			must(t, os.Remove(path))
			return os.WriteFile(path, stored, 0o600)
		}
		return err
	}))
	result := s.try("verify")
	result.fails(t, "1 missing, 1 altered")
	wantPhrases(t, result.stdout, "missing\t"+ids["lost"]+"\tlost\n", "altered\t"+ids["changed"]+"\tchanged\n")
	wantPhrases(t, s.run("verify", ids["sound"], "--json"), `"objects":1,"elements":1,"bytes":300002`)
	s.try("verify", testPrefix+"/none").fails(t, "no such object")
	s.try("get", ids["lost"]).fails(t, "missing")
}

// The far server is the root of both, so each side checks the other's handles by certified resolution.
func TestForwardingBetweenServers(t *testing.T) {
	t.Parallel()
	const farPrefix = "20.500.9"
	far := startServer(t, "--prefix", farPrefix)
	near := startServer(t, "--root", filepath.Join(far.data, datadir.SiteJSONFile))
	nearSite, err := os.ReadFile(filepath.Join(near.data, datadir.SiteBinaryFile))
	must(t, err)
	c := far.connect()
	admin, err := c.HandleAdmin()
	must(t, err)
	defer admin.Close()
	_, err = admin.Create(t.Context(), handle.PrefixHandle(testPrefix), []handle.Value{
		handle.NewValue(1, handle.TypeSite, nearSite),
		handle.NewValue(100, handle.TypeAdmin, handle.Admin{Ref: far.info.Admin(), Rights: handle.AllRights}.Marshal()),
	}, 0)
	must(t, err)

	alice, bob := addRemoteUser(t, near, "alice"), addRemoteUser(t, near, "bob", "--secret")
	rules := "accept:* */alice " + far.info.RepositoryID() + "\naccept:* */bob * proxy_id=caller\n"
	near.run("put", writeFile(t, "rules", []byte(rules)), "--name", "internal.forwarding", "--to", near.info.RepositoryID())
	for seenAs, user := range map[string]remoteUser{near.info.RepositoryID(): alice, testPrefix + "/bob": bob} {
		far.run("rights", "grant", seenAs, "deposit")
		user.flags = append(user.flags, "--repository", near.info.RepositoryID())
		_, id, _ := strings.Cut(user.run("invoke", far.info.RepositoryID(), "1037/1"), "objectid=")
		content := noise(2 << 20)
		user.run("put", writeFile(t, "data.bin", content), "--to", id)
		if got := user.try("get", id).succeeds(t); got != string(content) {
			t.Errorf("%d other bytes came back", len(got))
		}
		wantPhrases(t, far.run("rights", "show", id), "Created by "+seenAs)
		wantPhrases(t, near.log(), `"operation":"dorepo/change","forwarded":"`+far.info.RepositoryID())
		user.run("put", writeFile(t, "small", nil), "--to", id, "--message", "through the near one")
		wantPhrases(t, far.run("log", id), "by "+seenAs+": through the near one")
	}

	// A route that names CNRI's operations forwards no change.
	rules = "accept:1037/6,1037/7,1037/8,1037/50 */alice " + far.info.RepositoryID() + "\n"
	near.run("put", writeFile(t, "rules", []byte(rules)), "--name", "internal.forwarding", "--to", near.info.RepositoryID(), "--replace")
	id := far.run("put", writeFile(t, "first", nil))
	far.run("rights", "grant", near.info.RepositoryID(), "write", id)
	alice.flags = append(alice.flags, "--repository", near.info.RepositoryID())
	inSteps := alice.try("put", writeTree(t, map[string]string{"a": "1", "b": "2"}), "--to", id)
	inSteps.succeeds(t)
	wantPhrases(t, inSteps.stderr, "goes in steps", "times are not kept")
	alice.try("rm", id, "a", "--if-revision", revisionOf(far, id)).fails(t, "cannot check --if-revision")
	alice.run("rm", id, "a", "first")
	wantOutput(t, far.run("ls", id), "b")
}
