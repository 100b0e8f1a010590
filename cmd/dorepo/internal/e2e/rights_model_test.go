package e2e

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
)

var rightsRounds = flag.Int("rights-rounds", 6, "how many seeded sequences TestRightsAreWhatTheCommandsSaidAndShowPrints runs")

// person is a caller, with the certificate that it presents, if any.
type person struct {
	name, issuer string
	*client.Client
}

// in reports whether WHO, of a command or a printed rule, speaks of a name.
func in(who, name string) bool {
	who = strings.ToLower(strings.TrimPrefix(strings.TrimPrefix(who, "@"), testPrefix+"/"))
	return name != "" && (who == name || who == "everyone" || who == "editors" && (name == "bob" || name == "cat"))
}

// The deeds that are tried, and those that each role gives and that revoking it takes.
var (
	deeds = []string{"read", "secret", "write", "key", "delete", "manage"}
	gives = map[string][]string{"read": deeds[:2], "write": deeds[:3], "delete": {"delete"}, "own": deeds}
	takes = map[string][]string{"read": deeds[:2], "write": deeds[2:], "delete": {"delete"}, "own": deeds, "all": deeds}
)

// may tries a deed. Those that would disturb the object are sent with a flaw that only shows past the rights check.
func (p person) may(t *testing.T, id, deed string) bool {
	ctx := t.Context()
	var err error
	switch deed {
	case "read", "secret":
		var body io.Closer
		if body, err = p.Get(ctx, id, deed); err == nil {
			body.Close()
		}
	case "write":
		err = p.Put(ctx, id, "read", strings.NewReader("x"))
	case "key":
		err = p.GrantKey(ctx, id, strings.NewReader("x"))
	case "manage":
		err = p.Put(ctx, id, "internal.rights", strings.NewReader("not a rule"))
	case "delete":
		var stream *dop.Stream
		if stream, err = p.Invoke(ctx, dop.Request{Object: id, Operation: "dorepo/change", Params: dop.NewPairs("delete", "1", "revision", "stale")}); err == nil {
			_ = stream.CloseWrite() // the status says why it failed
			_, err = stream.ReadStatus()
			stream.Close()
		}
	}
	if !errors.Is(err, dop.ErrDenied) && !errors.Is(err, dop.ErrBadRequest) {
		must(t, err)
	}
	return !errors.Is(err, dop.ErrDenied)
}

var printedRule = regexp.MustCompile(`(?m)^  (allow|deny) +(\S+) +(.*)$`)

// readsInShow answers as a reader of "rights show" would.
func (p person) readsInShow(shown, deed string) bool {
	rules := printedRule.FindAllStringSubmatch(shown, -1)
	speaksOf := func(rule []string, deed string) bool {
		what := strings.TrimSuffix(rule[3], " by certificate")
		roles := strings.Split(what, ", ")
		switch what {
		case "1037/5 if elementid=secret":
			return deed == "secret"
		case "own, except changing the rights":
			return deed != "manage"
		}
		role := map[string]string{"secret": "read", "manage": map[string]string{"deny": "write"}[rule[1]]}[deed]
		return what == "own" || what == "all" || slices.Contains(roles, deed) || slices.Contains(roles, role)
	}
	barred := func(deed string) bool {
		return p.issuer != "" && slices.ContainsFunc(rules, func(rule []string) bool {
			return rule[1] == "deny" && strings.EqualFold(rule[2], testPrefix+"/"+p.name) && !strings.Contains(rule[3], " if ") && speaksOf(rule, deed)
		})
	}
	verdict := func(deed string) string {
		issuer := p.issuer
		if barred(deed) {
			issuer = ""
		}
		first := func(byName bool) string {
			for _, rule := range rules {
				if !strings.HasSuffix(rule[3], "certificate") && speaksOf(rule, deed) && (in(rule[2], p.name) || in(rule[2], issuer)) && (!byName || rule[2] != "everyone") {
					return rule[1]
				}
			}
			return ""
		}
		creator := strings.Contains(shown, "by "+testPrefix+"/ann,") && (p.name == "ann" || issuer == "ann")
		if creator && (!strings.Contains(shown, "unless denied by name") || first(true) != "deny") {
			return "allow"
		}
		return first(false)
	}
	if deed == "key" && (verdict("write") == "deny" || verdict("write") == "" && barred("write")) {
		return false
	}
	return verdict(deed) == "allow"
}

// modelled is what the commands have said of one object, or of the default rules.
type modelled struct {
	id, creator string
	chosen      bool            // a command has named it
	revoked     map[string]bool // by WHO and deed, until that is granted again
	could       map[string]bool // by person and deed, at the last step
}

// expects says whether a person must be able to do a deed after a command, and whether they must not.
func (m *modelled) expects(p person, deed, verb, who, role string, toDefault, guarded bool) (must, mustNot bool) {
	could, named := m.could[fmt.Sprint(p.name, p.issuer, deed)], in(who, p.name)
	concerned := named || in(who, p.issuer)
	switch {
	case toDefault && p.name == m.creator:
		return true, false
	case verb == "grant" && (!concerned || !slices.Contains(gives[role], deed)):
		// To get write back is to be an owner again, if that was all that was taken.
		return could, !could && (!concerned || role != "write" || deed != "key" && deed != "manage")
	case verb == "grant" && deed == "secret" && guarded:
		return could, !could && p.name != m.creator && p.issuer != m.creator
	case verb == "grant" && named && strings.EqualFold(who, p.name):
		return could || p.issuer == "" || !m.revoked[p.issuer+deed] && !m.revoked[p.issuer+"write"], false
	case verb == "grant":
		denied := false
		for _, other := range []string{p.name, p.issuer, "@editors"} {
			denied = denied || m.revoked[other+deed] || deed == "key" && m.revoked[other+"write"]
		}
		// A certificate gives nothing that was revoked by name while somebody could lend it.
		return could || !denied && (deed != "manage" || who != "everyone"), !could && !named && m.revoked[p.name+deed] && m.creator != "admin"
	case !concerned || !slices.Contains(takes[role], deed):
		// A wildcard that is spelled out keeps only what the other roles give.
		return could && (who != "everyone" || deed != "key"), !could
	}
	return false, !could || strings.EqualFold(who, p.name) || who == "everyone" && p.name == "nobody"
}

