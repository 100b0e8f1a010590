package e2e

import (
	"strings"
	"testing"
)

func TestRightsCommandsWarnAndKeepAChoice(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	id := s.run("put", writeFile(t, "note.txt", []byte("hello")), "--public")
	s.run("rights", "revoke", "everyone", "all", id)
	s.run("rights", "grant", "everyone", "read", "--default")
	s.try("get", id, "--anonymous").fails(t, "the role read")
	s.run("rights", "reset", id)
	wantPhrases(t, s.run("get", id, "--anonymous"), "hello")

	s.try("rights", "revoke", "@editros", "all", id).fails(t, `"editros"`, "nor a list")
	for _, doubtful := range [][]string{{"cert", "issue", "bbo"}, {"rights", "revoke", "bbo", "all", id}} {
		result := s.try(doubtful...)
		if result.succeeds(t); strings.Count(result.stderr, "Warning: there is no identity") != 1 {
			t.Errorf("%q says %q", doubtful, result.stderr)
		}
	}
	s.run("rights", "reset", id)
	s.run("rights", "check")

	putRules := func(text string) outcome {
		return s.try("put", writeFile(t, "rules", []byte(text)), "--to", id, "--name", "internal.rights", "--replace")
	}
	refused := putRules("# Closed.\nreject:write * *\n")
	if refused.fails(t, "line 2", "1037/6"); strings.Contains(refused.stderr, "dorepo put") {
		t.Errorf("the advice is to fail again: %s", refused.stderr)
	}
	wantPhrases(t, putRules("accept:1037/5 later *\n").stderr, "Warning: internal.rights, line 1")
	wantPhrases(t, putRules("").stderr, "follows the default rules")

	s.run("rights", "grant", "@later", "write", id)
	if shown := s.run("rights", "show", id); strings.Contains(shown, "allow  later") || !strings.Contains(shown, `Warning: internal.rights, line 2: "later"`) {
		t.Errorf("show prints\n%s", shown)
	}
	check := s.try("rights", "check")
	check.fails(t, "do not do what they seem to")
	wantPhrases(t, check.stdout, id+"\tinternal.rights, line 2")
}
