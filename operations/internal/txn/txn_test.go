package txn_test

import (
	"reflect"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/internal/txn"
	"github.com/dorepo/dorepo/repo"
)

func parse(line string) (repo.Transaction, error) {
	m, err := dop.ParseMessage([]byte(line))
	if err != nil {
		return repo.Transaction{}, err
	}
	return txn.Parse(m.Pairs)
}

func TestRecords(t *testing.T) {
	for line, want := range map[string]repo.Transaction{
		"misc:txn_type=add&object_id=a/b&tstamp=5&atstamp=0": {ID: 5, Stamp: 5, Kind: repo.AddObject, ObjectID: "a/b"},
		"misc:txn_type=delete_attribute&object_id=a/b&tstamp=5&atstamp=4&att.K=&att.k=&elementid=e": {
			ID: 5, Stamp: 4, Kind: repo.DeleteAttribute, ObjectID: "a/b", Element: "e", Details: repo.Details{Attributes: map[string]string{"K": "", "k": ""}},
		},
		"misc:txn_type=update_element&tstamp=5&size=3&sha256=ab&created=1&modified=2&creator=c/d": {
			ID: 5, Stamp: 5, Kind: repo.UpdateElement, Details: repo.Details{Size: 3, SHA256: "ab", Created: 1, Modified: 2, Creator: "c/d"},
		},
	} {
		got, err := parse(line)
		again, _ := txn.Parse(txn.Pairs(&got))
		if err != nil || !reflect.DeepEqual(got, want) || !reflect.DeepEqual(again, want) {
			t.Errorf("%s: %+v, then %+v, %v", line, got, again, err)
		}
	}
	for _, line := range []string{"misc:object_id=a/b", "misc:txn_type=add&tstamp=soon"} {
		if _, err := parse(line); dop.CodeOf(err) != dop.ErrBadRequest {
			t.Errorf("%s: %v", line, err)
		}
	}
}
