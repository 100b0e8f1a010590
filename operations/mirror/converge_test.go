package mirror

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// network is three writable servers, whose exchanges a test chooses.
type network struct {
	rigs    [3]*rig
	clients [3]*client.Client
	clocks  [3]atomic.Int64
	// side is that of a partition; only servers on one side can talk.
	side [3]bool
}

func newNetwork(t testing.TB) *network {
	n := new(network)
	for i := range n.rigs {
		n.clocks[i].Store(1_700_000_000_000)
		n.rigs[i] = newRig(t, repo.Options{Now: func() time.Time { return time.UnixMilli(n.clocks[i].Load()) }})
		n.clients[i] = n.rigs[i].client(t)
	}
	return n
}

// write makes a random change at one server. There are few names, so that changes collide.
func (n *network) write(ctx context.Context, t *rapid.T) error {
	at := rapid.IntRange(0, 2).Draw(t, "server")
	n.clocks[at].Add(rapid.SampledFrom([]int64{0, 0, 1, 3, -2, 500, -500}).Draw(t, "skew"))
	pick := func(what string, of ...string) string { return rapid.SampledFrom(of).Draw(t, what) }
	r, id, text := n.rigs[at].repo, storagetest.Prefix+pick("object", "/a", "/A", "/b"), pick("text", "", "x", "y", "z")
	object, err := r.Object(ctx, id)
	if isGone(err) {
		_, err = r.Create(ctx, repo.NewObject{ID: id, Creator: text})
		return err
	} else if err != nil {
		return err
	}
	switch change := pick("change", "put", "put", "append", "remove", "set", "set", "unset", "delete", "handle", "unhandle"); change {
	case "put", "append":
		_, err = r.PutElement(ctx, object, pick("element", "e", "f"), strings.NewReader(text), repo.PutOptions{Append: change == "append"})
	case "remove":
		err = r.DeleteElement(ctx, object, pick("element", "e", "f"), nil)
	case "set":
		err = r.SetAttributes(ctx, object, pick("element", "", "e"), map[string]string{pick("key", "k", "l"): text})
	case "unset":
		err = r.DeleteAttributes(ctx, object, pick("element", "", "e"), []string{pick("key", "k", "l")})
	case "delete":
		err = r.Delete(ctx, object)
	default:
		var seq int64
		if old, err := r.Handles().Get(ctx, id); err == nil {
			seq = old.Seq
		}
		if change == "unhandle" && seq != 0 {
			return r.Handles().Delete(ctx, id, seq)
		}
		err = r.Handles().Put(ctx, id, []handle.Value{handle.NewValue(1, "URL", []byte(text))}, seq)
	}
	return err
}

func (n *network) logs(ctx context.Context, at int, after repo.Head) (log []repo.Transaction, handles []handleRecord, err error) {
	for record, err := range n.rigs[at].repo.Transactions(ctx, after.Log) {
		if err != nil {
			return nil, nil, err
		}
		log = append(log, *record)
	}
	records, err := n.rigs[at].repo.Handles().Changes(ctx, after.HandleLog, 100)
	for _, record := range records {
		handles = append(handles, portable(record))
	}
	return log, handles, err
}

func (n *network) deliver(ctx context.Context, from, to int, pushed bool, log []repo.Transaction, handles []handleRecord) error {
	var way route = pull{n.rigs[to].remote(n.clients[from]), n.rigs[to].repo}
	if pushed {
		way = &push{client: n.clients[to], repo: n.rigs[from].repo}
	}
	err := way.deliver(ctx, log, allowance{maxBytes: anySize, asLogged: !pushed}, func(left []error) (map[string][]byte, error) { return nil, errors.Join(left...) })
	_, handlesErr := ask[none](ctx, n.clients[to], opPushHandles, handles)
	return errors.Join(err, handlesErr)
}

// some returns items in any order, with gaps and repeats.
func some[T any](t *rapid.T, items []T) (chosen []T) {
	if len(items) > 0 {
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, len(items)-1), 0, 12).Draw(t, "records") {
			chosen = append(chosen, items[len(items)-1-i])
		}
	}
	return chosen
}

func (n *network) gossip(ctx context.Context, t *rapid.T) error {
	order := rapid.Permutation([]int{0, 1, 2}).Draw(t, "pair")
	from, to := order[0], order[1]
	if n.side[from] != n.side[to] {
		return nil
	}
	log, handles, err := n.logs(ctx, from, repo.Head{})
	if rapid.Bool().Draw(t, "garbled") {
		log, handles = some(t, log), some(t, handles)
	}
	return errors.Join(err, n.deliver(ctx, from, to, rapid.Bool().Draw(t, "pushed"), log, handles))
}

// heal has the servers follow each other's logs along some links until nothing is left to carry.
func (n *network) heal(ctx context.Context, links [][2]int, pushed bool) error {
	cursors := make([]repo.Head, len(links))
	for range 10 {
		quiet := true
		for i, link := range links {
			head, err := n.rigs[link[0]].repo.Head(ctx)
			log, handles, logErr := n.logs(ctx, link[0], cursors[i])
			if err := errors.Join(err, logErr, n.deliver(ctx, link[0], link[1], pushed, log, handles)); err != nil {
				return err
			}
			cursors[i], quiet = head, quiet && len(log)+len(handles) == 0
		}
		if quiet {
			return nil
		}
	}
	return errors.New("transactions are still circulating")
}

func (n *network) everything(t testing.TB, at int) map[string]string {
	all := n.rigs[at].contents(t)
	_, handles, err := n.logs(t.Context(), at, repo.Head{})
	must(t, err)
	for _, record := range handles {
		all["handle "+handle.Fold(record.Name)] = fmt.Sprint(record)
	}
	return all
}

// trial is a test that ends with one case of a property.
type trial struct {
	testing.TB
	property *rapid.T
}

func (t trial) Cleanup(f func())         { t.property.Cleanup(f) }
func (t trial) Context() context.Context { return t.property.Context() }
func (t trial) Fatal(args ...any)        { t.property.Fatal(args...) }

func TestThreeWritableServersEndIdentical(t *testing.T) {
	ring, chain := [][2]int{{0, 1}, {1, 2}, {2, 0}}, [][2]int{{0, 1}, {1, 0}, {1, 2}, {2, 1}}
	property := func(property *rapid.T) {
		t := trial{t, property}
		n, ctx := newNetwork(t), t.Context()
		for range rapid.IntRange(10, 60).Draw(property, "steps") {
			switch step := rapid.IntRange(0, 9).Draw(property, "step"); {
			case step < 6:
				must(t, n.write(ctx, property))
			case step < 9:
				must(t, n.gossip(ctx, property))
			default:
				i := rapid.IntRange(0, 2).Draw(property, "cut")
				n.side[i] = !n.side[i]
			}
		}
		links := rapid.SampledFrom([][][2]int{ring, chain, slices.Concat(ring, chain)}).Draw(property, "links")
		must(t, n.heal(ctx, links, rapid.Bool().Draw(property, "pushed")))
		first := n.everything(t, 0)
		must(t, errors.Join(difference(first, n.everything(t, 1)), difference(first, n.everything(t, 2))))
	}
	seeded(t, 20)
	rapid.Check(t, property)
}

// seeded makes a property quick and repeatable, unless -rapid.checks or -rapid.seed ask for more.
func seeded(t *testing.T, checks int) {
	for name, value := range map[string]string{"rapid.checks": fmt.Sprint(checks), "rapid.seed": "6"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			must(t, f.Value.Set(value))
		}
	}
}
