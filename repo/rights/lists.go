package rights

import (
	"errors"
	"fmt"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// maxListMembers bounds the members of all lists together, once lists within lists are written out.
const maxListMembers = 200_000

// Lists is a parsed ListsElement: names for lists of operations or identities.
type Lists struct {
	// The same lists twice, since operations and identities need not match case alike.
	operations, identities map[string]*list
}

type list struct {
	names     map[string]struct{}
	wildcards field
}

func (l *list) match(name string) match {
	if l == nil {
		return unmatched
	}
	if _, ok := l.names[name]; ok {
		return byName
	}
	return l.wildcards.match(name, nil)
}

// Has reports whether there is a list of this name, for identities that are compared as c says.
func (l Lists) Has(name string, c handle.Case) bool { return l.identities[c.Key(name)] != nil }

// ParseLists reads a ListsElement, for identities that are compared as c says.
func ParseLists(data []byte, c handle.Case) (*Lists, error) {
	operations, err := parseLists(data, handle.Fold)
	if err != nil || c == handle.CaseInsensitive {
		return &Lists{operations, operations}, err
	}
	identities, err := parseLists(data, c.Key)
	return &Lists{operations, identities}, err
}

func parseLists(data []byte, key func(string) string) (map[string]*list, error) {
	members := map[string]field{}
	current := ""
	err := eachLine(data, func(_ int, line string) error {
		switch {
		case line == "":
			current = ""
		case current == "":
			if strings.ContainsAny(line, `*,\":=`) {
				return errors.New(`a list's name stands alone on its line, and has none of * , \ " : =`)
			}
			current = key(line)
			members[current] = append(members[current], field{}...) // a list may be empty
		default:
			f, err := parseField(line, key)
			if err != nil {
				return err
			}
			for _, p := range f {
				if p[0] != strings.TrimLeft(p[0], " \t") {
					return errors.New("a comma must have a name on each side, with no space")
				}
			}
			members[current] = append(members[current], f...)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return expand(members)
}

// expand writes out lists that name other lists, which may form a circle.
func expand(members map[string]field) (map[string]*list, error) {
	lists := make(map[string]*list, len(members))
	total := 0
	for name := range members {
		l := &list{names: map[string]struct{}{}}
		for pending := []string{name}; len(pending) > 0; pending = pending[1:] {
			if total += len(members[pending[0]]); total > maxListMembers {
				return nil, fmt.Errorf("the lists have more than the limit of %d members", maxListMembers)
			}
			for _, p := range members[pending[0]] {
				if !p.literal() {
					l.wildcards = append(l.wildcards, p)
				} else if _, seen := l.names[p[0]]; !seen {
					l.names[p[0]] = struct{}{}
					pending = append(pending, p[0])
				}
			}
		}
		lists[name] = l
	}
	return lists, nil
}
