package mirror

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// unsureStore reports a failure of the first commit that adds to a backlog, though it has applied it.
type unsureStore struct {
	repo.Store
	failed *atomic.Bool
}

func (s unsureStore) Write(ctx context.Context, build func(repo.Reader, repo.Head) (*repo.Batch, error)) error {
	var lost error
	err := s.Store.Write(ctx, func(rows repo.Reader, head repo.Head) (*repo.Batch, error) {
		batch, err := build(rows, head)
		if batch == nil {
			return nil, err
		}
		for key := range batch.State {
			if strings.HasPrefix(key, backlogState) && s.failed.CompareAndSwap(false, true) {
				lost = errors.New("the answer to the commit was lost")
			}
		}
		return batch, err
	})
	return errors.Join(err, lost)
}

func TestBacklogSurvivesACommitThatFailedYetApplied(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		var failed atomic.Bool
		unsureRig := func() *rig {
			store, blobs := storagetest.Embedded(t)
			return serveRig(t, storagetest.Open(t, unsureStore{store, &failed}, blobs, repo.Options{}))
		}
		from, to := unsureRig(), unsureRig()
		from.put(t, "1/a", "large", strings.Repeat("x", smallBytes+1))
		status, _ := startFlow(t, method, from, to)
		awaitFlow(t, status, func(f Flow) bool { return f.Errors > 0 && isCurrent(f) })
		must(t, difference(from.contents(t), to.contents(t)))
	})
}

// fill lengthens a rig's log by some records, in one commit.
func (r *rig) fill(t testing.TB, records int) {
	var changes repo.Changes
	for i := range records {
		changes.Transactions = append(changes.Transactions, repo.Incoming{
			Transaction: repo.Transaction{Kind: repo.AddObject, ObjectID: "1/filler-" + strconv.Itoa(i), Stamp: 1},
		})
	}
	must(t, r.repo.Merge(t.Context(), changes))
}

// withholdRules keeps every object's rules from being transferred until the result is called.
func withholdRules(from, to *rig) (release func()) {
	var released atomic.Bool
	obstruct(from, to, rights.ObjectElement, func(context.Context) error {
		if released.Load() {
			return nil
		}
		return dop.Errorf(dop.ErrStorage, "not yet")
	})
	return func() { released.Store(true) }
}

func TestBytesDoNotOvertakeTheirRules(t *testing.T) {
	for name, size := range map[string]int{"small": 1, "large": smallBytes} {
		t.Run(name, func(t *testing.T) {
			bothMethods(t, func(t *testing.T, method string) {
				from, to := newRig(t, repo.Options{}), newRig(t, repo.Options{})
				release := withholdRules(from, to)
				from.put(t, "1/a", "e", strings.Repeat("open", size))
				from.fill(t, batchRecords)
				from.put(t, "1/a", rights.ObjectElement, "# closed")
				from.put(t, "1/a", "e", strings.Repeat("secret", size))

				status, _ := startFlow(t, method, from, to)
				awaitFlow(t, status, func(f Flow) bool { return f.Failing && f.Cursor > 0 && f.Waiting == 0 })
				if to.has(t, "1/a e") == nil {
					t.Fatal("bytes that were written after the rules arrived before them")
				}
				release()
				awaitFlow(t, status, isCurrent)
				must(t, difference(from.contents(t), to.contents(t)))
			})
		})
	}
}

func TestBatchThatEndsInsideADepositLeavesNoneOfItOpen(t *testing.T) {
	from, to, ctx := newRig(t, repo.Options{}), newRig(t, repo.Options{}), t.Context()
	withholdRules(from, to)
	// With the repository's own, the first batch ends on the deposit's second record.
	from.fill(t, batchRecords-3)
	upload := from.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(ctx, "e", strings.NewReader("# text"))
	must(t, err)
	_, err = from.repo.Create(ctx, repo.NewObject{
		ID: "1/a", Attributes: map[string]string{"title": "secret"},
		Elements: []repo.NewElement{{Name: "e", Content: content}, {Name: rights.ObjectElement, Content: content}},
	})
	must(t, err)
	status, _ := startFlow(t, MethodPull, from, to)
	awaitFlow(t, status, func(f Flow) bool { return f.Failing })
	if got := to.contents(t); strings.Contains(got["1/a"], "secret") || got["1/a e"] != "" {
		t.Fatalf("without its rules, the mirror has %q and %q", got["1/a"], got["1/a e"])
	}
}
