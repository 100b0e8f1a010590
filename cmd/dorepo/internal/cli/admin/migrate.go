package admin

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/mirror"
)

func newMigrateCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "migrate", Short: "Check a move from CNRI's servers"}
	return command.WithSubcommands(cmd, newMigrateCheckCommand())
}

func newMigrateCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Compare every handle and object with the servers that are followed",
		Long: `Wait for the latest changes, then compare every handle and object with the
servers that are followed, and list what gives other rights here than there.
It fails if anything is missing, extra or different, or if access is wider.`,
		Args: cobra.NoArgs,
	}
	quick := cmd.Flags().Bool("quick", false, "compare elements by their size and times, without reading them")
	repair := cmd.Flags().Bool("repair", false, "copy again what is missing or differs")
	allowWider := cmd.Flags().Bool("allow-wider", false, "do not fail because access is wider here")
	command.OwnFlagsOnCommandLine(cmd)
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, _ []string) (err error) {
		request := dop.Request{Operation: "dorepo/migrate-check", Params: dop.NewPairs("quick", strconv.FormatBool(*quick), "repair", strconv.FormatBool(*repair))}
		if request.Object, err = c.Repository(); err != nil {
			return err
		}
		// If a flow is stuck, the comparison shows what that costs.
		status, stuck := mirror.ReadStatus(cmd.Context(), c.Client)
		if stuck == nil && len(status.Flows) > 0 {
			_, stuck = awaitCopies(cmd.Context(), c.Client, status)
		}
		if stuck != nil && !errors.Is(stuck, errNotCopied) {
			return stuck
		}
		out, report := cmd.OutOrStdout(), migrationReport{Findings: map[string]int{}, causes: map[cause][]string{}, counts: map[cause]int{}}
		if err := c.EachLine(cmd.Context(), request, func(line dop.Message) error {
			if line.Is("summary") {
				return report.finish(line)
			} else if !line.Is("finding") {
				return nil
			}
			f := finding{cause{line.Get("kind"), line.Get("problem")}, line.Get("name"), line.Get("part")}
			if report.Findings[f.Kind]++; *asJSON {
				return terminal.PrintJSON(out, f)
			}
			report.add(f)
			return nil
		}); err != nil {
			return err
		}
		switch {
		case !report.finished:
			return errors.New("the check did not finish")
		case *asJSON:
			err = terminal.PrintJSON(out, report)
		default:
			err = report.print(out)
		}
		return cmp.Or(err, report.verdict(*repair, *allowWider), stuck)
	})
}

// findingKinds are in the order in which they are printed.
var findingKinds = []string{"missing", "differs", "extra", "wider", "narrower", "note"}

type cause struct {
	Kind    string `json:"kind"`
	Problem string `json:"problem"`
}

type finding struct {
	cause
	Name string `json:"name"`
	Part string `json:"part,omitempty"`
}

// migrationReport is what a check has compared and found.
type migrationReport struct {
	Handles  int64          `json:"handles"`
	Objects  int64          `json:"objects"`
	Elements int64          `json:"elements"`
	Findings map[string]int `json:"findings"` // by kind

	finished bool
	causes   map[cause][]string // to the first few places
	counts   map[cause]int
}

func (r *migrationReport) add(f finding) {
	const shown = 10
	if r.counts[f.cause]++; r.counts[f.cause] <= shown {
		r.causes[f.cause] = append(r.causes[f.cause], strings.TrimSpace(f.Name+"  "+f.Part))
	}
}

func (r *migrationReport) finish(summary dop.Message) (err error) {
	for key, count := range map[string]*int64{"handles": &r.Handles, "objects": &r.Objects, "elements": &r.Elements} {
		if *count, err = summary.Int(key, 0); err != nil {
			return err
		}
	}
	r.finished = true
	return nil
}

func (r *migrationReport) print(out io.Writer) error {
	var text strings.Builder
	for _, c := range slices.SortedFunc(maps.Keys(r.causes), func(a, b cause) int {
		return cmp.Or(cmp.Compare(slices.Index(findingKinds, a.Kind), slices.Index(findingKinds, b.Kind)), cmp.Compare(a.Problem, b.Problem))
	}) {
		fmt.Fprintf(&text, "%s: %s\n", terminal.Printable(c.Kind), terminal.Printable(c.Problem))
		for _, place := range slices.Sorted(slices.Values(r.causes[c])) {
			fmt.Fprintf(&text, "  %s\n", terminal.Printable(place))
		}
		if more := r.counts[c] - len(r.causes[c]); more > 0 {
			fmt.Fprintf(&text, "  and %d more, which --json lists\n", more)
		}
	}
	fmt.Fprintf(&text, "Compared %d handles, %d objects and %d elements.", r.Handles, r.Objects, r.Elements)
	for i, kind := range findingKinds[:len(findingKinds)-1] {
		fmt.Fprintf(&text, "%s %s: %d", strings.Repeat(",", min(i, 1)), kind, r.Findings[kind])
	}
	text.WriteString("\nA few rights change in every move: see \"What changes for everyone\" in docs/migrate.md.\n")
	_, err := io.WriteString(out, text.String())
	return err
}

func (r *migrationReport) verdict(repaired, allowWider bool) error {
	switch faults := r.Findings["missing"] + r.Findings["differs"]; {
	case faults > 0 && repaired:
		return errors.New("the copy differed from the old servers, and what could be has been copied again\nRun the check once more")
	case faults > 0:
		return errors.New("the copy differs from the old servers\nIf nobody is writing to them, run the check with --repair")
	case r.Findings["extra"] > 0:
		return errors.New("the copy has more than the old servers\nIf nobody is writing to them, remove that after the move")
	case r.Findings["wider"] > 0 && !allowWider:
		return errors.New("some may do more here than on the old servers\nChange that there, or accept it with --allow-wider")
	}
	return nil
}
