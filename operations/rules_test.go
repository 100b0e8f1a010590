package operations_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// stored puts an element in as an earlier release, or a mirror, could have.
func (s *site) stored(id, name, text string) {
	s.t.Helper()
	object, err := s.repo.Object(s.t.Context(), id)
	must(s.t, err)
	_, err = s.repo.PutElement(s.t.Context(), object, name, strings.NewReader(text), repo.PutOptions{})
	must(s.t, err)
}

func (c *session) revoke(id, caller, role string) {
	c.t.Helper()
	c.do(id, "dorepo/revoke", "caller", caller, "role", role)
}

func (c *session) tryGet(id, element string) error {
	return c.try(id, dop.OpGetElement, "elementid", element)
}

var withPrefix = strings.NewReplacer("P/", prefix+"/").Replace

func TestAWordThatMatchesNothingIsRefusedWithItsLine(t *testing.T) {
	s := newSite(t, operations.Options{})
	s.user("ben")
	s.admin.put(s.id, rights.ListsElement, withPrefix("editors\nP/ben\n\nbanned\n\nread\n1037/5\n"))
	id := s.admin.create()
	for element, flaws := range map[string]map[string]string{
		rights.ObjectElement: {
			"reject:write P/ben *": "1037/2,1037/3,1037/6", "accept:1037/5,Delete P/ben *": "1037/45", "reject:ALL P/ben": "write *",
			"reject:wirte P/ben *": "neither an operation", "reject:wri* P/ben *": "neither an operation", "accept:1037/66 * *": "not an operation",
			"reject:6 * *": "not an operation", "reject:@read * *": "without the @", "reject:editors * *": "has no operations",
			"reject:dorepo/grant P/ben *": "elementid=internal.rights", "reject:dorepo/change P/ben *": "each part", "reject:P/ben 1037/6 *": "neither an operation",
			"accept:* 1037/6 *": "operation first", "accept:1037/5 Everyone *": "write *", "reject:* anonymous *": "1037/anon",
			"accept:1037/5 ben *": "write P/ben", "reject:* @editors *": "@", "reject:* editros *": "nor a list",
			"reject:* 300:P/ben *": "PREFIX/NAME", "reject:* https://hdl.handle.net/P/ben *": "PREFIX/NAME", "reject:* P/ben;P/ann *": "comma",
			"reject:1037/5 * element=secret": "not a parameter", "reject:1037/45 * elementid=secret": "has an elementid",
			"reject:1037/5 * elementid=": "empty name", "reject:1037/6 * append=false": "1 or 0",
		},
		rights.DefaultElement:    {"reject:write P/ben *": "takes roles"},
		rights.ForwardingElement: {"accept:* * * proxy_id=repository": "proxy_id=repo", "reject:write * *": "takes roles", "reject:* * everyone": "write *"},
		rights.ListsElement: {
			"ben": "write P/ben", "write": "takes roles", "P/ben # left in May": "comment", "P/ben P/ann": "comma", `"P/ben"`: "nothing around", "nextlist": "nor a list",
		},
	} {
		target, head := s.id, "# one\n"
		switch element {
		case rights.ObjectElement:
			target = id
		case rights.ListsElement:
			head = "staff\n"
		}
		for line, says := range flaws {
			text := head + withPrefix(line)
			refused(t, s.admin.tryPut(target, element, text), dop.ErrBadRequest, element+": line 2: ", withPrefix(says))
			refused(t, s.admin.tryChange(target, putLines(element, text)), dop.ErrBadRequest, "line 2: ")
		}
	}
	refused(t, s.admin.tryChange(s.id, putLines(rights.ObjectElement, "reject:write * *"), "create", "1"), dop.ErrBadRequest, "line 1")

	for line, warning := range map[string]string{
		"accept:read EDITORS *": "", "reject:* banned *": "", "reject:1037/* P/*,1037/anon,*/x,20.5*,x/y att.k=v&len=1": "", "reject:* * objectid=x": "",
		"accept:later * *": "neither an operation", "accept:1037/5 later *": "nor a list", "reject:* P/bne *": "no identity", "reject:* staff-* *": "matches no user",
		"reject:1037/13 * *": "not an operation of this server", "reject:1037/10 * *": "of the repository", "reject:* P/admin *": "no rule can take",
		"accept:1037/5 * token=x": "not a parameter", "accept:* P/* *\nreject:1037/6 P/ben *": "line 2: line 1 has already allowed",
	} {
		s.admin.put(id, rights.ObjectElement, withPrefix(line))
		warned := column(t, s.admin.do(id, "dorepo/rights"), "text")
		contains(t, warned, warning)
		equal(t, warned == "", warning == "")
	}
	s.admin.put(id, rights.ObjectElement, "# one\n")
	refused(t, s.admin.tryPut(id, rights.ObjectElement, "reject:write * *", "append", "1"), dop.ErrBadRequest, "line 2")
	s.admin.change(s.id, putLines(rights.DefaultElement, "reject:* new *")+putLines(rights.ListsElement, "new\nx/y"))
}

