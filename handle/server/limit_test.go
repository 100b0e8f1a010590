package server

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	flooder   = sourceOf(netip.MustParseAddr("2001:db8::1"))
	bystander = sourceOf(netip.MustParseAddr("192.0.2.1"))
)

func TestFloodPushesOutItsOwnEntries(t *testing.T) {
	table := newTable[int, bool](64)
	table.put(0, true, bystander, 1, time.Hour)
	for key := 1; key <= 1000; key++ {
		table.put(key, true, flooder, 1+key%3, time.Hour)
	}
	_, spared := table.get(0)
	_, newest := table.get(1000)
	if !spared || !newest || table.all.weight > 64 || len(table.entries) != table.all.Len() {
		t.Errorf("spared %v, newest %v, weight %d", spared, newest, table.all.weight)
	}
}

func TestSourceTakesOneTurnAtATime(t *testing.T) {
	turns := turns{seed: maphash.MakeSeed()}
	var running atomic.Int32
	var requests sync.WaitGroup
	for range 20 {
		requests.Go(func() {
			turns.take(flooder, func() {
				if running.Add(1) > 1 {
					t.Error("two requests of one source run at once")
				}
				time.Sleep(time.Millisecond)
				running.Add(-1)
			})
		})
	}
	requests.Wait()
}

func TestOneSourceCannotStarveAnother(t *testing.T) {
	if sourceOf(netip.MustParseAddr("2001:db8::ffff")) != flooder || sourceOf(netip.MustParseAddr("::ffff:192.0.2.1")) != bystander {
		t.Error("one host counts as two sources")
	}
	g := newGate("requests", 3, 2, false)
	if g.enter(flooder, 2) != nil || g.enter(flooder, 1) == nil || g.enter(bystander, 1) != nil || g.enter(bystander, 1) == nil {
		t.Error("the gate does not keep its limits")
	}
	if g.leave(flooder, 2); len(g.bySource) != 1 {
		t.Error("a source that left is remembered")
	}
	rate := newRateLimit(1, false)
	rate.allow(flooder, 1000)
	others := 0 // of which one might share the flooder's bucket
	for address := bystander; address.As4()[3] <= 10; address = address.Next() {
		if rate.allow(address, 1) {
			others++
		}
	}
	if rate.allow(flooder, 1) || others < 8 {
		t.Errorf("%d of 10 others were served", others)
	}
}
