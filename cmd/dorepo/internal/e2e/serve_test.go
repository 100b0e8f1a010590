package e2e

import (
	"bytes"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// refusesToStart checks that serve, with these flags added, fails with the phrases.
func (s *testServer) refusesToStart(flags []string, phrases ...string) {
	s.t.Helper()
	runProgram(s.t, nil, s.serveArgs(flags...)...).fails(s.t, phrases...)
}

func TestServeRefusesClearly(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.refusesToStart(nil, "already using the data folder")
	other := newServer(t)
	for flag, address := range map[string]string{"--dop": s.info.DOP.String(), "--handle": s.info.Handle.String(), "--http": s.info.HTTP.String()} {
		other.refusesToStart([]string{flag, address}, address+" is already in use", flag)
	}
	other.refusesToStart([]string{"--prefix", "0.NA/20.500.1"}, "is not a prefix")
	other.refusesToStart([]string{"--database", "mysql://x"}, "postgres://")

	s.stop()
	s.refusesToStart([]string{"--prefix", "20.500.9"}, "created with --prefix "+testPrefix)
	s.refusesToStart([]string{"--case-sensitive"}, "cannot change")
	must(t, os.Remove(filepath.Join(s.data, string(datadir.SiteKey))))
	s.refusesToStart(nil, "the site key is missing", "--replace-key site")
}

func TestServeRefusesOtherStorage(t *testing.T) {
	t.Parallel()
	postgres, s3 := storagetest.StartPostgres(t), storagetest.StartS3(t)
	database, bucket := postgres.NewDatabase(t), s3.NewBucket(t)
	s := startServer(t, "--database", database+"&password=hunter2", "--elements", bucket)
	id := s.run("put", writeFile(t, "a", []byte("kept")))
	s.stop()
	for _, flags := range [][]string{
		{"--database", postgres.NewDatabase(t)}, {"--database", ""}, {"--elements", s3.NewBucket(t)}, {"--elements", ""},
	} {
		s.refusesToStart(flags, "not the storage of this repository", "has been using", bucket, "dorepo restore")
	}
	newServer(t, "--elements", bucket).refusesToStart(nil, "belong to another database")
	record, err := os.ReadFile(filepath.Join(s.data, datadir.InfoFile))
	if err != nil || bytes.Contains(record, []byte("hunter2")) {
		t.Errorf("the data folder records the password (%v):\n%s", err, record)
	}
	s.start()
	wantPhrases(t, s.run("get", id), "kept")
}

func TestDatabaseAndElementsAreChosenSeparately(t *testing.T) {
	t.Parallel()
	for _, flags := range [][]string{
		{"--database", storagetest.StartPostgres(t).NewDatabase(t)},
		{"--elements", storagetest.StartS3(t).NewBucket(t)},
	} {
		s := startServer(t, flags...)
		wantPhrases(t, s.run("get", s.run("put", writeFile(t, "a", []byte("mixed")))), "mixed")
	}
}

func TestReplaceEachKey(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	id := s.run("put", writeFile(t, "a", []byte("kept")))
	for name, file := range datadir.Keys {
		old, err := datadir.Folder(s.data).ReadKey(file, nil)
		must(t, err)
		s.stop()
		s.start("--replace-key", name)

		// From elsewhere, so that every key is found through the handles.
		wantPhrases(t, runProgram(t, nil, "get", id, "--site", filepath.Join(s.data, datadir.SiteJSONFile),
			"--identity", testPrefix+"/admin", "--key", filepath.Join(s.data, string(datadir.AdminKey)),
			"--encryption", map[bool]string{true: "legacy", false: "tls"}[name == "challenge"]).succeeds(t), "kept")
		for _, holder := range []string{"0.NA/" + testPrefix, "0.NA/0.NA", s.info.RepositoryID(), s.info.Admin().Handle} {
			values, err := s.connect().Resolver.Resolve(t.Context(), holder)
			must(t, err)
			for _, value := range values {
				published := value.Data
				if value.Is(handle.TypeObjectServerInfo) {
					servers, err := dop.ParseServerInfo(value.Data)
					must(t, err)
					published = servers[0].PublicKey
				}
				if bytes.Contains(published, old.Public().Marshal()) {
					t.Errorf("the old %s key is still in %s", name, holder)
				}
			}
		}
	}
	s.try("get", id, "--identity", testPrefix+"/admin", "--key", filepath.Join(s.data, string(datadir.AdminKey)+".old")).fails(t)
}

func TestAdvertisedAddress(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--advertise", "127.0.0.9", "--advertise-dop-port", "19900")
	values, err := s.connect().Resolver.Resolve(t.Context(), s.info.RepositoryID(), handle.TypeObjectServerInfo)
	must(t, err)
	wantPhrases(t, string(values[0].Data), "<hostaddress>127.0.0.9<", "<port>19900<")
	site, err := os.ReadFile(filepath.Join(s.data, datadir.SiteJSONFile))
	must(t, err)
	wantPhrases(t, string(site), `"127.0.0.9"`)
	// Commands on the server's own machine do not depend on that address.
	s.run("put", writeFile(t, "a", nil))
}

func TestMonitoring(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.run("put", writeFile(t, "a", noise(1234)))
	for _, path := range []string{"/healthz", "/readyz"} {
		if status, body := s.probe(path); status != http.StatusOK {
			t.Errorf("%s: %d %s", path, status, body)
		}
	}
	if objects, size := s.gauge("dorepo_objects"), s.gauge("dorepo_element_bytes"); objects != 3 || size != 1234 {
		t.Errorf("the metrics count %v objects and %v bytes", objects, size)
	}
	s.stop()
	operations := 0
	for line := range strings.Lines(s.log()) {
		if strings.Contains(line, "dorepo/change") && json.Valid([]byte(line)) {
			operations++
		}
	}
	if operations != 1 {
		t.Errorf("the log has %d JSON lines for the one store", operations)
	}
	s.start("--metrics", "nobody")
	if status, _ := s.probe("/metrics"); status != http.StatusForbidden {
		t.Errorf("/metrics gave %d", status)
	}
}
