package mirror

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

// followOneWay carries one rig to another as to a read-only mirror, until the flow is current.
func followOneWay(t *testing.T, method string, from, to *rig) {
	t.Helper()
	l := &link{peer: peer{name: "peer"}, node: to.Node}
	if method == MethodPush {
		l.node = from.Node
	}
	defer startJob(t.Context(), l.objectFlow(method, func(context.Context, int) (route, error) {
		if method == MethodPush {
			c, err := from.dial(to.member, from.options.Key)
			return from.pushOneWay(c), err
		}
		c, err := to.dial(from.member, to.options.Key)
		return to.pullOneWay(c), err
	})).stop()
	awaitFlow(t, l.flows[0].snapshot, isCurrent)
}

func (r *rig) mergeRecords(t *testing.T, records ...repo.Transaction) {
	t.Helper()
	var changes repo.Changes
	for _, record := range records {
		changes.Transactions = append(changes.Transactions, repo.Incoming{Transaction: record})
	}
	must(t, r.repo.Merge(t.Context(), changes))
}

// restoredAfterDeletions returns a restored source, and a mirror that followed it before the restore.
func restoredAfterDeletions(t *testing.T, method string) (restored, replica *rig) {
	ctx := t.Context()
	old, restored, replica := newRig(t, repo.Options{}), newRig(t, repo.Options{}), newRig(t, repo.Options{})
	for _, id := range []string{"1/object", "1/parts", "1/gone", "1/reused", "1/ruled", "1/again", "1/later"} {
		old.put(t, id, "e", "text")
	}
	old.put(t, "1/object", "large", strings.Repeat("x", smallBytes+1))
	old.put(t, "1/object", "internal.note", "rules")
	old.put(t, "1/ruled", "internal.note", "rules")
	many := map[string]string{}
	for i := range batchRecords {
		many["k"+strconv.Itoa(i)] = "v"
	}
	one := repo.Details{Attributes: map[string]string{"k": "v"}}
	head, err := old.repo.Head(ctx)
	must(t, err)
	old.mergeRecords(t,
		repo.Transaction{Kind: repo.UpdateAttribute, ObjectID: "1/object", Element: "e", Stamp: head.Log, Details: repo.Details{Attributes: many}},
		repo.Transaction{Kind: repo.UpdateAttribute, ObjectID: "1/parts", Stamp: head.Log, Details: one},
		repo.Transaction{Kind: repo.DeleteObject, ObjectID: "1/gone", Stamp: head.Log},
	)
	followOneWay(t, MethodPull, old, restored)

	old.put(t, "1/beyond", "e", "text")
	stamp := head.Log + 1
	old.mergeRecords(t,
		repo.Transaction{Kind: repo.DeleteObject, ObjectID: "1/object", Stamp: stamp},
		repo.Transaction{Kind: repo.DeleteObject, ObjectID: "1/later", Stamp: stamp},
		repo.Transaction{Kind: repo.DeleteElement, ObjectID: "1/parts", Element: "e", Stamp: stamp},
		repo.Transaction{Kind: repo.DeleteAttribute, ObjectID: "1/parts", Stamp: stamp, Details: one},
		repo.Transaction{Kind: repo.DeleteObject, ObjectID: "1/reused", Stamp: stamp},
		repo.Transaction{Kind: repo.AddObject, ObjectID: "1/reused", Stamp: stamp + 1, Details: repo.Details{Creator: testUser}},
		repo.Transaction{Kind: repo.DeleteObject, ObjectID: "1/ruled", Stamp: stamp},
		repo.Transaction{Kind: repo.AddObject, ObjectID: "1/ruled", Stamp: stamp + 1},
		repo.Transaction{Kind: repo.DeleteObject, ObjectID: "1/again", Stamp: stamp},
		repo.Transaction{Kind: repo.AddObject, ObjectID: "1/again", Stamp: stamp + 1},
	)
	followOneWay(t, method, old, replica)
	values := []handle.Value{handle.NewValue(1, "URL", []byte("x"))}
	must(t, restored.repo.Merge(ctx, repo.Changes{Handles: []*handle.Record{{Name: "1/h", Stamp: 1, Values: values}, {Name: "1", Home: true, Stamp: 1}}}))
	must(t, replica.repo.Merge(ctx, repo.Changes{Handles: []*handle.Record{
		{Name: "1/h", Stamp: 2, Deleted: true}, {Name: "1", Home: true, Stamp: 2, Deleted: true}, {Name: "1/gone", Stamp: 2, Deleted: true},
	}}))
	restored.mergeRecords(t, repo.Transaction{Kind: repo.DeleteObject, ObjectID: "1/later", Stamp: stamp + 1})
	return restored, replica
}

func TestReadOnlyMirrorRegainsWhatItsRestoredSourceHas(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		ctx := t.Context()
		restored, replica := restoredAfterDeletions(t, method)
		chained := newRig(t, repo.Options{})
		followOneWay(t, MethodPull, replica, chained)
		restored.put(t, "1/object", "new", "text")
		followOneWay(t, method, restored, replica)
		followOneWay(t, MethodPull, replica, chained)

		want, got := restored.contents(t), replica.contents(t)
		must(t, difference(got, chained.contents(t)))
		for _, key := range []string{"1/object e", "1/object large", "1/object internal.note", "1/object new", "1/parts e", "1/again e"} {
			if got[key] == "" || got[key] != want[key] {
				t.Errorf("%s is %.200q, not %.200q", key, got[key], want[key])
			}
		}
		for key, wanted := range map[string]bool{
			"1/beyond e": true, "1/reused": true, "1/reused e": false, "1/ruled e": false, "1/gone": false, "1/later": false,
		} {
			if has := got[key] != ""; has != wanted {
				t.Errorf("having %s is %v", key, has)
			}
		}
		if !strings.Contains(got["1/parts"], "k:v") {
			t.Errorf("the attribute is not in %s", got["1/parts"])
		}
		_, err := replica.repo.Handles().Get(ctx, "1/h")
		must(t, err)
		if homed, err := replica.repo.Handles().Homed(ctx, "1"); !homed {
			t.Errorf("the prefix is not homed: %v", err)
		}
		if _, err := replica.repo.Handles().Get(ctx, "1/gone"); !errors.Is(err, handle.ErrNotFound) {
			t.Errorf("a handle that the source lacks: %v", err)
		}

		object, err := restored.repo.Object(ctx, "1/object")
		must(t, err)
		must(t, restored.repo.Delete(ctx, object))
		followOneWay(t, method, restored, replica)
		if replica.has(t, "1/object") == nil {
			t.Error("a revived object outlasted its next deletion")
		}
	})
}

func TestSourceThatWillGetItsDeletionsBackRevivesNothing(t *testing.T) {
	restored, replica := restoredAfterDeletions(t, MethodPull)
	must(t, restored.repo.SetState(t.Context(), roleState, encode(role{Name: "middle", Source: originName})))
	followOneWay(t, MethodPull, restored, replica)
	if contents := replica.contents(t); contents["1/object"] != "" || contents["1/parts e"] != "" {
		t.Errorf("the mirror has %.500s", fmt.Sprint(contents))
	}
}
