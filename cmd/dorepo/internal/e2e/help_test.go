package e2e

import (
	"strings"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli"
)

func TestHelpGroupsCommandsAndFlags(t *testing.T) {
	t.Parallel()
	help := func(args ...string) string { return runProgram(t, nil, append(args, "--help")...).succeeds(t) }
	wantPhrases(t, help(), "Server:\n  serve", "Objects:\n  put")
	wantPhrases(t, help("serve"), "help for serve\n\nEveryday settings:\n      --data", "(default 24h)")
	for _, name := range strings.Fields("put get ls show attr rm log versions revert undelete publish purge invoke search bench") {
		wantPhrases(t, help(name), "Examples:\n  dorepo "+name, "Connection flags:\n      --data")
	}
}

func TestMistypedCommandLinesFail(t *testing.T) {
	t.Parallel()
	for _, cmd := range cli.NewRootCommand("").Commands() {
		if cmd.HasSubCommands() {
			runProgram(t, nil, cmd.Name(), "nonsense").fails(t, `unknown command "nonsense"`)
		}
	}
	runProgram(t, nil, "serch").fails(t, "Did you mean this?\n  ", "  search\n")
	runProgram(t, nil, "handle", "ls", "--homed", "--derived").fails(t, "[derived homed] were all set")
}
