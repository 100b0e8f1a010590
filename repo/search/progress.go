package search

import (
	"context"
	"slices"
	"sync"
	"time"
)

// maxMarks bounds the times that are kept of changes not yet indexed.
const maxMarks = 4096

// progress is what the indexer and the searches tell each other.
type progress struct {
	wake chan struct{}

	mu       sync.Mutex
	position Position // zero until the index is known to be this repository's
	moved    chan struct{}
	waiting  int
	unfit    error // why the index is to be rebuilt
	failures int
	failure  error  // the latest
	marks    []mark // oldest first
}

// mark is when the log was seen to have reached an ID.
type mark struct {
	log  int64
	seen time.Time
}

func newProgress() *progress {
	return &progress{wake: make(chan struct{}, 1), moved: make(chan struct{})}
}

// await hurries the indexer until it has reached the ID, or for so long, and returns where it is.
// If the indexer fails meanwhile, await returns at once, with that failure.
func (p *progress) await(ctx context.Context, id int64, wait time.Duration) (Position, error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	p.mu.Lock()
	defer p.mu.Unlock()
	for failures := p.failures; (p.position.Source == "" || p.position.Objects < id) && ctx.Err() == nil; {
		if p.failures != failures {
			return p.position, p.failure
		}
		moved := p.moved
		p.waiting++
		p.mu.Unlock()
		p.hurry()
		select {
		case <-moved:
		case <-ctx.Done():
		}
		p.mu.Lock()
		p.waiting--
	}
	return p.position, nil
}

func (p *progress) fail(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failures, p.failure = p.failures+1, err
	close(p.moved)
	p.moved = make(chan struct{})
}

func (p *progress) hurry() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// pause sleeps, unless a search is or comes to be waiting.
func (p *progress) pause(ctx context.Context, duration time.Duration) {
	select {
	case <-p.wake: // perhaps of a search that has since been served
	default:
	}
	p.mu.Lock()
	needed := p.waiting > 0 || p.unfit != nil
	p.mu.Unlock()
	if needed {
		return
	}
	select {
	case <-p.wake:
	case <-time.After(duration):
	case <-ctx.Done():
	}
}

func (p *progress) reach(position Position) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.unfit != nil {
		return
	}
	p.position = position
	p.marks = slices.DeleteFunc(p.marks, func(m mark) bool { return m.log <= position.Objects })
	close(p.moved)
	p.moved = make(chan struct{})
}

// see notes the end of the log, and reports whether the index needs work.
func (p *progress) see(log int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	behind := log > p.position.Objects
	if last := len(p.marks) - 1; behind && last < maxMarks && (last < 0 || p.marks[last].log < log) {
		p.marks = append(p.marks, mark{log, time.Now()})
	}
	return behind || p.position.Source == ""
}

func (p *progress) lag() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.marks) == 0 {
		return 0
	}
	return time.Since(p.marks[0].seen)
}

// distrust has the index rebuilt.
func (p *progress) distrust(why error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.position, p.unfit = Position{}, why
	p.hurry()
}

// takeDistrust returns, once, why distrust was called.
func (p *progress) takeDistrust() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	why := p.unfit
	p.unfit = nil
	return why
}
