package rights

import (
	"errors"
	"fmt"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// Routes is a parsed ForwardingElement. A nil Routes forwards nothing.
type Routes struct{ lines []Route }

// Route is a line of the forwarding rules.
type Route struct {
	// Relay passes on the caller's own authentication; otherwise the repository calls as itself.
	Relay bool

	rule
	destinations, certificates field
}

// ParseRoutes reads forwarding rules, for identities that are compared as c says.
func ParseRoutes(data []byte, c handle.Case) (*Routes, error) {
	routes := new(Routes)
	err := eachRule(data, func(_ int, line string) error {
		head, fields, err := parseHead(line, c)
		if err != nil {
			return err
		}
		if len(fields) < 3 || len(fields) > 4 {
			return errors.New("a forwarding rule has an operation, a caller, a destination and, if wanted, options joined by &")
		}
		route := Route{rule: head}
		if route.destinations, err = parseField(fields[2], c.Key); err == nil && len(fields) == 4 {
			err = route.parseOptions(fields[3], c)
		}
		routes.lines = append(routes.lines, route)
		return err
	})
	if err != nil {
		return nil, err
	}
	return routes, nil
}

func (r *Route) parseOptions(text string, c handle.Case) (err error) {
	if text == "*" || text == "" {
		return nil
	}
	for _, option := range splitUnescaped(text, '&') {
		switch name, value, _ := strings.Cut(option, "="); {
		case value != "" && handle.Fold(name) == "proxy_id":
			r.Relay = handle.Fold(value) != "repo"
		case value != "" && handle.Fold(name) == "certs":
			if r.certificates, err = parseField(value, c.Key); err != nil {
				return err
			}
		default:
			return fmt.Errorf("%q is not an option; there are proxy_id=repo, proxy_id=caller and certs=ISSUER,ISSUER", option)
		}
	}
	return nil
}

// Any reports whether the request would be forwarded to some destination, so
// that nothing is resolved for a caller who may go nowhere.
func (r *Routes) Any(q *Request) bool {
	for i := 0; r != nil && i < len(r.lines); i++ {
		if line := &r.lines[i]; line.accept && line.covers(q, AnyLine) {
			return true
		}
	}
	return false
}

// Find returns the route to a repository, named by its handle.Case.Key, or nil
// if there is none. The need is AnyLine or NamedOperation.
func (r *Routes) Find(q *Request, destination string, need Need) *Route {
	for i := 0; r != nil && i < len(r.lines); i++ {
		line := &r.lines[i]
		if line.covers(q, need) && line.destinations.match(destination, q.Lists.identities) != unmatched {
			if line.accept {
				return line
			}
			break
		}
	}
	return nil
}

func (r *Route) covers(q *Request, need Need) bool {
	operation := r.operations.match(q.Operation, q.Lists.operations)
	if operation == byWildcard && r.accept && need == NamedOperation {
		return false
	}
	return operation != unmatched && r.matchCaller(q) != unmatched
}

// Presents reports whether the repository shows its certificate from an issuer, named by its handle.Case.Key.
func (r *Route) Presents(issuer string, lists Lists) bool {
	return r.certificates.match(issuer, lists.identities) != unmatched
}

// PresentsAny reports whether the route has a certs option.
func (r *Route) PresentsAny() bool { return r.certificates != nil }
