package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/handle"
)

func TestConnectionFlags(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	folder, admin := datadir.Folder(s.data), testPrefix+"/admin"
	site, key := folder.Path(datadir.SiteJSONFile), folder.Path(string(datadir.AdminKey))
	id := s.run("put", writeFile(t, "a", []byte("private")))
	get := func(flags ...string) outcome { return runProgram(t, nil, append([]string{"get", id}, flags...)...) }

	private, err := folder.ReadKey(datadir.AdminKey, nil)
	must(t, err)
	encrypted, err := private.MarshalEncrypted([]byte("open sesame"))
	must(t, err)
	locked := writeFile(t, "locked.bin", encrypted)

	handles, err := s.connect().HandleAdmin()
	must(t, err)
	defer handles.Close()
	must(t, handles.Add(t.Context(), admin, []handle.Value{handle.NewValue(301, handle.TypeSecretKey, []byte("a long secret"))}, 0))

	for _, flags := range [][]string{
		{"--site", site, "--identity", admin, "--key", key},
		{"--root", folder.Path(datadir.SiteBinaryFile), "--identity", "300:hdl:" + admin, "--key", key, "--encryption", "legacy"},
		{"--site", site, "--identity", admin, "--key", locked, "--key-passphrase-file", writeFile(t, "phrase", []byte("\ufeffopen sesame\r\n"))},
		{"--data", s.data, "--identity", admin, "--secret-file", writeFile(t, "secret", []byte("a long secret\n"))},
	} {
		wantOutput(t, get(flags...).succeeds(t), "private")
	}

	get().fails(t, "no server has used this data folder", "dorepo serve")
	get("--data", s.data, "--site", site).fails(t, "give one of them")
	get("--site", key).fails(t, "--site "+key)
	get("--site", site, "--identity", admin).fails(t, "needs its proof")
	get("--site", site, "--key", key).fails(t, "--identity")
	get("--site", site, "--identity", admin, "--key", locked).fails(t, "--key-passphrase-file")
	get("--data", s.data, "--identity", admin, "--key", folder.Path(string(datadir.SiteKey))).fails(t, "Check that the key or secret is that of "+admin)
	get("--site", site, "--identity", admin, "--key", locked, "--key-passphrase-file", writeFile(t, "phrase", []byte("open sesame \n"))).fails(t, "The passphrase ends in a space")
	for secret, flaw := range map[string]string{"a long secret \n": "ends in a space", "a long\u00a0secret": "no-break space", "#\na long secret": "more than one line"} {
		as := []string{"--identity", "301:" + admin, "--secret-file", writeFile(t, "secret", []byte(secret))}
		s.try(append([]string{"get", id}, as...)...).fails(t, flaw)
		s.try(append([]string{"handle", "create", testPrefix + "/new", "URL=x"}, as...)...).fails(t, flaw)
	}
	runProgram(t, nil, "ls", "--site", site).fails(t, "--repository")

	t.Run("the command line outranks a variable", func(t *testing.T) {
		cmd := program(t.Context(), "get", id, "--data", s.data)
		cmd.Env = append(cmd.Env, "DOREPO_SITE="+key)
		output, _ := cmd.CombinedOutput()
		wantOutput(t, string(output), "private")
	})

	t.Run("another server at the folder's address is refused", func(t *testing.T) {
		other := *s.info
		other.RepositoryKey, other.ChallengeKey = private.Public().Marshal(), private.Public().Marshal()
		stale := datadir.Folder(t.TempDir())
		must(t, stale.WriteInfo(&other))
		must(t, stale.WriteFile(string(datadir.AdminKey), private.Marshal()))
		get("--data", string(stale)).fails(t, "is not that of the data folder")
	})

	t.Run("a folder without the administrator's key calls as the repository", func(t *testing.T) {
		must(t, os.Remove(filepath.FromSlash(key)))
		wantOutput(t, get("--data", s.data).succeeds(t), "private")
	})
}
