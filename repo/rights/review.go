package rights

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/dorepo/dorepo/handle"
)

// The work of a review is bounded; what lies beyond a bound goes without a warning, but never without a refusal.
const (
	maxWarnings = 20
	maxLookUps  = 200
	// maxCompared is how many grants a rejection is compared with, and how many alternatives each may have.
	maxCompared = 32
)

// Vocabulary is what the words of a rule can stand for in one repository.
type Vocabulary struct {
	Case   handle.Case
	Lists  Lists
	Prefix string
	// Operations and Parameters are those that rules are asked about, after handle.Fold.
	// OnElements are those of the operations that see an elementid, and Elsewhere those that this object never meets.
	Operations, OnElements, Elsewhere, Parameters []string
	// Instead says what to write for each word that is easily taken for an operation, after handle.Fold.
	Instead map[string]string
	// Exempt has the keys of the callers to whom no rule applies.
	Exempt []string
	// Exists reports whether there is a handle under the Prefix.
	Exists func(name string) bool
}

// Review is what a file that parses really says.
type Review struct {
	// InForce has the rules of an ObjectElement or DefaultElement, without the words that match nothing.
	InForce []Line
	// Warnings say, each with its line, where the file does not do what it seems to.
	Warnings []string
	// Refusal is the first of them that keeps the file from being written. One that is stored works as ever.
	Refusal error
}

// gravity is what follows from a flaw.
type gravity int

const (
	doubtful gravity = iota + 1 // a warning
	idle                        // and the word matches nothing
	pending                     // and it is refused, but in a grant, which is safe while it waits for its list
	wrong                       // and it is refused anywhere
)

type flaw struct {
	gravity
	text string
}

func flawed(g gravity, format string, args ...any) flaw { return flaw{g, fmt.Sprintf(format, args...)} }

type reviewer struct {
	Vocabulary
	Review
	forwarding bool // the operations may be those of another server
	number     int
	accept     bool
	lookUps    int
	grants     []numbered
}

type numbered struct {
	number int
	rule
}

// Review reads an element, and finds the words that can match nothing. The error is that of Check.
func (v Vocabulary) Review(name string, data []byte) (Review, error) {
	if err := Check(name, data); err != nil {
		return Review{}, err
	}
	r := reviewer{Vocabulary: v, forwarding: name == ListsElement || name == ForwardingElement}
	review := map[string]func(string){ObjectElement: r.rule, DefaultElement: r.rule, ListsElement: r.member, ForwardingElement: r.route}[name]
	if review == nil {
		return Review{}, nil
	}
	err := eachLine(data, func(number int, line string) error {
		if r.number = number; line != "" {
			review(line)
		}
		return nil
	})
	return r.Review, err
}

// Caller says why a name is not that of a caller, if it is not, and whether a list or an identity may yet be given it.
func (v Vocabulary) Caller(name string) (problem string, mayCome bool) {
	r := reviewer{Vocabulary: v}
	word := v.Case.Key(name)
	f := r.caller(pattern{word}, name)
	prefix, suffix, isHandle := strings.Cut(word, "/")
	switch exists := f.gravity == 0 && prefix == handle.Fold(v.Prefix); {
	case exists, !isHandle, f.gravity == wrong:
	case strings.Contains(word, "*"):
		f = flawed(doubtful, "%.100q is taken as one name; only rules that are written by hand have wildcards", name)
	case f.gravity == 0:
	// The commands put the prefix before a bare word.
	case v.Lists.identities[suffix] != nil:
		f = flawed(wrong, "%s; for the list of that name, put an @ before it", f.text)
	case callerWords[suffix] != "":
		f = flawed(wrong, "%s; for strangers, write everyone", f.text)
	}
	return f.text, f.gravity != wrong
}

// note records a flaw, and reports whether its word can still match.
func (r *reviewer) note(f flaw) bool {
	if f.gravity == 0 {
		return true
	}
	text := fmt.Sprintf("line %d: %s", r.number, f.text)
	refused := r.Refusal == nil && (f.gravity == wrong || f.gravity == pending && !r.accept)
	if refused {
		r.Refusal = fmt.Errorf("line %d: %s", r.number, f.text)
	}
	if len(r.Warnings) < maxWarnings || refused {
		r.Warnings = append(r.Warnings, text)
	}
	return f.gravity == doubtful
}

