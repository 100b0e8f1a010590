package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

var putKills = flag.Int("put-kills", 6, "how many deposits and updates TestCrashLeavesObjectsWhole interrupts on each set-up")

// The moments at which a put is interrupted.
const (
	whileSending = iota
	afterAsking  // a random while after the change was asked for
	whileCommitting
	beforeTheAnswer
)

// putRound is a deposit or an update, and its interruption.
type putRound struct {
	smallFiles           int
	huge, update, minted bool
	killServer           bool
	moment               int
}

// The server commits more than 1,000 files in steps. Rounds after these are random.
var firstPutRounds = []putRound{
	{smallFiles: 1100, minted: true, killServer: true, moment: whileCommitting},
	{smallFiles: 1100, update: true, killServer: true, moment: whileCommitting},
	{smallFiles: 20, huge: true, killServer: true, moment: whileSending},
	{smallFiles: 20, huge: true, update: true, moment: afterAsking},
	{smallFiles: 200, minted: true, moment: beforeTheAnswer},
	{smallFiles: 200, update: true, moment: whileSending},
}

func TestCrashLeavesObjectsWhole(t *testing.T) {
	t.Parallel()
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		s, r := startBehindRelay(t, append(newStorage(), "--log-level", "warn", "--sweep-grace", "3s")...)
		c := &putCrasher{t: t, server: s, relay: r, random: rand.New(rand.NewPCG(1, 2))}
		c.objects = c.describeAll()
		for i := range *putKills {
			either := func() bool { return c.random.IntN(2) == 0 }
			round := putRound{[]int{5, 200, 1100, 2500}[c.random.IntN(4)], c.random.IntN(4) == 0, either(), either(), either(), c.random.IntN(4)}
			if i < len(firstPutRounds) {
				round = firstPutRounds[i]
			}
			c.run(i, round)
		}
		s.run("verify")
	})
}

type putCrasher struct {
	t      *testing.T
	server *testServer
	relay  *relay
	random *rand.Rand
	// objects is what the repository must hold, and last the one to update.
	objects map[string]contents
	last    string
}

func (c *putCrasher) run(number int, round putRound) {
	t, note := c.t, fmt.Sprint("round ", number)
	files := numberedFiles(round.smallFiles, 1000, number)
	if round.huge {
		files["huge"] = string(noise(pieceSize + 1<<20 + number))
	}
	args, id, want := []string{"put", writeTree(t, files), "--attr", "note=" + note}, "", contents{}
	if round.update {
		id, want = c.last, maps.Clone(c.objects[c.last])
		args = append(args, "--to", id, "--replace", "--if-revision", revisionOf(c.server, id))
	} else if !round.minted {
		id = fmt.Sprint(testPrefix, "/round-", number)
		args = append(args, "--id", id)
	}
	var size int64
	want["@"] = note
	for name, content := range files {
		want[name], size = fmt.Sprintf("%x", sha256.Sum256([]byte(content))), size+int64(len(content))
	}

	c.interrupt(round, size, args)
	made := false
	found := c.describeAll()
	for other, got := range found {
		if (other == id || id == "" && c.objects[other] == nil) && sameContents(got, want) && !made {
			made, id = true, other
		} else if !sameContents(got, c.objects[other]) {
			t.Fatalf("%s, %+v: %s has %d elements and the note %q, and is neither old nor new", note, round, other, len(got)-1, got["@"])
		}
	}
	if !made && round.moment >= whileCommitting {
		t.Fatalf("%s, %+v: a change that had been committed is gone", note, round)
	}

	c.relay.use(nil)
	if c.last = c.relay.run(args...); id != "" {
		wantOutput(t, c.last, id)
	}
	if c.objects[c.last] = want; !maps.EqualFunc(c.describeAll(), c.objects, sameContents) {
		t.Fatalf("%s, %+v: the repeated command did not leave what it should", note, round)
	}
	t.Logf("%s, %+v: made before the repeat: %t; the repeat sent %d bytes for %d", note, round, made, c.relay.sent.Load(), size)
}

// interrupt runs a put, and kills it or the server before it has heard that it is done.
func (c *putCrasher) interrupt(round putRound, size int64, args []string) {
	t := c.t
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	due, killed := make(chan struct{}), make(chan struct{})
	reach := sync.OnceFunc(func() { close(due) })
	enough, delay := c.random.Int64N(size), time.Duration(c.random.IntN(200))*time.Millisecond
	c.relay.use(func(toServer bool, data []byte) bool {
		if round.moment == afterAsking && bytes.Contains(data, []byte("staged:sha256=")) && toServer {
			time.AfterFunc(delay, reach)
		}
		if isAnswerToChange(toServer, data) || round.moment == whileSending && c.relay.sent.Load() > enough {
			reach()
			<-killed
			return false
		}
		return true
	})
	if round.moment == whileCommitting {
		watcher := c.server.connect().Client
		defer watcher.Close()
		awaitNextRecord(ctx, t, watcher, reach)
	}
	put := program(ctx, c.relay.clientArgs(args)...)
	var stderr strings.Builder
	put.Stderr = &stderr
	must(t, put.Start())
	ended := make(chan error, 1)
	go func() { ended <- put.Wait() }()
	select {
	case <-due:
	case err := <-ended:
		t.Fatalf("put ended by itself: %v\n%s", err, &stderr)
	}
	if round.killServer {
		c.server.kill()
	} else {
		must(t, put.Process.Kill())
	}
	close(killed)
	if err := <-ended; err == nil || ctx.Err() != nil {
		t.Fatalf("put ended with %v, %v", err, ctx.Err())
	}
	if round.killServer {
		c.server.start()
	}
}

// awaitNextRecord calls then as soon as the log has grown, which it does with a change's first step.
func awaitNextRecord(ctx context.Context, t *testing.T, c *client.Client, then func()) {
	log, err := c.Invoke(ctx, dop.Request{Operation: dop.OpGetTransactions, Params: dop.NewPairs("txn_id", fmt.Sprint(int64(1)<<60))})
	must(t, err)
	log.Close()
	params := dop.NewPairs("txn_id", log.Status.Get("head"), "wait", "50000")
	go func() {
		for {
			next, err := c.Invoke(ctx, dop.Request{Operation: dop.OpGetTransactions, Params: params})
			if err != nil {
				return
			}
			if next.Close(); next.Status.Get("head") != params.Get("txn_id") {
				then()
				return
			}
		}
	}()
}

// describeAll takes the checksums on trust; verify holds the bytes to them.
func (c *putCrasher) describeAll() map[string]contents {
	reader := c.server.connect().Client
	defer reader.Close()
	all := map[string]contents{}
	for id, err := range reader.Objects(c.t.Context()) {
		must(c.t, err)
		description, err := reader.Describe(c.t.Context(), id)
		must(c.t, err)
		all[id] = contents{"@": description.Attributes["note"]}
		for _, element := range description.Elements {
			all[id][element.Name] = element.Attributes["internal.sha256"]
		}
	}
	return all
}
