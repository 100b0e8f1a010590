// Package bench puts load on a DOP or Handle server, and measures rates and
// latencies. It uses only what CNRI's servers offer too, checks what it reads,
// and removes what it made.
package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// Target is the server under load, and who calls it.
type Target struct {
	// Client sends every call to one repository, as Auth; nil if none was named.
	Client *client.Client
	Auth   dop.Authenticator

	Resolver *resolver.Resolver
	// Site takes the resolutions. If it is nil, Resolver finds it.
	Site        *handle.Site
	Credentials resolver.Credentials
}

// Options say how much load there is.
type Options struct {
	// Concurrency lists the numbers of operations at once to measure; empty leaves it to each workload.
	Concurrency []int
	// Sockets is how many connections, or UDP sockets, those operations share.
	Sockets          int
	Duration, Warmup time.Duration

	SmallBytes, LargeBytes int64
	Objects, Connections   int
	// Name is the handle to resolve; empty for one value of the repository's.
	Name string

	// Notes receives messages for people.
	Notes io.Writer
}

// Workload is one kind of load.
type Workload struct {
	Name, About string
	// Usual workloads are those run when none is named.
	Usual bool

	concurrency []int
	handlesOnly bool
	run         func(b *Bench, ctx context.Context, concurrency int) ([]Result, error)
}

// Workloads lists every workload.
var Workloads = []Workload{
	{"deposit", "create an object, store a small element, set an attribute", true, []int{1, 16}, false, (*Bench).deposit},
	{"read", "read one small element", true, []int{1, 16}, false, (*Bench).read},
	{"large", "store a large element, and read it", true, []int{1}, false, (*Bench).large},
	{"resolve", "resolve one handle over UDP", true, []int{32}, true, (*Bench).resolve},
	{"certified", "the same, with signed responses", true, []int{32}, true, (*Bench).certified},
	{"load", "add --objects objects as fast as possible", false, []int{64}, false, (*Bench).load},
	{"read-random", "read objects picked from the whole repository", false, []int{1, 16}, false, (*Bench).readRandom},
	{"resolve-random", "resolve the IDs of such objects over UDP", false, []int{1, 32}, false, (*Bench).resolveRandom},
	{"search", "find one loaded object by a word of its title", false, []int{1, 16}, false, (*Bench).search},
	{"poll", "read the last record of the transaction log", false, []int{1}, false, (*Bench).poll},
	{"list", "list every object, once", false, []int{1}, false, (*Bench).list},
	{"connections", "open --connections connections, hold them, and use each again", false, []int{16}, false, (*Bench).connections},
}

// Bench runs workloads, one at a time. It must be closed.
type Bench struct {
	target  Target
	options Options
	clients []*client.Client
	// token tells this run's titles from those of other runs.
	token  string
	small  []byte
	sample []string // IDs from the whole repository

	mu      sync.Mutex
	created []string
}

// New checks the options. It connects to nothing yet.
func New(target Target, options Options) (*Bench, error) {
	const mostAtOnce, largestSmall = 10_000, 16 << 20
	switch {
	case slices.ContainsFunc(append([]int{options.Sockets}, options.Concurrency...), func(n int) bool { return n < 1 || n > mostAtOnce }):
		return nil, fmt.Errorf("the concurrency and the number of sockets must be from 1 to %d", mostAtOnce)
	case options.Duration <= 0 || options.Warmup < 0:
		return nil, errors.New("the duration must be more than zero, and the warm-up not less")
	case options.Objects < 1 || options.Connections < 1:
		return nil, errors.New("the numbers of objects and connections must be at least 1")
	case options.SmallBytes > largestSmall:
		return nil, fmt.Errorf("a small element has at most %d bytes", largestSmall)
	}
	b := &Bench{target: target, options: options, token: handle.Fold(rand.Text()[:8])}
	var err error
	if b.small, err = io.ReadAll(&pattern{size: options.SmallBytes}); err != nil || target.Client == nil {
		return b, err
	}
	for range options.Sockets {
		b.clients = append(b.clients, target.Client.As(target.Auth))
	}
	return b, nil
}

// Close drops the connections.
func (b *Bench) Close() {
	for _, c := range b.clients {
		c.Close()
	}
}

// Run measures a workload at each concurrency. Failed operations are counted in
// the results; an error means that the workload could not be run.
func (b *Bench) Run(ctx context.Context, w Workload, report func(Result) error) error {
	if b.target.Client == nil && (!w.handlesOnly || b.options.Name == "") {
		return fmt.Errorf("%s: name the repository with --repository PREFIX/repository", w.Name)
	}
	levels := w.concurrency
	if len(b.options.Concurrency) > 0 && w.Name != "list" {
		levels = b.options.Concurrency
	}
	for _, concurrency := range levels {
		results, err := w.run(b, ctx, concurrency)
		if err = cmp.Or(context.Cause(ctx), err); err != nil {
			return fmt.Errorf("%s: %w", w.Name, err)
		}
		for _, result := range results {
			result.Workload, result.Concurrency = cmp.Or(result.Workload, w.Name), concurrency
			if err := report(result); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *Bench) client(worker int) *client.Client { return b.clients[worker%len(b.clients)] }

func (b *Bench) note(format string, args ...any) { fmt.Fprintf(b.options.Notes, format+"\n", args...) }
