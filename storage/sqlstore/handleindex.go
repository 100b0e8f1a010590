package sqlstore

import (
	"context"
	"database/sql"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

const (
	// maxTermBytes leaves room for the longest handle in an entry of Postgres's index.
	maxTermBytes = 256
	// A batch holds the write lock, so it is short, and restRatio times as long passes before the next.
	rowsPerBatch, restRatio = 500, 9
	gatherTime              = 2 * time.Second
	// keysAtOnce is how many keys one statement names.
	keysAtOnce = 32
)

var (
	termsTable = newTable("handle_terms", "key, term", "")
	amongKeys  = "key IN (?" + strings.Repeat(", ?", keysAtOnce-1) + ")"
)

// HandleIndex finds handles by their values. It follows the handle log, so it
// has whatever any program has stored. A look-up reads for itself what is not
// yet indexed: lag makes it slower, but never wrong.
type HandleIndex struct {
	store    *Store
	scanning chan struct{} // held during each step of a scan, so that scans take one connection
}

// NewHandleIndex returns the index in a store.
func NewHandleIndex(store *Store) *HandleIndex { return &HandleIndex{store, make(chan struct{}, 1)} }

// indexed leaves out secrets, and the types that nearly every handle has alike.
func indexed(v handle.Value) bool {
	return !v.Is(handle.TypeSecretKey) && !v.Is(handle.TypeAdmin) && !v.Is(handle.TypeObjectServer)
}

func termOf(typ string, data []byte) []byte {
	term := append([]byte(handle.Fold(typ)+"\x00"), data[:min(len(data), maxTermBytes)]...)
	return term[:min(len(term), maxTermBytes)]
}

// padded repeats the last key, so that one prepared statement serves for any number.
func padded(keys []string) (args []any) {
	for i := range keysAtOnce {
		args = append(args, keys[min(i, len(keys)-1)])
	}
	return args
}

// handleRow is a row of the table handles, with its values still encoded.
type handleRow struct {
	seq       int64
	key, name string
	record    []byte
}

const selectHandleRows = "SELECT seq, key, name, record FROM handles WHERE "

func scanHandleRow(rows *sql.Rows) (row handleRow, size int, err error) {
	err = rows.Scan(&row.seq, &row.key, &row.name, &row.record)
	return row, len(row.record), err
}

// Run keeps the index up to date until ctx ends. Servers that share a store may all run it.
func (x *HandleIndex) Run(ctx context.Context, log zerolog.Logger) {
	for {
		started, rest := time.Now(), gatherTime
		if more, err := x.step(ctx); err != nil && ctx.Err() == nil {
			log.Warn().Err(err).Msg("indexing handles for reverse lookup failed, and will be tried again")
			rest = time.Minute
		} else if more {
			rest = min(restRatio*time.Since(started), gatherTime)
		}
		select {
		case <-time.After(rest):
		case <-ctx.Done():
			return
		}
	}
}

// step indexes one batch, and reports whether there is more.
func (x *HandleIndex) step(ctx context.Context) (more bool, err error) {
	lag, err := first(ctx, x.store.statements, scanColumn[int64], "SELECT handle_seq - seq FROM head, handle_terms_position")
	if lag <= 0 {
		return false, err
	}
	err = x.store.Write(ctx, func(rows repo.Reader, head repo.Head) (*repo.Batch, error) {
		w := writer{ctx: ctx, statements: rows.(reader).statements}
		changed, err := list(ctx, w.statements, scanHandleRow,
			selectHandleRows+"seq > (SELECT seq FROM handle_terms_position) ORDER BY seq LIMIT ?", rowsPerBatch)
		if err != nil {
			return nil, err
		}
		reached := head.HandleLog
		var keys []string
		var entries [][]any
		for i := 0; i < len(changed) && len(entries) < rowsPerBatch; i++ {
			row := &changed[i]
			keys, reached = append(keys, row.key), row.seq
			for _, term := range row.terms() {
				entries = append(entries, []any{row.key, []byte(term)})
			}
		}
		for some := range slices.Chunk(keys, keysAtOnce) {
			w.exec("DELETE FROM handle_terms WHERE "+amongKeys, padded(some)...)
		}
		for _, entry := range entries {
			w.insert(termsTable, entry...)
		}
		w.exec("UPDATE handle_terms_position SET seq = ?", reached)
		more = reached < head.HandleLog
		return nil, w.err
	})
	return more, err
}

func (row *handleRow) terms() (terms []string) {
	values, _ := handle.UnmarshalValues(row.record) // one damaged record must not hold up the rest
	for _, v := range values {
		if indexed(v) {
			terms = append(terms, string(termOf(v.Type, v.Data)))
		}
	}
	slices.Sort(terms)
	return slices.Compact(terms)
}