// words judges each alternative of a field, and returns the text of those that can match.
func (r *reviewer) words(f field, text string, judge func(p pattern, text string) flaw) string {
	var live []string
	for i, word := range alternatives(text) {
		if r.note(judge(f[i], word)) {
			live = append(live, word)
		}
	}
	return strings.Join(live, ",")
}

func (r *reviewer) rule(line string) {
	parsed, fields, _ := parseRule(line, r.Case)
	r.accept = parsed.accept
	shown := Line{parsed.accept, r.words(parsed.operations, fields[0], r.operation), r.words(parsed.callers, fields[1], r.ruledCaller), cmp.Or(fields[2], "*")}
	if shown.Operations == "" || shown.Callers == "" || slices.ContainsFunc(parsed.conditions, func(c condition) bool { return !r.note(r.condition(c, parsed.operations)) }) {
		return
	}
	r.note(r.outweighed(parsed))
	// To deny someone outright is to bar their certificates too.
	if outright := (Line{false, shown.Operations, shown.Callers, "*"}); !parsed.bar || len(r.InForce) == 0 || r.InForce[len(r.InForce)-1] != outright {
		r.InForce = append(r.InForce, shown)
	}
}

func (r *reviewer) route(line string) {
	head, fields, _ := parseHead(line, r.Case)
	r.accept = head.accept
	r.words(head.operations, fields[0], r.operation)
	r.words(head.callers, fields[1], r.caller)
	r.identities(fields[2])
	for _, option := range splitUnescaped(strings.Join(fields[3:], ""), '&') {
		switch name, value, _ := strings.Cut(option, "="); handle.Fold(name) {
		case "certs":
			r.identities(value)
		case "proxy_id":
			if !slices.Contains([]string{"repo", "caller", "client"}, handle.Fold(value)) {
				r.note(flawed(wrong, "proxy_id=%.100s means proxy_id=caller; write that, or proxy_id=repo", value))
			}
		}
	}
}

func (r *reviewer) identities(text string) {
	f, _ := parseField(text, r.Case.Key)
	r.words(f, text, r.caller)
}

// member reviews a line of the lists, which must be those of the Vocabulary.
func (r *reviewer) member(line string) {
	f, _ := parseField(line, r.Case.Key)
	r.words(f, line, func(p pattern, text string) flaw {
		folded := p.keyed(handle.Fold)
		if r.Instead[folded.sample()] != "" || folded[0] != anonymous && isOperationPrefix(folded[0]) {
			return r.operation(folded, text)
		}
		return r.caller(p, text)
	})
}

const anonymous = "1037/anon"

func isOperationPrefix(word string) bool {
	return strings.HasPrefix(word, "1037/") || strings.HasPrefix(word, "dorepo/")
}

// ofCNRI matches the operations that CNRI's server defines, which files written for it may name.
var ofCNRI = regexp.MustCompile(`^1037/([1-4]?\d|5[0-7]|search|reindex|indexuptodate)$`)

func (r *reviewer) operation(p pattern, text string) flaw {
	word := p.sample()
	covered := func(operation string) bool { return field{p}.match(operation, r.Lists.operations) != unmatched }
	switch list := r.Lists.operations[word]; {
	case r.forwarding && (list != nil || !p.literal() || strings.Contains(word, "/")), list != nil && len(list.names)+len(list.wildcards) == 0:
	case !r.accept && slices.Contains(r.Elsewhere, word):
		return flawed(idle, "%s is an operation of the repository, so to reject it here does nothing", text)
	case slices.ContainsFunc(r.Operations, covered):
	case list != nil:
		return flawed(pending, "the list %.100q has no operations", text)
	case r.Instead[word] != "":
		return flawed(wrong, "%q matches nothing: %s", text, r.Instead[word])
	case ofCNRI.MatchString(word):
		return flawed(idle, "%s is not an operation of this server", text)
	case isOperationPrefix(word), strings.Trim(word, "0123456789") == "":
		return flawed(wrong, "%.100q is not an operation, such as 1037/5", text)
	case strings.HasPrefix(word, "@"):
		return flawed(wrong, "%.100q matches nothing: a rule names a list without the @", text)
	default:
		return flawed(pending, "%.100q is neither an operation, such as 1037/5, nor a list in %s", text, ListsElement)
	}
	return flaw{}
}

func (r *reviewer) ruledCaller(p pattern, text string) flaw {
	if !r.accept && slices.Contains(r.Exempt, p.sample()) {
		return flawed(idle, "no rule can take away the rights of %s here", text)
	}
	return r.caller(p, text)
}

