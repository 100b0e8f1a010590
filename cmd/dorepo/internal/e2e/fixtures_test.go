package e2e

import (
	"encoding/hex"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/storage/storagetest"
)

var newFixture = flag.String("new-fixture", "", "have TestWriteFixture add the fixture of this name, for a new stored format")

const fixtures = "testdata/fixtures"

// TestReleasedFormatsOpen serves what each release stored. A fixture never
// changes: if this test fails, so would someone's upgrade. Its keys are for tests only.
func TestReleasedFormatsOpen(t *testing.T) {
	releases, err := filepath.Glob(filepath.Join(fixtures, "*"))
	if err != nil || len(releases) == 0 {
		t.Fatalf("there are no fixtures: %v", err)
	}
	for _, release := range releases {
		t.Run(filepath.Base(release)+"/sqlite", func(t *testing.T) { checkFixture(t, filepath.Join(release, "sqlite")) })
		t.Run(filepath.Base(release)+"/postgres", func(t *testing.T) {
			fixture := filepath.Join(release, "postgres")
			postgres := storagetest.StartPostgres(t)
			database := postgres.NewDatabase(t)
			runTool(t, postgres.Program("psql"), "--quiet", "--set=ON_ERROR_STOP=1", "--file", filepath.Join(fixture, "dump.sql"), database)
			checkFixture(t, fixture, "--database", database)
		})
		t.Run(filepath.Base(release)+"/backup", func(t *testing.T) {
			s := newServer(t)
			s.run("restore", filepath.Join(release, "sqlite", "backup.tar.zst"))
			checkFixtureData(t, s, filepath.Join(release, "sqlite"))
		})
	}
}

func checkFixture(t *testing.T, fixture string, flags ...string) {
	s := newServer(t, flags...)
	must(t, os.CopyFS(s.data, os.DirFS(filepath.Join(fixture, "data"))))
	checkFixtureData(t, s, fixture)
}

func checkFixtureData(t *testing.T, s *testServer, fixture string) {
	s.start()
	encoded, err := os.ReadFile(filepath.Join(fixture, "expected.json"))
	must(t, err)
	var want fixtureData
	must(t, json.Unmarshal(encoded, &want))
	got := readFixtureData(t, s)
	// A later version may add to what it shows, but may lose or change nothing.
	for name, values := range want {
		for key, value := range values {
			if now, ok := got[name][key]; !ok || now != value {
				t.Errorf("%s: %s is %q, and was %q", name, key, now, value)
			}
		}
	}
	s.try("show", testPrefix+"/deleted").fails(t)
	wantPhrases(t, s.run("get", testPrefix+"/public", "--anonymous"), "for everyone")
	wantPhrases(t, s.run("search", "objatt_title:grüße"), testPrefix+"/Mixed")
	wantPhrases(t, s.run("handle", "find", "CNRI.OBJECT_SERVER=*/repository"), testPrefix+"/Mixed")
	s.run("verify")
	s.run("put", writeFile(t, "new", noise(40_000)))
}

// fixtureData holds the pairs of each object, element, handle and transaction.
type fixtureData map[string]map[string]string

func readFixtureData(t *testing.T, s *testServer) fixtureData {
	ctx, c, data := t.Context(), s.connect(), fixtureData{}
	for id, err := range c.Client.Objects(ctx) {
		must(t, err)
		description, err := c.Client.Describe(ctx, id)
		must(t, err)
		data["object "+id] = description.Attributes
		for _, element := range description.Elements {
			// The client checks the bytes against the SHA-256 that is among the attributes.
			_, err := fetchElement(ctx, c.Client, id, element.Name)
			must(t, err)
			data["element "+element.Name+" of "+id] = element.Attributes
		}
	}
	for record, err := range c.Client.Transactions(ctx, 0) {
		must(t, err)
		data["transaction "+record.Pairs.Get("tstamp")] = record.Pairs.Map()
		// The handles of the repository and its administrator follow the server's ports and keys.
		if record.Type != "add" || record.Object == s.info.RepositoryID() || record.Object == s.info.Admin().Handle {
			continue
		}
		values, err := c.Resolver.Resolve(ctx, record.Object)
		must(t, err)
		pairs := map[string]string{}
		for _, value := range values {
			pairs[value.Type] = hex.EncodeToString(value.Data)
		}
		data["handle "+record.Object] = pairs
	}
	return data
}

func TestWriteFixture(t *testing.T) {
	if *newFixture == "" {
		t.Skip("run with -new-fixture NAME to add a fixture")
	}
	release := filepath.Join(fixtures, *newFixture)
	writeFixture(t, filepath.Join(release, "sqlite")).run("backup", filepath.Join(release, "sqlite", "backup.tar.zst"))

	postgres := storagetest.StartPostgres(t)
	database := postgres.NewDatabase(t)
	writeFixture(t, filepath.Join(release, "postgres"), "--database", database)
	dump := runTool(t, postgres.Program("pg_dump"), "--no-owner", "--no-privileges", database)
	// Comments name the machine's Postgres, and only recent versions of psql know \restrict.
	dump = regexp.MustCompile(`(?m)^(--|\\restrict|\\unrestrict).*\n+`).ReplaceAll(dump, nil)
	must(t, os.WriteFile(filepath.Join(release, "postgres", "dump.sql"), dump, 0o644))
}

func writeFixture(t *testing.T, fixture string, flags ...string) *testServer {
	s := startServer(t, flags...)
	ctx, c, mixed := t.Context(), s.connect().Client, testPrefix+"/Mixed"
	s.run("put", writeFile(t, "small.txt", []byte("small")), writeFile(t, "empty", nil), writeFile(t, "large.bin", noise(33_000)),
		"--id", mixed, "--attr", "title=Grüße & 100% = 日本\nline two", "--attr", "gone=soon")
	must(t, c.Append(ctx, mixed, "small.txt", strings.NewReader(", appended")))
	must(t, c.SetAttributes(ctx, mixed, "dir/ü.txt", map[string]string{"mime-type": "text/plain"}))
	must(t, c.Put(ctx, mixed, "removed", strings.NewReader("x")))
	must(t, c.DeleteElement(ctx, mixed, "removed"))
	must(t, c.DeleteAttributes(ctx, mixed, "", "gone"))
	must(t, c.AddType(ctx, mixed, "0.TYPE/Doc"))
	s.run("put", writeFile(t, "minted", []byte("minted")))
	s.run("put", writeFile(t, "open.txt", []byte("for everyone")), "--id", testPrefix+"/public", "--public")
	must(t, c.Delete(ctx, s.run("put", writeFile(t, "a", []byte("a")), "--id", testPrefix+"/deleted")))
	s.run("search", "*:*")
	expected, err := json.MarshalIndent(readFixtureData(t, s), "", " ")
	must(t, err)
	s.stop()

	folder := datadir.Folder(s.data)
	must(t, os.Remove(folder.Path("lock")))
	s.info.Database = regexp.MustCompile(`\?.*`).ReplaceAllString(s.info.Database, "")
	must(t, folder.WriteInfo(s.info))
	must(t, os.CopyFS(filepath.Join(fixture, "data"), os.DirFS(s.data)))
	must(t, os.WriteFile(filepath.Join(fixture, "expected.json"), append(expected, '\n'), 0o644))
	return s
}

func runTool(t *testing.T, program string, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v: %s", program, err, &stderr)
	}
	return output
}
