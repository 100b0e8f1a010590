package sqlstore

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/dorepo/dorepo/handle"
)

const (
	// maxCandidates is the most keys that a look-up sorts. With more, it scans the handles in order.
	maxCandidates = 10_000
	// scanStep is how many handles one statement of a scan looks at.
	scanStep     = 10_000
	afterAllKeys = "\U0010FFFF\U0010FFFF"
)

// Candidates calls visit, in key order and until it returns false, with every
// handle that may have all the wanted values, and with some that do not. A "*"
// in their data stands for any bytes. The bare prefix may be empty, for all.
func (x *HandleIndex) Candidates(ctx context.Context, prefix string, wanted []handle.Value, visit func(*handle.Record) bool) error {
	l := lookup{HandleIndex: x, visit: visit, needle: []byte{0}, before: afterAllKeys, turn: make(chan struct{}, 1)}
	if prefix = handle.Fold(prefix); prefix != "" {
		l.after, l.before = prefix+"/", prefix+string('/'+1)
	}
	for _, v := range wanted {
		for literal := range bytes.SplitSeq(v.Data, []byte("*")) {
			if len(literal) >= len(l.needle) {
				l.needle = literal
			}
		}
	}
	keys, narrow, err := l.narrowest(ctx, wanted)
	if err != nil {
		return err
	} else if !narrow {
		return l.scan(ctx)
	}
	keys = slices.DeleteFunc(keys, func(key string) bool { return key <= l.after || key >= l.before })
	slices.Sort(keys)
	for some := range slices.Chunk(slices.Compact(keys), keysAtOnce) {
		if more, err := l.read(ctx, some[len(some)-1], amongKeys, padded(some)...); !more {
			return err
		}
	}
	return nil
}

// lookup is the keys that are left to visit.
type lookup struct {
	*HandleIndex
	after, before string
	needle        []byte // is in the record of every match; all have a zero byte
	visit         func(*handle.Record) bool
	turn          chan struct{} // its own, unless it scans
}

// hasNeedle lets the database pass over most records, in which data lies as it is.
func (l *lookup) hasNeedle() string {
	if l.store.dialect.name == postgresDialect.name {
		return "position(? IN record) > 0"
	}
	return "instr(record, ?) > 0"
}

// narrowest returns the shortest list of keys that the index has for any of wanted, unless all are too long.
func (l *lookup) narrowest(ctx context.Context, wanted []handle.Value) (keys []string, narrow bool, err error) {
	// One statement, so that the index and the changes that it lacks are of one instant.
	// With the limits as parameters, Postgres would plan it anew each time once the tables are large.
	query := fmt.Sprintf(`SELECT key FROM (SELECT key FROM handle_terms WHERE term BETWEEN ? AND ? ORDER BY term LIMIT %[1]d) found
		UNION ALL SELECT key FROM (SELECT CASE WHEN %[2]s THEN key ELSE '' END AS key FROM handles
			WHERE seq > (SELECT seq FROM handle_terms_position) ORDER BY seq LIMIT %[1]d) recent`, maxCandidates, l.hasNeedle())
	exactFirst := func(a, b handle.Value) int {
		return bytes.Count(a.Data, []byte("*")) - bytes.Count(b.Data, []byte("*"))
	}
	for _, v := range slices.SortedStableFunc(slices.Values(wanted), exactFirst) {
		if !indexed(v) || narrow && len(keys) <= keysAtOnce {
			continue
		}
		start, _, open := bytes.Cut(v.Data, []byte("*"))
		least := termOf(v.Type, start)
		most := least
		if open {
			most = slices.Concat(least, bytes.Repeat([]byte{0xff}, maxTermBytes))
		}
		found, err := list(ctx, l.store.statements, scanColumn[string], query, least, most, l.needle)
		if err != nil {
			return nil, false, err
		}
		if len(found) < maxCandidates && (!narrow || len(found) < len(keys)) {
			keys, narrow = found, true
		}
	}
	return keys, narrow, nil
}

func (l *lookup) scan(ctx context.Context) error {
	for l.turn = l.scanning; l.after < l.before; {
		last, err := inTurn(ctx, l.turn, func() (string, error) {
			return first(ctx, l.store.statements, scanColumn[string], "SELECT key FROM handles WHERE key > ? ORDER BY key LIMIT 1 OFFSET ?", l.after, scanStep)
		})
		if err != nil {
			return err
		}
		last = min(cmp.Or(last, l.before), l.before)
		if more, err := l.read(ctx, last, "key <= ?", last); !more {
			return err
		}
		l.after = last
	}
	return nil
}

func inTurn[T any](ctx context.Context, turn chan struct{}, work func() (T, error)) (result T, err error) {
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
		return work()
	case <-ctx.Done():
		return result, ctx.Err()
	}
}

// read visits the handles up to last that meet a condition, and reports whether to go on.
// It holds no connection while it visits.
func (l *lookup) read(ctx context.Context, last, condition string, args ...any) (more bool, err error) {
	query := selectHandleRows + condition + " AND key > ? AND NOT deleted AND " + l.hasNeedle() + " ORDER BY key LIMIT ?"
	for l.after < last {
		rows, err := inTurn(ctx, l.turn, func() ([]handleRow, error) {
			return list(ctx, l.store.statements, scanHandleRow, query, append(args, l.after, l.needle, 100)...)
		})
		if err != nil || len(rows) == 0 {
			return err == nil, err
		}
		for _, row := range rows {
			values, err := handle.UnmarshalValues(row.record)
			if err != nil {
				return false, fmt.Errorf("handle %q: %w", row.name, err)
			}
			if l.after = row.key; !l.visit(&handle.Record{Name: row.name, Values: values, Seq: row.seq}) {
				return false, nil
			}
		}
	}
	return true, nil
}
