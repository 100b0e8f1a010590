package bench

import (
	"cmp"
	"context"
	"math"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"
)

// Result is one measurement. Failed operations count only in Errors.
type Result struct {
	Workload    string  `json:"workload"`
	Concurrency int     `json:"concurrency"`
	Operations  int64   `json:"operations"`
	Seconds     float64 `json:"seconds"`
	Rate        float64 `json:"perSecond"`
	MiBRate     float64 `json:"mibPerSecond,omitempty"`
	Latency     Latency `json:"latencyMs"`
	Errors      int64   `json:"errors"`
	FirstError  string  `json:"firstError,omitempty"`
}

// Latency is in milliseconds. Percentiles are within one percent.
type Latency struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	Max  float64 `json:"max"`
}

// precision is the number of a duration's leading bits, after the first, that choose its bucket.
const precision = 6

// tally counts outcomes in constant memory. It is safe for concurrent use.
type tally struct {
	mu         sync.Mutex
	buckets    [64 << precision]int64
	count      int64
	total, max time.Duration
	errors     int64
	firstError error
}

func (t *tally) add(took time.Duration, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		t.errors++
		t.firstError = cmp.Or(t.firstError, err)
		return
	}
	shift := max(bits.Len64(uint64(took))-1-precision, 0)
	t.buckets[shift<<precision+int(took>>shift)]++
	t.count++
	t.total, t.max = t.total+took, max(t.max, took)
}

func (t *tally) percentile(percent float64) time.Duration {
	rank := int64(math.Ceil(float64(t.count) * percent / 100))
	for i, n := range t.buckets {
		if rank -= n; rank <= 0 {
			shift := max(i>>precision-1, 0)
			lowest := time.Duration(i-shift<<precision) << shift
			return min(lowest+1<<shift/2, t.max)
		}
	}
	return t.max
}

func (t *tally) result(elapsed time.Duration) Result {
	ms := func(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
	r := Result{
		Operations: t.count, Seconds: elapsed.Seconds(), Rate: float64(t.count) / max(elapsed, 1).Seconds(), Errors: t.errors,
		Latency: Latency{ms(t.total) / float64(max(t.count, 1)), ms(t.percentile(50)), ms(t.percentile(90)), ms(t.percentile(99)), ms(t.max)},
	}
	if t.firstError != nil {
		r.FirstError = t.firstError.Error()
	}
	return r
}

// operation is one unit of a workload; n counts them from 0. Its context is never
// cancelled: an interrupted create would leave an object that nobody knows of.
type operation func(ctx context.Context, worker, n int) error

// measure repeats an operation, first for the warm-up and then for the duration.
// Only failures count during the warm-up.
func (b *Bench) measure(ctx context.Context, concurrency int, do operation) (Result, error) {
	return b.afterWarmup(func(t *tally, duration time.Duration) error {
		end := time.Now().Add(duration)
		repeat(ctx, t, concurrency, do, func(n int, now time.Time) bool { return n == 0 || now.Before(end) })
		return nil
	})
}

func (b *Bench) afterWarmup(run func(t *tally, duration time.Duration) error) (Result, error) {
	var warmup tally
	if b.options.Warmup > 0 {
		if err := run(&warmup, b.options.Warmup); err != nil {
			return Result{}, err
		} else if warmup.count == 0 && warmup.errors > 0 {
			return Result{}, warmup.firstError
		}
	}
	t, start := tally{errors: warmup.errors, firstError: warmup.firstError}, time.Now()
	err := run(&t, b.options.Duration)
	if t.count == 0 {
		err = cmp.Or(err, t.firstError)
	}
	return t.result(time.Since(start)), err
}

// times performs an operation count times.
func times(ctx context.Context, count, concurrency int, do operation) Result {
	var t tally
	start := time.Now()
	repeat(ctx, &t, concurrency, do, func(n int, _ time.Time) bool { return n < count })
	return t.result(time.Since(start))
}

func repeat(ctx context.Context, t *tally, concurrency int, do operation, more func(n int, now time.Time) bool) {
	var next atomic.Int64
	var workers sync.WaitGroup
	uncancelled := context.WithoutCancel(ctx)
	for worker := range concurrency {
		workers.Go(func() {
			for start := time.Now(); ctx.Err() == nil; {
				n := int(next.Add(1) - 1)
				if !more(n, start) {
					return
				}
				err := do(uncancelled, worker, n)
				took := time.Since(start)
				t.add(took, err)
				start = start.Add(took)
			}
		})
	}
	workers.Wait()
}

func one(result Result, err error) ([]Result, error) { return []Result{result}, err }
