package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/dop/internal/doptest"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// watched is a client of a real repository, whose calls are counted.
type watched struct {
	*client.Client
	// before, if set, runs ahead of each call, and may refuse it.
	before atomic.Pointer[func(*dop.Call) error]

	mu    sync.Mutex
	calls map[string]int
}

func watch(t *testing.T) *watched {
	w, store, directory := &watched{calls: map[string]int{}}, storagetest.Repository(t, repo.Options{}), doptest.NewDirectory()
	service := operations.New(store, operations.Options{ID: doptest.Repository, Admins: []string{doptest.Alice}, Directory: directory})
	must(store.Create(t.Context(), repo.NewObject{ID: doptest.Repository}))
	w.Client = connect(t, client.Options{}, doptest.Start(t, dop.Options{Directory: directory}, func(ctx context.Context, call *dop.Call) error {
		w.mu.Lock()
		w.calls[call.Operation]++
		w.mu.Unlock()
		if before := w.before.Load(); before != nil {
			if err := (*before)(call); err != nil {
				return err
			}
		}
		return service.ServeDOP(ctx, call)
	}))
	return w
}

// takeCalls returns the counts, and starts them again.
func (w *watched) takeCalls() (calls map[string]int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	calls, w.calls = w.calls, map[string]int{}
	return calls
}

func text(element, content string) client.Part {
	return client.Part{Element: element, Content: client.Bytes([]byte(content))}
}

func TestCommit(t *testing.T) {
	c, ctx := watch(t), t.Context()
	dated := text("a, & b", string(noise(100_000)))
	dated.ModTime, dated.Attributes = time.Unix(1e9, 5).In(time.FixedZone("", 3600)), map[string]string{"k": "v"}
	made := must(c.Commit(ctx, client.Change{
		Create: true, Batch: "small", Attributes: map[string]string{"title": "T", "x,y": "1"},
		Parts: []client.Part{dated, text("empty", "")}, Rules: []client.Rule{{Caller: "*", Role: "read"}},
	}))
	equal(t, c.takeCalls(), map[string]int{"dorepo/change": 1})
	stranger := c.As(nil)
	defer stranger.Close()
	equal(t, read(stranger.Get(ctx, made.ID, dated.Element)), string(noise(100_000)))
	equal(t, must(c.Attributes(ctx, made.ID, dated.Element))["internal.mtime"], "2001-09-09T01:46:40.000000005Z")

	change := client.Change{
		ID: made.ID, Revision: made.Revision, Keep: true, Unset: []string{"x,y"}, Rules: []client.Rule{{Caller: "*", Revoke: true}},
		Parts: []client.Part{{Element: "empty", Remove: true}, {Element: dated.Element, Unset: []string{"k"}}},
	}
	_, err := c.Commit(ctx, change)
	equal(t, dop.CodeOf(err), dop.ErrBadRequest)
	equal(t, must(c.Describe(ctx, made.ID)).Revision, made.Revision)

	change.Keep, change.Parts = false, append(change.Parts, client.Part{Element: "piped", Content: client.Stream(strings.NewReader("stream"))})
	changed := must(c.Commit(ctx, change))
	after := must(c.Describe(ctx, made.ID))
	equal(t, []string{after.Revision, after.Attributes["title"], after.Attributes["x,y"], after.Elements[0].Attributes["k"]}, []string{changed.Revision, "T", "", ""})
	equal(t, read(c.Get(ctx, made.ID, "piped")), "stream")
	_, err = stranger.Get(ctx, made.ID, "piped")
	equal(t, dop.CodeOf(err), dop.ErrDenied)

	_, err = c.Commit(ctx, client.Change{ID: made.ID, Delete: true, Revision: made.Revision})
	equal(t, dop.CodeOf(err), dop.ErrBadRequest)
	must(c.Commit(ctx, client.Change{ID: made.ID, Delete: true, Revision: changed.Revision}))
	equal(t, must(c.Exists(ctx, made.ID)), false)
}

// counted counts how often content is opened.
type counted struct {
	client.Content
	opened *atomic.Int64
}

func (c counted) Open(offset int64) (io.ReadCloser, error) {
	c.opened.Add(1)
	return c.Content.Open(offset)
}

