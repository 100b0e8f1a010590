package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// startTwoServers starts two servers of one repository. The second gets the
// named parts of the first one's data folder.
func startTwoServers(t testing.TB, copied string) (first, second *testServer) {
	storage := []string{"--database", storagetest.StartPostgres(t).NewDatabase(t), "--elements", storagetest.StartS3(t).NewBucket(t)}
	first, second = startServer(t, storage...), newServer(t, storage...)
	must(t, os.CopyFS(filepath.Join(second.data, copied), os.DirFS(filepath.Join(first.data, copied))))
	second.start()
	return first, second
}

func TestTwoServersKeepOneLog(t *testing.T) {
	t.Parallel()
	first, second := startTwoServers(t, "admin")
	const writersEach, objectsEach = 4, 50
	var writers errgroup.Group
	for i := range 2 * writersEach {
		c := []*testServer{first, second}[i%2].connect().Client
		writers.Go(func() error {
			for range objectsEach {
				id, err := c.Create(t.Context(), client.CreateOptions{})
				if err == nil {
					err = c.SetAttributes(t.Context(), id, "", map[string]string{"k": "v"})
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	done := make(chan error, 1)
	go func() { done <- writers.Wait() }()

	readers := []*client.Client{first.connect().Client, second.connect().Client}
	poll := func(c *client.Client, after int64) (ids []int64) {
		for record, err := range c.Transactions(t.Context(), after) {
			must(t, err)
			ids = append(ids, record.ID)
		}
		return ids
	}
	seen := poll(readers[0], 0)
	for polls, last := 0, false; !last; polls++ {
		last = len(done) > 0
		seen = append(seen, poll(readers[polls%2], seen[len(seen)-1])...)
	}
	must(t, <-done)
	// The repository and the administrator were added too.
	if all, want := poll(readers[0], 0), 2+2*writersEach*objectsEach*2; len(all) != want || !slices.Equal(seen, all) {
		t.Fatalf("polling saw %d transactions; the log has %d, and should have %d", len(seen), len(all), want)
	}
}

func TestTwoServersActAsOne(t *testing.T) {
	t.Parallel()
	// Even a copy of the whole folder becomes a server of its own.
	first, second := startTwoServers(t, ".")
	ctx := t.Context()
	viaFirst, viaSecond := first.connect(), second.connect()
	listed := func(c *command.Connection) (servers, sites int) {
		_, values, err := c.Resolver.Lookup(ctx, resolver.Request{Name: first.info.RepositoryID(), Types: []string{handle.TypeObjectServerInfo}, Authoritative: true})
		must(t, err)
		info, err := dop.ParseServerInfo(values[0].Data)
		must(t, err)
		_, values, err = c.Resolver.Lookup(ctx, resolver.Request{Name: "0.NA/" + testPrefix, Types: []string{handle.TypeSite}, Authoritative: true})
		must(t, err)
		return len(info), len(values)
	}
	if servers, sites := listed(viaSecond); servers != 2 || sites != 2 {
		t.Fatalf("the handles list %d servers and %d sites", servers, sites)
	}

	data := noise(100_000)
	id := first.run("put", writeFile(t, "a", data))
	options := viaSecond.Options
	options.Auth = nil
	stranger, err := client.New(options)
	must(t, err)
	defer stranger.Close()
	for _, rule := range []struct {
		text string
		want error
	}{{"reject:* * *", dop.ErrDenied}, {"accept:1037/5 * *", nil}, {"reject:* * *", dop.ErrDenied}} {
		must(t, viaFirst.Client.Put(ctx, id, "internal.rights", bytes.NewReader([]byte(rule.text))))
		eventually(t, func() error {
			if _, err := fetchElement(ctx, stranger, id, "a"); !errors.Is(err, rule.want) {
				return fmt.Errorf("under %q the other server answers %s", rule.text, fmt.Sprint(err))
			}
			return nil
		})
	}

	options = viaSecond.Options
	options.Server, options.ServerKeys = nil, nil
	roaming, err := client.New(options)
	must(t, err)
	defer roaming.Close()
	for _, step := range []func(){func() {}, first.kill} {
		step()
		if got, err := fetchElement(ctx, roaming, id, "a"); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("read %d bytes, %v", len(got), err)
		}
	}

	second.stop()
	second.start("--retire-server", "1")
	if servers, sites := listed(second.connect()); servers != 1 || sites != 1 {
		t.Fatalf("after retiring one, the handles list %d servers and %d sites", servers, sites)
	}
}
