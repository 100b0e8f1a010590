package search

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dorepo/dorepo/repo"
)

// few is how many entries it is cheap to examine. A test with more candidates
// than that is tried directly on the objects in question, if those are few.
const few = 500

// set holds the Nums of objects, rising.
type set []int64

func newSet(nums []int64) set {
	slices.Sort(nums)
	return slices.Compact(nums)
}

func (s set) has(num int64) bool {
	_, found := slices.BinarySearch(s, num)
	return found
}

// errTooMany is a part of a query that matches more than Options.MaxEntries.
var errTooMany = errors.New("too many matches")

// evaluation is one search in progress.
//
// Its plan follows the index's counts, which include what the caller may not
// see. So that errTooMany tells nothing of those, it comes only of visible
// matches, and only where every plan would meet it.
type evaluation struct {
	ctx    context.Context
	engine *Engine
	sight  *sight
	root   *node

	estimates    map[*node]int
	alternatives []set // what each of the root's optional clauses matched
}

// page returns a page of the matches, in order, and the number of all.
func (e *evaluation) page(order []sortField, offset, limit int) (page []int64, total int, err error) {
	if e.root == nil {
		return nil, 0, nil
	}
	release, err := e.engine.slots.take(e.ctx, e.sight.viewer)
	if err != nil {
		return nil, 0, err
	}
	defer release()
	e.estimates = map[*node]int{}
	matches, err := e.match(e.root, nil)
	if errors.Is(err, errTooMany) {
		return nil, 0, fmt.Errorf("%w: the search would gather more than the limit of %d matches; narrow the query", repo.ErrInvalid, e.engine.options.MaxEntries)
	}
	if total = len(matches); err != nil || offset >= total {
		return nil, total, err
	}
	end := total
	if limit > 0 && limit < total-offset {
		end = offset + limit
	}
	if len(order) == 0 {
		return rank(matches, e.alternatives)[offset:end], total, nil
	}
	page, err = e.sort(matches, order, end)
	return page[min(offset, len(page)):], total, err
}

// match returns the objects that match n, among within unless that is nil.
func (e *evaluation) match(n *node, within set) (matches set, err error) {
	if err := e.ctx.Err(); err != nil {
		return nil, err
	} else if n.test != nil {
		return e.matchLeaf(n, within)
	}
	must, err := e.cheapestFirst(n.must)
	if err != nil {
		return nil, err
	}
	if within == nil && len(must)+len(n.should) == 0 {
		must = []*node{{test: everything{}}}
	}
	if len(must) > 0 {
		if within, err = e.matchAll(must, within); len(within) == 0 {
			return nil, err
		}
	}
	if len(n.should) > 0 && (len(must) == 0 || n == e.root) {
		either, err := e.matchAny(n, within)
		if err != nil {
			return nil, err
		} else if len(must) == 0 {
			within = either
		}
	}
	for _, part := range n.mustNot {
		if len(within) == 0 {
			break
		}
		excluded, err := e.match(part, within)
		if err != nil {
			return nil, err
		}
		if len(excluded) > 0 {
			within = slices.DeleteFunc(slices.Clone(within), excluded.has)
		}
	}
	return within, nil
}

// matchAll puts off the parts that match too much, until another has narrowed them.
func (e *evaluation) matchAll(parts []*node, within set) (set, error) {
	for i, part := range parts {
		matches, err := e.match(part, within)
		if errors.Is(err, errTooMany) {
			continue
		}
		for _, other := range slices.Concat(parts[i+1:], parts[:i]) {
			if len(matches) > 0 {
				matches, err = e.match(other, matches)
			}
		}
		return matches, err
	}
	return nil, errTooMany
}

func (e *evaluation) matchAny(n *node, within set) (set, error) {
	var either []int64
	for _, part := range n.should {
		matches, err := e.match(part, within)
		if err != nil {
			return nil, err
		}
		if either = append(either, matches...); n == e.root {
			e.alternatives = append(e.alternatives, matches)
		}
		if len(either) > e.engine.options.MaxEntries {
			if within == nil || n == e.root {
				return nil, errTooMany
			}
			either = newSet(either) // no more than within, which depends on the plan
		}
	}
	return newSet(either), nil
}