// callerWords has what to write for the words that people use for callers.
var callerWords = map[string]string{
	"everyone": "*", "everybody": "*", "anyone": "*", "anybody": "*", "all": "*", "public": "*", "anonymous": anonymous, "anon": anonymous,
}

func (r *reviewer) caller(p pattern, text string) flaw {
	word := p.sample()
	prefix, suffix, isHandle := strings.Cut(word, "/")
	switch {
	case r.Lists.identities[word] != nil, p.matches(anonymous):
	case callerWords[word] != "":
		return flawed(wrong, "%q matches nobody: write %s", text, callerWords[word])
	case strings.HasPrefix(word, "@"):
		return flawed(wrong, "%.100q matches nobody: only the commands put an @ before a list's name", text)
	case isOperationPrefix(word):
		return flawed(wrong, "%.100q is not a caller; a rule has the operation first, and then the caller", text)
	case isHandle && (prefix == "" || suffix == "" || strings.ContainsAny(prefix, `:"'<“‘`) || strings.ContainsFunc(prefix, unicode.IsSpace)):
		return flawed(wrong, "%.100q matches nobody: write a handle as PREFIX/NAME, with nothing around it", text)
	case !p.literal():
		if !isHandle && p[0] != "" && !unicode.IsDigit(rune(p[0][0])) && !strings.HasPrefix(handle.Fold(r.Prefix), p[0]) {
			return flawed(doubtful, "%.100q matches no user here, whose names start with %s/", text, r.Prefix)
		}
	case !isHandle && r.exists(r.Prefix+"/"+text, false):
		return flawed(wrong, "%q matches nobody: write %s/%s", text, r.Prefix, text)
	case !isHandle:
		return flawed(pending, "%.100q is neither a handle, such as %s/alice, nor a list in %s", text, r.Prefix, ListsElement)
	case prefix != handle.Fold(r.Prefix) || r.exists(word, true):
	case strings.Contains(suffix, " #") || strings.Contains(suffix, "\t#") || strings.Contains(handle.Fold(suffix), prefix+"/"):
		return flawed(wrong, "there is no identity %.100q; put a comma between names, and a comment on a line of its own", text)
	default:
		return flawed(doubtful, "there is no identity %.100q", text)
	}
	return flaw{}
}

func (r *reviewer) exists(name string, presumed bool) bool {
	if r.lookUps++; r.lookUps > maxLookUps {
		return presumed
	}
	return r.Exists(name)
}

func (r *reviewer) condition(c condition, operations field) flaw {
	onElements := slices.ContainsFunc(r.OnElements, func(o string) bool { return operations.match(o, r.Lists.operations) != unmatched })
	isFlag := func(p pattern) bool { return p.matches("0") || p.matches("1") }
	switch {
	case c.key == elementParam && !onElements:
		return flawed(pending, "none of the line's operations has an elementid")
	case c.key == elementParam && !slices.ContainsFunc(c.values, func(p pattern) bool { return p.sample() != "" }):
		return flawed(pending, "no element has an empty name; quote a field that holds a space")
	case c.key == "append" && onElements && !slices.ContainsFunc(c.values, isFlag):
		return flawed(wrong, "rules see append only as 1 or 0")
	case onElements && !strings.HasPrefix(c.key, "att.") && !slices.Contains(r.Parameters, c.key):
		f := flawed(wrong, "%.100q is not a parameter, such as elementid or att.title", c.key)
		if r.accept {
			f.gravity = doubtful // it admits any caller who sends it
		}
		return f
	}
	return flaw{}
}

// outweighed finds a rejection that comes too late.
func (r *reviewer) outweighed(line rule) flaw {
	if line.bar || max(len(line.operations), len(line.callers)) > maxCompared {
		return flaw{}
	}
	if line.accept {
		if line.conditions == nil && len(r.grants) < maxCompared {
			r.grants = append(r.grants, numbered{r.number, line})
		}
		return flaw{}
	}
	includes := func(wide, narrow field, lists map[string]*list) bool {
		return !slices.ContainsFunc(narrow, func(p pattern) bool { return wide.match(p.sample(), lists) == unmatched })
	}
	for _, grant := range r.grants {
		if includes(grant.callers, line.callers, r.Lists.identities) && includes(grant.operations, line.operations, r.Lists.operations) {
			return flawed(doubtful, "line %d has already allowed what this one rejects, and the first that matches decides", grant.number)
		}
	}
	return flaw{}
}