func TestCommitStagesManyFilesToACall(t *testing.T) {
	c, ctx := watch(t), t.Context()
	var opened, progress atomic.Int64
	change := client.Change{Create: true, Batch: "many", Progress: func(n int64) { progress.Add(n) }}
	for i := range 600 {
		twin := fmt.Sprintf("%01000d", i/2)
		change.Parts = append(change.Parts, client.Part{Element: fmt.Sprint(i), Content: counted{client.Bytes([]byte(twin)), &opened}})
	}
	result := must(c.Commit(ctx, change))
	equal(t, []int64{opened.Load(), progress.Load(), result.Sent}, []int64{600, 600_000, 600_000})
	equal(t, c.takeCalls(), map[string]int{"dorepo/staged": 1, "dorepo/stage": 3, "dorepo/change": 1})
	equal(t, read(c.Get(ctx, result.ID, "599")), fmt.Sprintf("%01000d", 299))

	equal(t, must(c.Commit(ctx, change)), client.Result{ID: result.ID, Revision: result.Revision, Repeated: true})
	check(t, c.Forget(ctx, change))
	equal(t, must(c.Commit(ctx, change)).Repeated, false)
}

func TestCommitStagesNothingForAChangeThatMustFail(t *testing.T) {
	c, ctx := watch(t), t.Context()
	id, parts := must(c.Create(ctx, client.CreateOptions{})), []client.Part{text("large", string(noise(1<<20)))}
	for code, change := range map[dop.Code]client.Change{dop.ErrExists: {Create: true}, dop.ErrBadRequest: {Revision: "old"}} {
		change.ID, change.Parts, change.Batch = id, parts, "doomed"
		_, err := c.Commit(ctx, change)
		equal(t, dop.CodeOf(err), code)
		equal(t, c.takeCalls()["dorepo/stage"], 0)
	}
}

// The first try of a killed sender may still be on its way when the second begins.
func TestCommitThatIsOvertakenByItsFirstTry(t *testing.T) {
	c, ctx := watch(t), t.Context()
	change := client.Change{Create: true, Batch: "twice", Parts: []client.Part{text("large", string(noise(1<<20)))}}
	first := make(chan client.Result, 1)
	c.before.Store(new(func(call *dop.Call) error {
		if call.Operation == "dorepo/change" {
			c.before.Store(nil)
			first <- must(c.Commit(ctx, change))
		}
		return nil
	}))
	second := must(c.Commit(ctx, change))
	equal(t, second.ID, (<-first).ID)
	equal(t, second.Repeated, true)
}

func TestCommitTakesNoFileThatChanges(t *testing.T) {
	c, ctx := watch(t), t.Context()
	id, path := must(c.Create(ctx, client.CreateOptions{})), filepath.Join(t.TempDir(), "file")
	for name, alter := range map[string]func(file *os.File, was time.Time) error{
		"grows":   func(file *os.File, _ time.Time) error { return file.Truncate(2 << 20) },
		"shrinks": func(file *os.File, _ time.Time) error { return file.Truncate(1000) },
		"is edited": func(file *os.File, was time.Time) error {
			_, err := file.WriteAt([]byte("edit"), 0)
			if runtime.GOOS == "linux" { // where even putting its time back does not hide that
				time.Sleep(20 * time.Millisecond) // the kernel's clock is coarse
				err = errors.Join(err, os.Chtimes(path, was, was))
			}
			return err
		},
	} {
		for _, batch := range []string{"", name} {
			check(t, os.WriteFile(path, noise(1<<20), 0o600))
			info, file := must(os.Stat(path)), must(os.OpenFile(path, os.O_WRONLY, 0))
			var once sync.Once
			_, err := c.Commit(ctx, client.Change{
				ID: id, Batch: batch, Parts: []client.Part{text("other", "1"), {Element: "file", Content: client.File(path, info)}},
				Progress: func(n int64) {
					if n > 1 {
						once.Do(func() { equal(t, errors.Join(alter(file, info.ModTime()), file.Close()), nil) })
					}
				},
			})
			if err == nil || !strings.Contains(err.Error(), "changed while") {
				t.Errorf("a file that %s gave %v", name, err)
			}
		}
	}
	equal(t, all(c.Elements(ctx, id)), nil)
}

func TestCommitLeavesAStreamUnreadForAnOlderServer(t *testing.T) {
	c, input := watch(t), strings.NewReader("unread")
	for _, answer := range []error{dop.ErrNoSuchOperation, dop.Errorf(dop.ErrDenied, "operation not allowed")} {
		c.before.Store(new(func(*dop.Call) error { return answer }))
		_, err := c.Commit(t.Context(), client.Change{Create: true, Batch: "b", Parts: []client.Part{{Element: "e", Content: client.Stream(input)}}})
		failure, _ := errors.AsType[*dop.Error](err)
		equal(t, failure != nil && failure.Code == dop.ErrNoSuchOperation && failure.Unstarted && input.Len() == len("unread"), true)
	}
}
