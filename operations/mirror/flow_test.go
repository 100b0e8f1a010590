package mirror

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

func bothMethods(t *testing.T, test func(t *testing.T, method string)) {
	for _, method := range []string{MethodPull, MethodPush} {
		t.Run(method, func(t *testing.T) { test(t, method) })
	}
}

// obstruct has both rigs call refuse before they transfer the element of a name.
func obstruct(from, to *rig, element string, refuse func(context.Context) error) {
	from.intercept = func(ctx context.Context, call *dop.Call) error {
		if call.Params.Get("elementid") == element {
			return refuse(ctx)
		}
		return nil
	}
	to.intercept = from.intercept
}

func awaitFlow(t *testing.T, status func() Flow, wanted func(Flow) bool) {
	t.Helper()
	eventually(t, func() error {
		if flow := status(); !wanted(flow) {
			return fmt.Errorf("the flow is %+v", flow)
		}
		return nil
	})
}

func isCurrent(f Flow) bool { return f.Lag == 0 && f.Waiting == 0 && !f.Failing }

func TestLargeElementHoldsNothingUpAndSurvivesRestart(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		from, to, release := newRig(t, repo.Options{}), newRig(t, repo.Options{}), make(chan struct{})
		obstruct(from, to, "large", func(ctx context.Context) error {
			select {
			case <-release:
			case <-ctx.Done():
			}
			return ctx.Err()
		})
		from.put(t, "1/a", "large", strings.Repeat("x", smallBytes+1))
		status, stop := startFlow(t, method, from, to)
		awaitFlow(t, status, func(f Flow) bool { return f.Waiting == 1 && f.Lag > 0 && !f.Failing })
		from.put(t, "1/b", "small", "y")
		eventually(t, func() error { return to.has(t, "1/b small") })

		stop()
		close(release)
		status, _ = startFlow(t, method, from, to)
		awaitFlow(t, status, isCurrent)
		must(t, difference(from.contents(t), to.contents(t)))
	})
}

func TestFailedRecordIsReportedAndRetried(t *testing.T) {
	for element, blocks := range map[string]bool{"content": false, "internal.rights": true} {
		t.Run(element, func(t *testing.T) {
			bothMethods(t, func(t *testing.T, method string) {
				from, to := newRig(t, repo.Options{}), newRig(t, repo.Options{})
				var mended atomic.Bool
				obstruct(from, to, element, func(context.Context) error {
					if mended.Load() {
						return nil
					}
					return dop.Errorf(dop.ErrStorage, "the disk is away")
				})
				from.put(t, "1/a", element, "# none")
				from.put(t, "1/a", "later", "y")
				status, _ := startFlow(t, method, from, to)
				awaitFlow(t, status, func(f Flow) bool {
					return f.Failing && f.Errors > 1 && strings.Contains(f.Error, "the disk is away") && strings.Contains(f.Error, element)
				})
				if arrived := to.has(t, "1/a later") == nil; arrived == blocks {
					t.Fatalf("what follows the failed record has arrived: %v", arrived)
				}
				mended.Store(true)
				awaitFlow(t, status, isCurrent)
				must(t, difference(from.contents(t), to.contents(t)))
			})
		})
	}
}

func TestRecordBeyondTheMirrorsLimitsWaitsAlone(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		from, to := newRig(t, repo.Options{}), newRig(t, repo.Options{MaxNameBytes: 8})
		from.put(t, "1/a", "a long name", "x")
		from.put(t, "1/a", "short", "y")
		status, _ := startFlow(t, method, from, to)
		awaitFlow(t, status, func(f Flow) bool { return f.Failing && f.Waiting == 1 && strings.Contains(f.Error, "the limit is 8") })
		must(t, to.has(t, "1/a short"))
	})
}

func TestBytesThatDoNotMatchAreNotApplied(t *testing.T) {
	from, to := newRig(t, repo.Options{}), newRig(t, repo.Options{})
	from.intercept = func(_ context.Context, call *dop.Call) error {
		if call.Operation != dop.OpGetElement {
			return nil
		}
		err := call.Succeed(dop.NewPairs("size", "3", "sha256", tokenHash("one"), "atstamp", "9")...)
		_, writeErr := call.Write([]byte("two"))
		return errors.Join(err, writeErr, errAnswered)
	}
	from.put(t, "1/a", "e", "one")
	status, _ := startFlow(t, MethodPull, from, to)
	awaitFlow(t, status, func(f Flow) bool { return f.Failing && strings.Contains(f.Error, "intact") })
	if to.has(t, "1/a e") == nil {
		t.Fatal("the altered bytes were stored")
	}
}

func TestFlowStartsAgainForAnotherLog(t *testing.T) {
	bothMethods(t, func(t *testing.T, method string) {
		from, to, replacement := newRig(t, repo.Options{}), newRig(t, repo.Options{}), newRig(t, repo.Options{})
		replacement.put(t, "1/early", "e", "before the cursor")
		from.put(t, "1/a", "e", "x")
		status, stop := startFlow(t, method, from, to)
		awaitFlow(t, status, isCurrent)
		stop()
		replacement.put(t, "1/late", "e", "past the cursor")
		if method == MethodPull {
			startFlow(t, method, replacement, to)
			eventually(t, func() error { return to.has(t, "1/early e") })
		} else {
			startFlow(t, method, from, replacement)
			eventually(t, func() error { return replacement.has(t, "1/a e") })
		}
	})
}
