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
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo/rights"
)

const (
	// GrantOperation gives a caller a role.
	GrantOperation  = "dorepo/grant"
	revokeOperation = "dorepo/revoke"
	allRoles        = "all"
)

var repositoryRoles = []string{"list", "deposit", "audit", "push"}

const rolesHelp = `WHO is a user's name, any handle, "everyone", or @LIST for a named list.

Roles on objects; give IDs, or --default for all objects without rules of their own:
  read     read elements and attributes
  write    read, and change elements and attributes
  delete   delete the object
  own      anything, including changing its rights
Roles on the repository; give no ID:
  list     list, search and follow the log, as far as they may read
  deposit  list, and create objects, which are then their own
  audit    read the audit, and verify stored bytes
  push     send transactions as a mirror does, which can change any object or rule`

func newRightsCommand() *cobra.Command {
	grant := newRightsChangeCommand(GrantOperation, &cobra.Command{
		Use: "grant WHO ROLE [ID...]", Short: "Give someone a role", Long: "Give someone a role.\n\n" + rolesHelp,
		Example: `  dorepo rights grant alice deposit
  dorepo rights grant bob write local/report
  dorepo rights grant everyone read --default`,
	})
	revoke := newRightsChangeCommand(revokeOperation, &cobra.Command{
		Use: "revoke WHO ROLE|all [ID...]", Short: "Take a role, or all rights, from someone",
		Long: "Take a role, or all rights, from someone. Whoever would keep them as the creator,\nor as one of a group, is rejected by name.\n\n" + rolesHelp,
		Example: `  dorepo rights revoke everyone all local/report
  dorepo rights revoke alice deposit`,
	})
	return command.WithSubcommands(&cobra.Command{Use: "rights", Short: "Show and change who may do what"}, newRightsShowCommand(), grant, revoke)
}

func defaultRulesFlag(cmd *cobra.Command) *bool {
	isDefault := cmd.Flags().Bool("default", false, "the rules of all objects that have none of their own")
	settings.CommandLineOnly(cmd.Flags(), "default")
	return isDefault
}

func newRightsChangeCommand(operation string, cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.MinimumNArgs(2)
	isDefault := defaultRulesFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		role, ids := strings.ToLower(args[1]), args[2:]
		everything := role == allRoles && operation == revokeOperation
		if len(ids) == 0 && !*isDefault && !everything && !slices.Contains(repositoryRoles, role) {
			return fmt.Errorf("%q is not a role on the repository (%s); for one on objects, give their IDs or --default", role, strings.Join(repositoryRoles, ", "))
		}
		who, err := ruleCaller(cmd, c, args[0], operation == GrantOperation)
		if err != nil {
			return err
		}
		params := dop.NewPairs("caller", who)
		params.AddBool("default", *isDefault)
		if !everything {
			params.Add("role", role)
		}
		if ids, err = rightsTargets(c, ids, *isDefault); err != nil {
			return err
		}
		for _, id := range ids {
			if err := changeRights(cmd.Context(), c, operation, id, params); err != nil {
				return err
			}
		}
		if *isDefault {
			cmd.PrintErrln("Objects with rules of their own, such as those made public, are not affected.")
		}
		return nil
	})
}

// ruleCaller reads WHO. A mistyped name fails a grant, which whoever later took that name would get.
func ruleCaller(cmd *cobra.Command, c *command.Connection, who string, mustExist bool) (string, error) {
	if list, found := strings.CutPrefix(who, "@"); found {
		return list, nil
	}
	if slices.Contains([]string{rights.Everyone, "everyone", "anyone"}, strings.ToLower(who)) {
		return rights.Everyone, nil
	}
	id, err := identityID(c, who)
	if err != nil || id == dop.AnonymousID {
		return id, err
	}
	if _, err := c.Resolver.Resolve(cmd.Context(), id, handle.TypePublicKey); errors.Is(err, handle.ErrNotFound) {
		if mustExist {
			return "", fmt.Errorf(`there is no identity %s; see "dorepo user ls"`, id)
		}
		cmd.PrintErrf("Warning: there is no identity %s.\n", terminal.Printable(id))
	}
	return id, nil
}

// rightsTargets returns the objects named, or else the repository.
func rightsTargets(c *command.Connection, args []string, isDefault bool) (ids []string, err error) {
	if len(args) == 0 {
		repository, err := c.Repository()
		return []string{repository}, err
	}
	if isDefault {
		return nil, errors.New("give either IDs or --default")
	}
	return command.ObjectIDs(args)
}

func changeRights(ctx context.Context, c *command.Connection, operation, id string, params dop.Pairs) error {
	return c.EachLine(ctx, dop.Request{Object: id, Operation: operation, Params: params}, func(dop.Message) error { return nil })
}

// shownRights is the output of "rights show".
type shownRights struct {
	Object    string      `json:"object"`
	Creator   string      `json:"creator,omitempty"`
	Inherited bool        `json:"inherited"`
	Rules     []shownRule `json:"rules"`
}

type shownRule struct {
	Accept     bool     `json:"accept"`
	Caller     string   `json:"caller"`
	Roles      []string `json:"roles,omitempty"`
	Operations string   `json:"operations"`
	Parameters string   `json:"parameters"`
}

func newRightsShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show [ID]", Short: "Show the rules of an object, or of the repository", Args: cobra.MaximumNArgs(1)}
	isDefault, asJSON := defaultRulesFlag(cmd), command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		ids, err := rightsTargets(c, args, *isDefault)
		if err != nil {
			return err
		}
		request := dop.Request{Object: ids[0], Operation: "dorepo/rights"}
		request.Params.AddBool("default", *isDefault)
		shown := shownRights{Rules: []shownRule{}}
		if err := c.EachLine(cmd.Context(), request, func(line dop.Message) error {
			if line.Is("rights") {
				shown.Object, shown.Creator, shown.Inherited = line.Get("objectid"), line.Get("creator"), line.Get("inherited") == "1"
			} else if line.Is("rule") {
				shown.Rules = append(shown.Rules, shownRule{line.Get("accept") == "1", line.Get("caller"), line.Array("roles"), line.Get("operations"), line.Get("parameters")})
			}
			return nil
		}); err != nil {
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
	if s.Creator != "" {
		fmt.Fprintf(table, "Created by %s, who may do anything unless denied by name.\n", terminal.Printable(s.Creator))
	}
	switch {
	case len(s.Rules) == 0:
		fmt.Fprintln(table, "No rule allows anything. Administrators need none.")
	case s.Inherited:
		fmt.Fprintln(table, "It follows the default rules. The first that matches decides:")
	default:
		fmt.Fprintln(table, "The first rule that matches decides:")
	}
	for _, rule := range s.Rules {
		verdict, who, what := "deny", rule.Caller, cmp.Or(strings.Join(rule.Roles, ", "), rule.Operations)
		if rule.Accept {
			verdict = "allow"
		} else if rule.Operations == rights.Everyone {
			what = allRoles
		}
		if who == rights.Everyone {
			who = "everyone"
		}
		if rule.Parameters != "*" {
			what += " if " + rule.Parameters
		}
		fmt.Fprintf(table, "  %s\t%s\t%s\n", verdict, terminal.Printable(who), terminal.Printable(what))
	}
	return table.Flush()
}
