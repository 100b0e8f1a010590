package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

var kills = flag.Int("kills", 6, "how often TestCrashLosesNothing kills the server on each set-up")

// contents is an object as the crash test sees it: element names with the
// SHA-256 of their bytes, and its one attribute under "@". Nil is no object.
type contents map[string]string

// history is what a writer knows of an object: the state that was acknowledged,
// and the one that a write in flight would make.
type history struct {
	id               string
	acked, attempted contents
}

func TestCrashLosesNothing(t *testing.T) {
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		s := startServer(t, append(newStorage(), "--log-level", "warn", "--sweep-grace", "3s")...)
		timing := rand.New(rand.NewPCG(1, 1))
		settled := map[string]contents{}
		var acknowledged atomic.Int64
		for round := range *kills {
			c := s.connect().Client
			_, err := c.Exists(t.Context(), s.info.RepositoryID())
			must(t, err)
			writers := make([]*crashWriter, 8)
			var writing sync.WaitGroup
			ctx, stop := context.WithCancel(t.Context())
			for i := range writers {
				writers[i] = &crashWriter{client: c, acknowledged: &acknowledged, random: rand.New(rand.NewPCG(uint64(round), uint64(i)))}
				writing.Go(func() { writers[i].run(ctx) })
			}
			// Counted, so that a slow machine too kills the server in the thick of it.
			enough := acknowledged.Load() + timing.Int64N(80)
			eventually(t, func() error {
				if missing := enough - acknowledged.Load(); missing > 0 {
					return fmt.Errorf("%d more writes are awaited", missing)
				}
				return nil
			})
			time.Sleep(time.Duration(timing.IntN(20_000)) * time.Microsecond)
			s.kill()
			stop()
			writing.Wait()
			c.Close()
			s.start()

			c = s.connect().Client
			for _, w := range writers {
				if !errors.Is(w.err, dop.ErrNetwork) && !errors.Is(w.err, context.Canceled) {
					t.Fatalf("kill %d: a writer was stopped by something else: %v", round, w.err)
				}
				for _, h := range w.objects {
					got := readContents(t, c, h.id)
					if !sameContents(got, h.acked) && !sameContents(got, h.attempted) {
						t.Fatalf("kill %d: %s is\n%v\nbut this was acknowledged:\n%v\nand this in flight:\n%v", round, h.id, got, h.acked, h.attempted)
					}
					settled[h.id] = got
				}
			}
			c.Close()
		}
		checkWholeRepository(t, s, settled)
		t.Logf("%d kills, %d acknowledged writes to %d objects", *kills, acknowledged.Load(), len(settled))
	})
}

func sameContents(a, b contents) bool { return (a == nil) == (b == nil) && maps.Equal(a, b) }

// checkWholeRepository holds the objects, their handles and the log to each other.
func checkWholeRepository(t *testing.T, s *testServer, settled map[string]contents) {
	c := s.connect()
	logged := replayLog(t, c.Client)
	for id, want := range settled {
		if !sameContents(logged[id], want) {
			t.Fatalf("the log makes %s\n%v\nbut it was\n%v", id, logged[id], want)
		}
	}
	// The listing also has the objects whose creation was never acknowledged.
	for id, err := range c.Client.Objects(t.Context()) {
		must(t, err)
		if got := readContents(t, c.Client, id); !sameContents(got, logged[id]) {
			t.Fatalf("%s is\n%v\nbut the log makes it\n%v", id, got, logged[id])
		}
		delete(logged, id)
		_, _, err := c.Resolver.Lookup(t.Context(), resolver.Request{Name: id, Types: []string{handle.TypeObjectServer}})
		must(t, err)
	}
	if len(logged) > 0 {
		t.Fatalf("these are in the log only: %v", logged)
	}
	s.run("verify")
}

func replayLog(t *testing.T, c *client.Client) map[string]contents {
	objects := map[string]contents{}
	for record, err := range c.Transactions(t.Context(), 0) {
		must(t, err)
		switch object := objects[record.Object]; record.Type {
		case "add":
			objects[record.Object] = contents{}
		case "del":
			delete(objects, record.Object)
		case "update_element":
			object[record.Element] = record.Pairs.Get("sha256")
		case "del_element":
			delete(object, record.Element)
		case "update_attribute":
			object["@"] = record.Attributes["note"]
		}
	}
	return objects
}

func readContents(t *testing.T, c *client.Client, id string) contents {
	description, err := c.Describe(t.Context(), id)
	if errors.Is(err, dop.ErrNoSuchObject) {
		return nil
	}
	must(t, err)
	got := contents{}
	if note, ok := description.Attributes["note"]; ok {
		got["@"] = note
	}
	for _, element := range description.Elements {
		data, err := fetchElement(t.Context(), c, id, element.Name)
		must(t, err)
		got[element.Name] = fmt.Sprintf("%x", sha256.Sum256(data))
	}
	return got
}

// crashWriter makes objects and changes them, one write at a time, until a write fails.
type crashWriter struct {
	client       *client.Client
	random       *rand.Rand
	objects      []*history
	acknowledged *atomic.Int64
	err          error
}

func (w *crashWriter) run(ctx context.Context) {
	for w.err == nil {
		h := &history{acked: contents{}, attempted: contents{}}
		if h.id, w.err = w.client.Create(ctx, client.CreateOptions{}); w.err != nil {
			return
		}
		w.objects = append(w.objects, h)
		w.acknowledged.Add(1)
		stored := map[string][]byte{}
		for step := 0; step < 8 && h.acked != nil && w.err == nil; step++ {
			if w.err = w.change(ctx, h, stored); w.err == nil {
				h.acked = maps.Clone(h.attempted)
				w.acknowledged.Add(1)
			}
		}
	}
}

func (w *crashWriter) change(ctx context.Context, h *history, stored map[string][]byte) error {
	name := fmt.Sprint("e", w.random.IntN(2))
	// Half of these fit in the database, and half need a file.
	data := noise(w.random.IntN([]int{4000, 400_000}[w.random.IntN(2)]))
	write, choice := w.client.Put, w.random.IntN(20)
	switch {
	case choice == 0:
		h.attempted = nil
		return w.client.Delete(ctx, h.id)
	case choice < 3:
		delete(stored, name)
		delete(h.attempted, name)
		return w.client.DeleteElement(ctx, h.id, name)
	case choice < 8:
		h.attempted["@"] = fmt.Sprint(w.random.Int())
		return w.client.SetAttributes(ctx, h.id, "", map[string]string{"note": h.attempted["@"]})
	case choice < 12:
		write, stored[name] = w.client.Append, append(stored[name], data...)
	default:
		stored[name] = data
	}
	h.attempted[name] = fmt.Sprintf("%x", sha256.Sum256(stored[name]))
	return write(ctx, h.id, name, bytes.NewReader(data))
}
