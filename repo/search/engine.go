package search

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/repo"
)

// Defaults of the Options.
const (
	DefaultTimeout     = 20 * time.Second
	DefaultMaxEntries  = 3_000_000
	DefaultMaxSearches = 4
	DefaultMaxLag      = 5 * time.Minute
)

// ErrUnavailable is a search that may succeed later: it ran out of time, or the index is not ready.
var ErrUnavailable = errors.New("the search did not finish")

// Options configures an Engine. A zero limit means its default.
type Options struct {
	// Repository is the ID of the repository, which the field repoid holds.
	Repository string
	// Timeout bounds a search, and separately its wait for UpToDate.
	Timeout time.Duration
	// MaxEntries is how many matches one search may gather, of those that its caller
	// may see. An object counts once for each alternative that it matches, and takes 8 bytes.
	MaxEntries int
	// MaxSearches is how many run at a time; others wait. One Viewer gets at most half.
	MaxSearches int
	// MaxLag is how far indexing may fall behind in order to leave the processor to heavy writing.
	MaxLag time.Duration
	Log    zerolog.Logger
}

// Engine keeps an index up to date, and searches it. It is safe for concurrent use.
type Engine struct {
	repo     *repo.Repository
	rows     Rows
	index    Index
	options  Options
	slots    *slots
	progress *progress
	common   *lru.Cache[string, time.Time]
}

// New returns the engine of a repository, whose store is rows. It answers only while Run runs.
func New(repository *repo.Repository, rows Rows, index Index, options Options) *Engine {
	options.Timeout = cmp.Or(options.Timeout, DefaultTimeout)
	options.MaxEntries = cmp.Or(options.MaxEntries, DefaultMaxEntries)
	options.MaxSearches = cmp.Or(options.MaxSearches, DefaultMaxSearches)
	options.MaxLag = cmp.Or(options.MaxLag, DefaultMaxLag)
	common, _ := lru.New[string, time.Time](maxCommonLookups) // fails only for a size below 1
	e := &Engine{
		repo: repository, rows: rows, index: index, options: options,
		slots: newSlots(options.MaxSearches), progress: newProgress(), common: common,
	}
	// An index keeps the words of removed entries until it is rebuilt.
	repository.AfterPurge(func(ctx context.Context) error {
		e.progress.distrust(errors.New("something has been purged"))
		return index.Reset(ctx)
	})
	return e
}

// Request is a search.
type Request struct {
	Query string
	// Sort holds names of fields, each perhaps followed by " ASC" or " DESC". Without
	// any, objects that match more of the query's alternatives come first. Ties go to the newest.
	Sort []string
	// Offset is how many matches to pass over, and Limit how many to return; 0 for all.
	Offset, Limit int
	// UpToDate waits until the index has every change that was made before the call.
	UpToDate bool
}

// Results is a page of matches.
type Results struct {
	Total  int  // on all pages
	More   bool // another page follows
	Behind bool // the index did not have all the latest changes
	// Objects yields the page's objects as they now are, without those deleted since.
	Objects iter.Seq2[*repo.Object, error]
}

// Search finds what the viewer may see; a nil viewer sees all. A request that
// is at fault gives repo.ErrInvalid or a SyntaxError.
func (e *Engine) Search(ctx context.Context, request Request, viewer *Viewer) (*Results, error) {
	root, err := parse(request.Query, naming{e.options.Repository, e.repo.Case()})
	if err != nil {
		return nil, err
	}
	order, err := parseOrder(request.Sort)
	if err != nil {
		return nil, err
	}
	if request.Offset < 0 || request.Limit < 0 {
		return nil, fmt.Errorf("%w: a page's size and offset cannot be negative", repo.ErrInvalid)
	}
	results, err := e.search(ctx, root, order, request, viewer)
	if errors.Is(err, ErrDamaged) {
		e.progress.distrust(ErrDamaged)
		return e.search(ctx, root, order, request, viewer)
	}
	return results, err
}

func (e *Engine) search(ctx context.Context, root *node, order []sortField, request Request, viewer *Viewer) (*Results, error) {
	position, behind, err := e.catchUp(ctx, request.UpToDate)
	if err != nil {
		return nil, err
	}
	late := fmt.Errorf("%w within the limit of %v; narrow the query, or try again", ErrUnavailable, e.options.Timeout)
	limited, cancel := context.WithTimeoutCause(ctx, e.options.Timeout, late)
	defer cancel()
	run := &evaluation{ctx: limited, engine: e, sight: newSight(e, viewer, position), root: root}
	page, total, err := run.page(order, request.Offset, request.Limit)
	if err != nil {
		return nil, cmp.Or(context.Cause(limited), err)
	}
	return &Results{Total: total, More: total-len(page) > request.Offset, Behind: behind, Objects: e.objects(ctx, slices.Clone(page))}, nil
}

// patience is how long any search waits for an index that is only just behind.
const patience = time.Second

func (e *Engine) catchUp(ctx context.Context, fully bool) (position Position, behind bool, err error) {
	head, err := e.repo.Head(ctx)
	if err != nil {
		return position, false, err
	}
	wait := patience
	if fully {
		wait = e.options.Timeout
	} else if e.Lag() > 10*patience {
		wait = 0
	}
	position, failure := e.progress.await(ctx, head.Log, wait)
	switch behind = position.Objects < head.Log; {
	case ctx.Err() != nil:
		err = ctx.Err()
	case failure != nil && (fully || position.Source == ""):
		err = storageError(failure)
	case behind && fully:
		err = fmt.Errorf("%w: the index was still catching up after the limit of %v", ErrUnavailable, wait)
	case position.Source == "":
		if position, failure = e.progress.await(ctx, 0, e.options.Timeout); failure != nil {
			err = storageError(failure)
		} else if position.Source == "" {
			err = fmt.Errorf("%w: the index is not ready", ErrUnavailable)
		}
	}
	return position, behind, err
}

// Lag is for how long the oldest change that the index lacks has been known.
func (e *Engine) Lag() time.Duration { return e.progress.lag() }

func (e *Engine) objects(ctx context.Context, nums []int64) iter.Seq2[*repo.Object, error] {
	return func(yield func(*repo.Object, error) bool) {
		for _, num := range nums {
			object, err := e.object(ctx, num)
			if (err != nil || object != nil) && (!yield(object, err) || err != nil) {
				return
			}
		}
	}
}

// object returns a live object, or nil.
func (e *Engine) object(ctx context.Context, num int64) (*repo.Object, error) {
	rows, err := e.rows.Objects(ctx, num-1, 1)
	if err != nil || len(rows) == 0 || rows[0].Num != num || !rows[0].Live() {
		return nil, cmp.Or(storageError(err), ctx.Err())
	}
	return rows[0], ctx.Err()
}

func storageError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", repo.ErrStorage, err)
}
