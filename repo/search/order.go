package search

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/repo"
)

const (
	maxSortFields = 8
	// maxSortedBytes bounds the keys that a sorted search keeps: those of every match up to the end of its page.
	maxSortedBytes = 8 << 20
	maxKeyBytes    = 256
	sortChunk      = 500
)

type sortField struct {
	name       string
	descending bool
}

func parseOrder(names []string) (order []sortField, err error) {
	for _, name := range names {
		name, descending := strings.CutSuffix(strings.ToLower(strings.TrimSpace(name)), " desc")
		if name = strings.TrimSpace(strings.TrimSuffix(name, " asc")); name != "" {
			order = append(order, sortField{FieldKey(name), descending})
		}
	}
	if len(order) > maxSortFields {
		return nil, fmt.Errorf("%w: there are more than the limit of %d fields to sort by", repo.ErrInvalid, maxSortFields)
	}
	return order, nil
}

// rank puts first the matches that are in more of the alternatives, and among equals the newest.
func rank(matches set, alternatives []set) []int64 {
	scores := make([]uint16, len(matches))
	for _, alternative := range alternatives {
		for _, num := range alternative {
			if i, found := slices.BinarySearch(matches, num); found {
				scores[i]++
			}
		}
	}
	ranks := make([][]int64, len(alternatives)+1)
	for i, num := range slices.Backward(matches) {
		missed := len(alternatives) - int(scores[i])
		ranks[missed] = append(ranks[missed], num)
	}
	ranked := matches[:0]
	for _, nums := range ranks {
		ranked = append(ranked, nums...)
	}
	return ranked
}

// sortKey orders values: numbers, then text. The zero key is that of an absent value.
type sortKey struct {
	present, isText bool
	number          float64
	text            string
}

func newSortKey(f field) sortKey {
	if number, ok := parseNumber(f.value); ok && !isTime(f.name) {
		return sortKey{present: true, number: number}
	}
	return sortKey{present: true, isText: true, text: strings.Clone(cut(fold(f.value), maxKeyBytes))}
}

// compare puts absent values last, in either direction.
func (f sortField) compare(a, b sortKey) int {
	order := cmp.Or(compareBools(a.isText, b.isText), cmp.Compare(a.number, b.number), cmp.Compare(a.text, b.text))
	if f.descending {
		order = -order
	}
	return cmp.Or(compareBools(b.present, a.present), order)
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

type sorted struct {
	num  int64
	keys []sortKey
}

func (s sorted) size() int {
	size := 32 * (1 + len(s.keys))
	for _, key := range s.keys {
		size += len(key.text)
	}
	return size
}

// sort returns the first count of the matches, in order.
func (e *evaluation) sort(matches set, order []sortField, count int) ([]int64, error) {
	compare := func(a, b sorted) int {
		for i, f := range order {
			if c := f.compare(a.keys[i], b.keys[i]); c != 0 {
				return c
			}
		}
		return cmp.Compare(b.num, a.num)
	}
	var best []sorted
	unsortedBytes, read := 0, 0
	for chunk := range slices.Chunk(matches, sortChunk) {
		rows, err := e.sortKeys(chunk, order)
		if err != nil {
			return nil, err
		}
		best, unsortedBytes, read = append(best, rows...), unsortedBytes+sizeOf(rows), read+len(chunk)
		if len(best) < 2*count && unsortedBytes < maxSortedBytes/2 && read < len(matches) {
			continue
		}
		slices.SortFunc(best, compare)
		if best, unsortedBytes = best[:min(count, len(best))], 0; sizeOf(best) > maxSortedBytes {
			return nil, fmt.Errorf("%w: sorting the first %d matches takes more than the limit of %d MiB; ask for an earlier page, or narrow the query",
				repo.ErrInvalid, count, maxSortedBytes>>20)
		}
	}
	nums := make([]int64, len(best))
	for i, row := range best {
		nums[i] = row.num
	}
	return nums, nil
}

func sizeOf(rows []sorted) (size int) {
	for _, row := range rows {
		size += row.size()
	}
	return size
}

// sortKeys gives each object, of several values of a field, the one that sorts first.
func (e *evaluation) sortKeys(objects set, order []sortField) ([]sorted, error) {
	rows := make([]sorted, 0, len(objects))
	elements := slices.ContainsFunc(order, func(f sortField) bool { return ofElements(f.name) })
	err := e.engine.index.Read(e.ctx, objects, elements, func(entry *Entry) error {
		if len(rows) == 0 || rows[len(rows)-1].num != entry.Object {
			rows = append(rows, sorted{entry.Object, make([]sortKey, len(order))})
		}
		keys := rows[len(rows)-1].keys
		for i, by := range order {
			err := e.eachVisible(entry, by.name, func(f field) bool {
				if key := newSortKey(f); by.compare(key, keys[i]) < 0 {
					keys[i] = key
				}
				return true
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return rows, err
}
