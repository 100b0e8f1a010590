package access

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo/rights"
)

// shownRights is the output of "rights show".
type shownRights struct {
	Object    string      `json:"object"`
	Creator   string      `json:"creator,omitempty"`
	Inherited bool        `json:"inherited"`
	Rules     []shownRule `json:"rules"`
	Warnings  []string    `json:"warnings,omitempty"`
}

type shownRule struct {
	Accept     bool     `json:"accept"`
	Caller     string   `json:"caller"`
	Roles      []string `json:"roles,omitempty"`
	Operations string   `json:"operations"`
	Parameters string   `json:"parameters"`
}

func fetchRights(ctx context.Context, c *command.Connection, id string, isDefault bool) (shownRights, error) {
	request := dop.Request{Object: id, Operation: "dorepo/rights"}
	request.Params.AddBool("default", isDefault)
	shown := shownRights{Rules: []shownRule{}}
	err := c.EachLine(ctx, request, func(line dop.Message) error {
		switch {
		case line.Is("rights"):
			shown.Object, shown.Creator, shown.Inherited = line.Get("objectid"), line.Get("creator"), line.Get("inherited") == "1"
		case line.Is("rule"):
			shown.Rules = append(shown.Rules, shownRule{line.Get("accept") == "1", line.Get("caller"), line.Array("roles"), line.Get("operations"), line.Get("parameters")})
		case line.Is("warning"):
			shown.Warnings = append(shown.Warnings, line.Get("text"))
		}
		return nil
	})
	return shown, err
}

func newRightsShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show [ID]", Short: "Show the rules of an object, or of the repository", Args: cobra.MaximumNArgs(1)}
	isDefault, asJSON := defaultRulesFlag(cmd), command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		ids, err := rightsTargets(c, args, *isDefault)
		if err != nil {
			return err
		}
		shown, err := fetchRights(cmd.Context(), c, ids[0], *isDefault)
		if err != nil {
			return err
		}
		if *asJSON {
			return terminal.PrintJSON(cmd.OutOrStdout(), shown)
		}
		return shown.print(cmd.OutOrStdout())
	})
}

func (s *shownRights) print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	switch {
	case s.Creator != "" && s.Inherited:
		fmt.Fprintf(table, "Created by %s, who may do anything.\n", terminal.Printable(s.Creator))
	case s.Creator != "":
		fmt.Fprintf(table, "Created by %s, who may do anything unless denied by name.\n", terminal.Printable(s.Creator))
	}
	switch {
	case len(s.Rules) == 0 && s.Inherited:
		fmt.Fprintln(table, "It follows the default rules. No rule allows anything. Administrators need none.")
	case len(s.Rules) == 0:
		fmt.Fprintln(table, "No rule allows anything. Administrators need none.")
	case s.Inherited:
		fmt.Fprintln(table, "It follows the default rules. The first that matches decides:")
	default:
		fmt.Fprintln(table, "The first rule that matches decides:")
	}
	for _, rule := range s.Rules {
		verdict, who := "deny", rule.Caller
		if rule.Accept {
			verdict = "allow"
		}
		if who == rights.Everyone {
			who = "everyone"
		}
		fmt.Fprintf(table, "  %s\t%s\t%s\n", verdict, terminal.Printable(who), terminal.Printable(rule.what()))
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(table, "Warning: %s.\n", terminal.Printable(warning))
	}
	return table.Flush()
}

func (r shownRule) what() string {
	what := cmp.Or(strings.Join(r.Roles, ", "), r.Operations)
	if r.Operations == rights.Everyone && !r.Accept {
		what = allRoles
	} else if r.Operations == rights.Everyone && strings.Contains(r.Caller, "*") {
		what += ", except changing the rights"
	}
	switch {
	case r.Parameters == "*":
		return what
	case !r.Accept && strings.EqualFold(r.Parameters, "dorepo.by=certificate"):
		return what + " by certificate"
	}
	return what + " if " + r.Parameters
}

// WarnOfRules prints the warnings about an element that has just been stored, if it holds rules.
func WarnOfRules(cmd *cobra.Command, c *command.Connection, id, element string) {
	if !slices.Contains([]string{rights.ObjectElement, rights.DefaultElement, rights.ListsElement, rights.ForwardingElement}, element) {
		return
	}
	// The element is stored, even if this server, or this caller, cannot say more.
	shown, _ := fetchRights(cmd.Context(), c, id, element == rights.DefaultElement)
	warn := warner(cmd)
	if element == rights.ObjectElement && shown.Inherited {
		warn("the file is empty, so the object follows the default rules")
	}
	for _, warning := range shown.Warnings {
		warn(warning)
	}
}

func newRightsCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check", Short: "List the stored rules that do not do what they seem to", Args: cobra.NoArgs,
		Long: "List the stored rules that do not do what they seem to, such as those that name\na list that is gone. It reads the rules of every object, and fails if it finds any.",
	}
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, _ []string) error {
		repository, err := c.Repository()
		if err != nil {
			return err
		}
		found := false
		check := func(id string, isDefault bool) error {
			shown, err := fetchRights(cmd.Context(), c, id, isDefault)
			if errors.Is(err, dop.ErrBadRequest) {
				shown.Warnings = []string{err.Error()}
			} else if err != nil && !errors.Is(err, dop.ErrNoSuchObject) {
				return err
			}
			for _, warning := range shown.Warnings {
				if shown.Inherited && strings.HasPrefix(warning, rights.DefaultElement) {
					continue
				}
				found = true
				if err := terminal.PrintRow(cmd.OutOrStdout(), *asJSON, map[string]string{"object": id, "warning": warning}, id, warning); err != nil {
					return err
				}
			}
			return nil
		}
		if err := check(repository, true); err != nil {
			return err
		}
		err = c.EachLine(cmd.Context(), dop.Request{Object: repository, Operation: dop.OpListObjects}, func(line dop.Message) error {
			return check(line.Get("objectid"), false)
		})
		if err == nil && found {
			err = errors.New("some rules do not do what they seem to")
		}
		return err
	})
}