// TestRightsAreWhatTheCommandsSaidAndShowPrints runs seeded commands, and after each has everybody try everything.
func TestRightsAreWhatTheCommandsSaidAndShowPrints(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--log-level", "warn")
	var history []string
	run := func(args ...string) string {
		var out bytes.Buffer
		root := cli.NewRootCommand("")
		root.SetArgs(append(args, "--data", s.data))
		root.SetOut(&out)
		root.SetErr(io.Discard)
		if err := root.ExecuteContext(t.Context()); err != nil {
			t.Fatal(args, err)
		}
		return out.String()
	}
	key, err := handle.GenerateKey(2048)
	must(t, err)
	public := writeFile(t, "key", key.Public().Marshal())
	for _, name := range []string{"ann", "bob", "cat", "staff"} {
		run("user", "add", name, "--public-key", public, "--role", "deposit", "-o", filepath.Join(t.TempDir(), name))
	}
	admin, repository := s.connect().Client, s.info.RepositoryID()
	people := []person{{name: "ann"}, {name: "bob"}, {name: "cat"}, {name: "staff"}, {name: "bob", issuer: "staff"}, {name: "bob", issuer: "ann"}, {name: "ann", issuer: "staff"}}
	for i, p := range people {
		var certificates [][]byte
		if p.issuer != "" {
			lent := dop.Delegation{Subject: testPrefix + "/" + p.name, Issuer: testPrefix + "/" + p.issuer, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
			der, err := dop.IssueCertificate(lent, key)
			must(t, err)
			certificates = append(certificates, der)
		}
		people[i].Client = admin.As(dop.KeyAuth(testPrefix+"/"+p.name, key, certificates...))
	}
	people = append(people, person{name: "nobody", Client: admin.As(nil)})
	for _, p := range people {
		defer p.Close()
	}
	put := func(id, element, text string) { must(t, admin.Put(t.Context(), id, element, strings.NewReader(text))) }
	put(repository, "internal.defined_rights", "editors\n"+testPrefix+"/bob\n"+testPrefix+"/cat\n")

	for round := range *rightsRounds {
		random, guarded := rand.New(rand.NewPCG(uint64(round), 15)), round%2 == 0
		pick := func(from ...string) string { return from[random.IntN(len(from))] }
		// Long files take another path through the caches.
		defaults := strings.Repeat("# A comment.\n", round%3*200)
		if guarded {
			defaults += "reject:1037/5 * elementid=secret\n"
		}
		put(repository, "internal.default_rights", defaults)
		history = []string{fmt.Sprintf("round %d; guarded: %v", round, guarded)}
		objects := []*modelled{{creator: "ann"}, {creator: "admin"}}
		for i, creator := range []*client.Client{people[0].Client, admin} {
			m := objects[i]
			m.revoked, m.could = map[string]bool{}, map[string]bool{}
			m.id, err = creator.Create(t.Context(), client.CreateOptions{})
			must(t, err)
			put(m.id, "read", "x")
			put(m.id, "secret", "x")
			for _, p := range people {
				for _, deed := range deeds {
					m.could[fmt.Sprint(p.name, p.issuer, deed)] = p.name == m.creator || p.issuer == m.creator
				}
			}
		}
		for range 14 {
			verb, who, role := pick("grant", "revoke"), pick("ann", "bob", "BOB", "staff", "@editors", "everyone", "everyone"), pick("read", "read", "write", "write", "delete", "own")
			if verb == "revoke" && role == "own" {
				role = pick("own", "all", "all")
			}
			target := pick(objects[0].id, objects[0].id, objects[1].id, "--default", "--default")
			history = append(history, strings.Join([]string{verb, who, role, target}, " "))
			run("rights", verb, who, role, target)
			for _, m := range objects {
				reached := target == m.id || target == "--default" && !m.chosen
				m.chosen = m.chosen || target == m.id
				shown := run("rights", "show", m.id)
				for _, p := range people {
					for _, deed := range deeds {
						who, cell := strings.ToLower(who), fmt.Sprint(p.name, p.issuer, deed)
						must, mustNot := m.could[cell], !m.could[cell]
						if reached {
							must, mustNot = m.expects(p, deed, verb, who, role, !m.chosen, guarded)
						}
						can, printed := p.may(t, m.id, deed), p.readsInShow(shown, deed)
						if can != printed || must && !can || mustNot && can {
							t.Fatalf("%s, with a certificate of %q, can %s %s: %v; show says %v\n%s\n%s", p.name, p.issuer, deed, m.id, can, printed, strings.Join(history, "\n"), shown)
						}
						m.could[cell] = can
					}
				}
				for _, deed := range map[string]map[string][]string{"grant": gives, "revoke": takes}[verb][role] {
					if reached {
						m.revoked[strings.ToLower(who)+deed] = verb == "revoke"
					}
				}
			}
		}
	}
}
