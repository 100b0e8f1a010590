package datadir

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"
)

func TestFolderOfAnotherProgramIsLeftAlone(t *testing.T) {
	for _, name := range []string{TempFolder + "/notes.txt", TempFolder, SiteJSONFile, SiteBinaryFile} {
		folder := Folder(t.TempDir())
		if err := folder.WriteFile(name, []byte("theirs")); err != nil {
			t.Fatal(err)
		}
		for range 2 { // a refusal must leave nothing that makes the folder seem ours
			if _, err := folder.Lock(); err == nil || !strings.Contains(err.Error(), "--data") {
				t.Errorf("with %s there, got %v; want a refusal", name, err)
			}
		}
		if _, err := os.Stat(folder.Path(name)); err != nil {
			t.Error(err)
		}
	}
}

func TestOwnTemporaryFilesAreRemoved(t *testing.T) {
	folder := Folder(t.TempDir())
	for range 2 {
		unlock, err := folder.Lock()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := os.Stat(folder.Path(TempFolder + "/left")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the file of an earlier run is still there (%v)", err)
		}
		if err := errors.Join(folder.WriteFile(TempFolder+"/left", nil), unlock()); err != nil {
			t.Fatal(err)
		}
	}
}

func TestOnlyThePasswordIsLeftOut(t *testing.T) {
	for location, want := range map[string]string{
		"":                                    "",
		"postgres://u@%2Frun%2Fpostgresql/db": "postgres://u@%2Frun%2Fpostgresql/db",
		"postgres://u:a#b@h/db":               "postgres://u@h/db",
		"postgres://u:a?b:c@h/db":             "postgres://u@h/db",
		"postgres://u@h/db?password=a;b":      "postgres://u@h/db",
		"postgresql://u:p@h1:1,[::1]:2,h3/d%20b?sslpassword=x&sslmode=disable&%70assword=a#b": "postgresql://u@h1:1,[::1]:2,h3/d%20b?sslmode=disable",
		"postgres:///db?host=/run/a+b&password=a@b&options=-c%20x%3Dy":                        "postgres:///db?host=/run/a+b&options=-c%20x%3Dy",
	} {
		if got := withoutPassword(location); got != want {
			t.Errorf("%s gave %s, want %s", location, got, want)
		}
	}
}
