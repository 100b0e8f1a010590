package repo

import (
	"encoding/json"
	"io"
	"iter"

	"github.com/dorepo/dorepo/repo/spool"
)

// Work is weighed in rows. One that carries many bytes counts for more.
const (
	rowBytes = 8 << 10
	// lightRows may wait in memory, and be committed, without a turn.
	lightRows = 32
	// stepRows is about the most that one commit takes, so that other writers never wait long.
	stepRows = 500
)

func rowsOf(bytes int) int64 { return 1 + int64(bytes/rowBytes) }

// queue keeps items in order: in memory while they are light, then as lines of JSON in a spool.
type queue[T any] struct {
	count, rows int64
	held        []T
	lines       spool.Spool
}

func (q *queue[T]) add(item T, rows int64) error {
	q.count, q.rows, q.held = q.count+1, q.rows+rows, append(q.held, item)
	if q.rows <= lightRows {
		return nil
	}
	encoder := json.NewEncoder(&q.lines)
	for _, item := range q.held {
		if err := encoder.Encode(item); err != nil {
			return storageError(err)
		}
	}
	q.held = nil
	return nil
}

func (q *queue[T]) all() iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, item := range q.held {
			if !yield(item, nil) {
				return
			}
		}
		if q.lines.Size() > 0 {
			decoded[T](json.NewDecoder(q.lines.Reader()))(yield)
		}
	}
}

func (q *queue[T]) close() { q.lines.Close() }

func decoded[T any](lines *json.Decoder) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for {
			var item T
			if err := lines.Decode(&item); err == io.EOF || !yield(item, storageError(err)) || err != nil {
				return
			}
		}
	}
}
