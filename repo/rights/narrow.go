package rights

import (
	"slices"
	"strings"
)

// What a rule and a pattern take in memory, roughly, besides their text.
const ruleOverhead, patternOverhead = 100, 48

// For returns rules that say the same as r to one caller about these
// operations, and roughly the bytes that they take. However long the file, few
// lines concern one caller and are not outweighed by an earlier one.
func (r *Rules) For(identities []string, lists Lists, operations []string) (narrowed *Rules, size int) {
	if r == nil {
		return nil, 0
	}
	n := narrowing{identities: identities, lists: lists, operations: operations}
	return &Rules{lines: n.rules(r.lines), bars: n.rules(r.bars)}, n.size
}

type narrowing struct {
	identities, operations []string
	lists                  Lists
	size                   int
}

// voice is all that tells apart two lines without conditions, when they match the same request.
type voice struct {
	accept, everything      bool
	self, anyone, operation match
}

func (n *narrowing) rules(lines []rule) (kept []rule) {
	// For each voice, the operations on which it has been heard.
	heard := map[voice][]bool{}
	for _, line := range lines {
		self, anyone := line.callers.match(n.identities[0], n.lists.identities), line.matchCaller(&Request{Identities: n.identities, Lists: n.lists})
		if anyone == unmatched {
			continue
		}
		before := heard
		if line.conditions != nil {
			before = map[voice][]bool{}
		}
		speaker := voice{accept: line.accept, self: self, anyone: anyone}
		operations := n.news(line.operations, speaker, before)
		// Knows asks only whether there is such a line.
		if _, known := heard[speaker]; !known && operations == nil {
			heard[speaker], operations = nil, line.operations[:1]
		}
		if operations == nil {
			continue
		}
		line.operations, line.callers, line.conditions = n.own(operations), n.own(n.callers(line.callers)), slices.Clone(line.conditions)
		for i, c := range line.conditions {
			line.conditions[i] = condition{strings.Clone(c.key), n.own(c.values), n.own(c.composed)}
			n.size += len(c.key)
		}
		kept, n.size = append(kept, line), n.size+ruleOverhead
	}
	return kept
}

// news returns the alternatives that are the first to speak of an operation in their voice.
func (n *narrowing) news(operations field, v voice, heard map[voice][]bool) (first field) {
	for i, p := range operations {
		isNew := false
		v.everything = p.everything()
		for j, operation := range n.operations {
			if v.operation = operations[i:i+1].match(operation, n.lists.operations); v.operation == unmatched {
				continue
			}
			if heard[v] == nil {
				heard[v] = make([]bool, len(n.operations))
			}
			isNew, heard[v][j] = isNew || !heard[v][j], true
		}
		if isNew {
			first = append(first, p)
		}
	}
	return first
}

// callers returns, for each identity, the alternative that matches it best.
func (n *narrowing) callers(all field) (best field) {
	for _, identity := range n.identities {
		if want := all.match(identity, n.lists.identities); want != unmatched {
			best = append(best, all[slices.IndexFunc(all, func(p pattern) bool { return field{p}.match(identity, n.lists.identities) == want })])
		}
	}
	return best
}

// own copies a field, whose text would otherwise keep the whole file in memory.
func (n *narrowing) own(f field) (copied field) {
	for _, p := range f {
		p = slices.Clone(p)
		for i := range p {
			p[i] = strings.Clone(p[i])
			n.size += patternOverhead + len(p[i])
		}
		copied = append(copied, p)
	}
	return copied
}
