package search

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/dorepo/dorepo/repo"
)

const (
	// format changes whenever the same object would get a different entry or different terms.
	format = "2"
	// gatherTime is how long changes gather into a batch, unless a search is waiting.
	gatherTime = 2 * time.Second
	retryTime  = 2 * time.Second
	// While objects and elements arrive at more than heavyRate a second, the indexer works one part in yieldRatio.
	heavyRate, yieldRatio = 300, 20
)

// errForeign is an index that does not follow from this repository's log.
var errForeign = errors.New("the search index is of another repository, version or history")

// Run keeps the index up to date until ctx ends. It rebuilds one that is damaged or does not fit.
func (e *Engine) Run(ctx context.Context) {
	var load meter
	for ctx.Err() == nil {
		rest, err := e.turn(ctx, &load)
		if err == nil {
			e.progress.pause(ctx, rest)
		} else if ctx.Err() == nil {
			e.options.Log.Error().Err(err).Msg("indexing for search failed, and will be tried again")
			e.progress.fail(err)
			select {
			case <-time.After(retryTime):
			case <-ctx.Done():
			}
		}
	}
}

// turn indexes one batch if there is any, and says for how long to rest.
func (e *Engine) turn(ctx context.Context, load *meter) (rest time.Duration, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	if why := e.progress.takeDistrust(); why != nil {
		return 0, e.rebuild(ctx, why)
	}
	head, err := e.repo.Head(ctx)
	if err != nil || !e.progress.see(head.Log) {
		return gatherTime, err
	}
	started := time.Now()
	position, err := e.step(ctx)
	if errors.Is(err, ErrDamaged) || errors.Is(err, errForeign) {
		return 0, e.rebuild(ctx, err)
	} else if err != nil {
		return 0, err
	}
	e.progress.reach(position)
	if position.Objects >= head.Log {
		rest = gatherTime
	}
	if load.heavy(head) && e.Lag() < e.options.MaxLag {
		rest = max(rest, min(yieldRatio*time.Since(started), 5*gatherTime))
	}
	return rest, nil
}

func (e *Engine) rebuild(ctx context.Context, why error) error {
	e.options.Log.Warn().Err(why).Msg("rebuilding the search index")
	e.progress.reach(Position{})
	return e.index.Reset(ctx)
}

// meter tells from the repository's totals whether it is being written heavily.
type meter struct {
	rows int64
	read time.Time
}

func (m *meter) heavy(head repo.Head) bool {
	before := *m
	*m = meter{head.Objects + head.Elements, time.Now()}
	return float64(m.rows-before.rows) > heavyRate*m.read.Sub(before.read).Seconds()
}

// step commits one batch. Another server may have done the work already.
func (e *Engine) step(ctx context.Context) (reached Position, err error) {
	err = e.index.Update(ctx, func(position Position, writer Writer) (Position, error) {
		b := batch{ctx: ctx, rows: e.rows, idCase: e.repo.Case(), writer: writer}
		if position.Source == "" {
			// An empty index is filled from the objects, not from all their history.
			head, err := e.rows.Head(ctx)
			reached = Position{Source: e.source(), Log: head.Log}
			return reached, err
		}
		if err := e.checkPosition(ctx, position); err != nil {
			return position, err
		}
		reached, err = b.advance(position)
		return reached, err
	})
	return reached, err
}

func (e *Engine) source() string { return e.repo.Instance() + " " + format }

// checkPosition looks for the index's last transaction in the log. IDs are
// times, so a log that was put back to an older copy soon passes it again.
func (e *Engine) checkPosition(ctx context.Context, position Position) error {
	if position.Source != e.source() {
		return errForeign
	}
	last, err := e.rows.Log(ctx, position.Log-1, 1)
	if err == nil && position.Log != 0 && (len(last) == 0 || last[0].ID != position.Log) {
		return errForeign
	}
	return err
}