// cheapestFirst starts with a part that has few candidates, if there is one.
func (e *evaluation) cheapestFirst(parts []*node) ([]*node, error) {
	for i := 0; i < len(parts) && len(parts) > 1; i++ {
		if candidates, err := e.estimate(parts[i]); err != nil || candidates < few {
			return slices.Concat(parts[i:], parts[:i]), err
		}
	}
	return parts, nil
}

// estimate counts the candidates of n, but only until they are no longer few.
func (e *evaluation) estimate(n *node) (candidates int, err error) {
	if known, ok := e.estimates[n]; ok {
		return known, nil
	}
	add := func(more int, failure error) bool {
		candidates, err = candidates+more, failure
		return err == nil && candidates < few
	}
	switch {
	case n.test != nil:
		for _, lookup := range n.lookups() {
			if !add(e.engine.count(e.ctx, lookup)) {
				break
			}
		}
	case len(n.must) > 0:
		var must []*node
		if must, err = e.cheapestFirst(n.must); err == nil {
			add(e.estimate(must[0]))
		}
	case len(n.should) > 0:
		for _, part := range n.should {
			if !add(e.estimate(part)) {
				break
			}
		}
	default:
		candidates = few
	}
	e.estimates[n] = candidates
	return candidates, err
}

// matchLeaf asks last whether a field is in use, since that costs most.
func (e *evaluation) matchLeaf(n *node, within set) (set, error) {
	matches, err := e.matchTest(n, within)
	if err != nil || len(matches) > 0 || n.prose == nil {
		return matches, err
	}
	if matches, err = e.matchTest(n.prose, within); len(matches) > 0 || errors.Is(err, errTooMany) {
		if used, err := e.inUse(n.test.fieldName()); used || err != nil {
			return nil, err
		}
	}
	return matches, err
}

// inUse reports whether the caller sees a field on any object.
func (e *evaluation) inUse(name string) (used bool, err error) {
	enough := errors.New("found")
	err = e.find(present(name), func(entry *Entry) error {
		err := e.eachVisible(entry, name, func(field) bool { used = true; return false })
		if used {
			return enough
		}
		return err
	})
	if used {
		return true, nil
	}
	return false, err
}

func (e *evaluation) matchTest(n *node, within set) (set, error) {
	var matches []int64
	name, limit := n.test.fieldName(), e.engine.options.MaxEntries
	visit := func(entry *Entry) error {
		// An object can be proposed more than once.
		if len(matches)-limit > limit/8 {
			if matches = newSet(matches); len(matches) > limit {
				return errTooMany
			}
		}
		if last := len(matches) - 1; last >= 0 && matches[last] == entry.Object || within != nil && !within.has(entry.Object) {
			return e.ctx.Err()
		}
		return e.eachVisible(entry, name, func(f field) bool {
			passes := n.test.passes(f)
			if passes {
				matches = append(matches, entry.Object)
			}
			return !passes
		})
	}
	if within != nil && len(within) < few {
		// Objects' own entries are as few as the objects; their elements may be very many.
		direct := !ofElements(name)
		if !direct {
			candidates, err := e.estimate(n)
			if err != nil {
				return nil, err
			}
			direct = candidates >= few
		}
		if direct {
			if err := e.engine.index.Read(e.ctx, within, ofElements(name), visit); err != nil {
				return nil, err
			}
			return newSet(matches), nil
		}
	}
	if err := e.find(n.test, visit); err != nil {
		return nil, err
	}
	if matches = newSet(matches); len(matches) > limit {
		return nil, errTooMany
	}
	return matches, nil
}

// find visits at least the entries that pass a test.
func (e *evaluation) find(t test, visit func(*Entry) error) error {
	for _, lookup := range append(t.lookups(), Lookup{Terms: []string{hugeTerm}}) {
		if err := e.engine.index.Find(e.ctx, lookup, visit); err != nil {
			return err
		}
	}
	return nil
}

// eachVisible calls use, until it returns false, for the entry's fields of that
// name which the caller may see. The others count as absent.
func (e *evaluation) eachVisible(entry *Entry, name string, use func(field) bool) error {
	if err := e.ctx.Err(); err != nil {
		return err
	}
	view, err := e.sight.of(e.ctx, entry)
	if view == nil || entry.Element != "" && !view.seesElement(entry.Element) {
		return err
	}
	for f := range decodeFields(entry.Fields, name) {
		if (view.seesAttributes || entry.Element != "" || f.name == fieldID) && !use(f) {
			break
		}
	}
	return nil
}