func TestStoredRulesGiveNoMoreAndAreWarnedOf(t *testing.T) {
	s := newSite(t, operations.Options{})
	ben, id := s.user("ben"), s.admin.create("e", "x")
	s.stored(id, rights.ObjectElement, withPrefix("reject:delete,1037/7 P/ben *\naccept:read everyone *\naccept:write P/ben *\naccept:1037/5 ben *\n"))
	refused(t, ben.tryGet(id, "e"), dop.ErrDenied)
	refused(t, ben.tryPut(id, "e", "y"), dop.ErrDenied)
	shown := s.admin.do(id, "dorepo/rights")
	equal(t, column(t, shown, "operations"), "1037/7")
	contains(t, column(t, shown, "text"), "line 1:", "line 2:", "line 3:", "line 4:")

	s.admin.grant(id, ben.id, "read")
	ben.get(id, "e")
	s.admin.revoke(id, "ben", "")
	lacks(t, column(t, s.admin.do(id, "dorepo/rights"), "text"), `"ben" matches nobody`)

	s.stored(s.id, rights.ForwardingElement, "accept:* * * proxy_id=repository")
	contains(t, column(t, s.admin.do(s.id, "dorepo/rights"), "text"), "internal.forwarding, line 1")
}

func TestAGrantLeavesNarrowerRejectionsInForce(t *testing.T) {
	s := newSite(t, operations.Options{})
	bob, cat := s.user("bob"), s.user("cat")
	s.admin.put(s.id, rights.ListsElement, withPrefix("editors\nP/bob\nP/cat\n"))
	const secret = "reject:1037/5 * elementid=secret\n"
	for _, rules := range []string{
		secret + "accept:1037/5 * *",
		"accept:1037/5 x/keeper *\n# Not for readers.\n" + secret + "accept:1037/5 * *",
		"reject:* P/* *\naccept:1037/5 x/keeper *\n" + secret,
		"reject:* * *\naccept:1037/5 x/keeper *\nreject:1037/* editors elementid=sec*",
	} {
		for _, who := range []string{bob.id, "editors"} {
			id := s.admin.create("open", "x", "secret", "x", rights.ObjectElement, withPrefix(rules))
			for _, role := range []string{"read", "write", "own"} {
				s.admin.revoke(id, who, "")
				refused(t, bob.tryGet(id, "open"), dop.ErrDenied)
				s.admin.grant(id, who, role)
				bob.get(id, "open")
				refused(t, bob.tryGet(id, "secret"), dop.ErrDenied)
			}
		}
	}

	id := s.admin.create("open", "x", "secret", "x", rights.ObjectElement, withPrefix("accept:1037/5 P/bob elementid=secret\naccept:1037/5 P/cat *\n"+secret))
	for _, reader := range []*session{bob, cat} {
		s.admin.grant(id, reader.id, "write")
		reader.get(id, "secret")
	}

	composed, decomposed := "M\u00fcller", "Mu\u0308ller"
	for typed, name := range map[string]string{composed: decomposed, decomposed: composed} {
		id = s.admin.create(name, "x", rights.ObjectElement, "reject:1037/5 * elementid="+typed+"\naccept:* * *")
		refused(t, bob.tryGet(id, name), dop.ErrDenied)
	}
}

func TestARevocationHoldsAgainstCertificates(t *testing.T) {
	s := newSite(t, operations.Options{})
	staff := s.user("staff")
	member := func(name string) *session {
		return s.user(name, certificate(t, staff.id, prefix+"/"+name, 2*time.Hour))
	}
	bob, cat := member("bob"), member("cat")
	s.admin.grant(s.id, staff.id, "deposit")
	granted := s.admin.create("e", "x")
	s.admin.grant(granted, staff.id, "read")
	for _, id := range []string{granted, staff.create("e", "x")} {
		bob.get(id, "e")
		s.admin.revoke(id, bob.id, "")
		refused(t, bob.tryGet(id, "e"), dop.ErrDenied)
		cat.get(id, "e")
	}
	// To revoke from the group takes nothing that a member has in their own right.
	s.admin.grant(granted, cat.id, "read")
	s.admin.revoke(granted, staff.id, "")
	cat.get(granted, "e")
	s.admin.grant(granted, "*", "read")
	bob.get(granted, "e")

	own := staff.create("e", "x")
	staff.grant(own, bob.id, "read")
	contains(t, column(t, staff.do(own, "dorepo/revoke", "caller", bob.id), "text"), "revoke again")
	bob.get(own, "e")
	equal(t, staff.do(own, "dorepo/revoke", "caller", bob.id), "")
	refused(t, bob.tryGet(own, "e"), dop.ErrDenied)
}

func TestWhoeverIsDeniedWriteStoresNothing(t *testing.T) {
	s := newSite(t, operations.Options{})
	ann := s.user("ann")
	s.admin.grant(s.id, ann.id, "deposit")
	id := ann.create()
	must(t, ann.GrantKey(t.Context(), id, strings.NewReader("key")))
	s.admin.revoke(id, ann.id, "write")
	refused(t, ann.GrantKey(t.Context(), id, strings.NewReader("key")), dop.ErrDenied)
	refused(t, ann.AddCredential(t.Context(), id, certificate(t, ann.id, id, 2*time.Hour)), dop.ErrDenied)
	refused(t, ann.try(id, dop.OpSetAttributes, "att.k", "v"), dop.ErrDenied, "the role write")

	s.admin.revoke(id, ann.id, "")
	s.admin.grant(id, ann.id, "write")
	ann.put(id, "e", "x")
	refused(t, ann.try(id, "dorepo/grant", "caller", ann.id, "role", "own"), dop.ErrDenied, "the role own")

	must(t, ann.GrantKey(t.Context(), s.admin.create(rights.ObjectElement, "accept:1037/52 * *\nreject:* * *"), strings.NewReader("key")))
}

func TestARevocationThatWouldTakeNothingIsRefused(t *testing.T) {
	s := newSite(t, operations.Options{})
	s.admin.put(s.id, rights.ListsElement, "editors\n"+s.user("bob").id)
	id := s.admin.create(rights.ObjectElement, withPrefix("accept:1037/5 editors,P/*,20.500.9/*,* *\n"))
	for caller, says := range map[string]string{
		"20.500.9/*": "wildcards", "P/*": "wildcards", "*/*": "wildcards", "P/Editors": "put an @", "P/public": "write everyone", "P/anonymous": "write everyone",
	} {
		refused(t, s.admin.try(id, "dorepo/revoke", "caller", withPrefix(caller)), dop.ErrBadRequest, says)
	}
	// A handle may have a star in its name, and a user the name of a list.
	contains(t, column(t, s.admin.do(id, "dorepo/grant", "caller", "20.500.9/*", "role", "write"), "text"), "one name")
	for _, caller := range []string{"20.500.9/*", s.user("a*").id, s.user("editors").id} {
		s.admin.revoke(id, caller, "write")
	}
}

func TestGrantsOnTheRepository(t *testing.T) {
	s := newSite(t, operations.Options{})
	bob := s.user("bob")
	s.admin.put(s.id, rights.ListsElement, "editors\n"+bob.id)
	byDefault := []string{"caller", bob.id, "role", "Deposit", "default", "1"}
	s.admin.do(s.id, "dorepo/grant", byDefault...)
	id := bob.create()

	s.admin.grant(s.id, bob.id, "audit")
	s.admin.grant(s.id, bob.id, "own")
	bob.do(s.id, dop.OpQueryAudit)
	s.admin.grant(s.id, "editors", "audit")
	s.admin.revoke(s.id, bob.id, "all")
	s.admin.grant(s.id, bob.id, "own")
	refused(t, bob.try(s.id, dop.OpQueryAudit), dop.ErrDenied)

	for _, operation := range []string{"dorepo/grant", "dorepo/revoke"} {
		refused(t, s.admin.try(s.id, operation, byDefault...), dop.ErrBadRequest, "leave out --default")
		refused(t, s.admin.try(id, operation, "caller", "everyone", "role", "read"), dop.ErrBadRequest, "write *")
		refused(t, s.admin.try(id, operation, "caller", "bob", "role", "read"), dop.ErrBadRequest, "write "+bob.id)
	}
	refused(t, s.admin.try(id, "dorepo/revoke", "caller", "editros"), dop.ErrBadRequest, "nor a list")
	for _, line := range []string{"grant:role=read&caller=editros\n", "revoke:caller=editros\n", "revoke:caller=" + prefix + "/bbo\n"} {
		refused(t, s.admin.tryChange(id, line), dop.ErrBadRequest)
	}
	contains(t, column(t, s.admin.do(id, "dorepo/grant", "caller", "later", "role", "read"), "text"), "nor a list")
	s.admin.revoke(id, "Later", "read")
}

// BenchmarkListingBesideLongRules lists 40 objects whose rules all differ. The first pass, which parses them, is not timed.
func BenchmarkListingBesideLongRules(b *testing.B) {
	for _, shape := range []struct {
		name, line string
		lines      int
	}{{"short", "accept:1037/5 %d/%x", 1}, {"names", "accept:x %d/%x", 49_999}, {"everyone", "accept:%d%x* *", 16_000}} {
		b.Run(shape.name, func(b *testing.B) {
			s := newSite(b, operations.Options{})
			s.admin.grant(s.id, "*", "list")
			for object := range 40 {
				var rules strings.Builder
				for line := range shape.lines {
					fmt.Fprintf(&rules, shape.line+"\n", object, line)
				}
				s.stored(s.admin.create(), rights.ObjectElement, rules.String())
			}
			stranger, began := s.anonymous(), time.Now()
			stranger.do(s.id, dop.OpListObjects)
			first := time.Since(began)
			for b.Loop() {
				stranger.do(s.id, dop.OpListObjects)
			}
			b.ReportMetric(first.Seconds()*1000, "first-ms")
		})
	}
}
