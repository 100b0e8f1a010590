package objects

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo/search"
)

// searchPageSize is the page in which --all fetches its hits.
const searchPageSize = 1000

type searchCommand struct {
	limit, page  int
	all, noWait  bool
	sort, fields []string
	asJSON       *bool
}

func newSearchCommand() *cobra.Command {
	var s searchCommand
	cmd := &cobra.Command{
		Use:   "search QUERY",
		Short: "Find objects by their attributes",
		Long: `Find objects by their attributes, and print their IDs.

A query has words, "phrases", FIELD:VALUE, AND, OR, NOT, parentheses, a trailing *
and [ranges TO ranges]. A field is an attribute's name, or id, objatt_KEY,
elatt_ELEMENT_KEY, objcreated or objmodified.`,
		Example: `  dorepo search annual report
  dorepo search 'title:"annual report" AND NOT year:1923'
  dorepo search 'report*' --field title --sort 'objmodified DESC'`,
		Args: cobra.MinimumNArgs(1),
	}
	flags := cmd.Flags()
	flags.IntVar(&s.limit, "limit", 100, "`number` of hits on a page")
	flags.IntVar(&s.page, "page", 1, "`number` of the page to print")
	flags.BoolVar(&s.all, "all", false, "print every page")
	flags.StringArrayVar(&s.sort, "sort", nil, "sort by this `field`, or by \"FIELD DESC\"; repeatable")
	flags.StringArrayVar(&s.fields, "field", nil, "print this `field` too, after a tab; repeatable")
	flags.BoolVar(&s.noWait, "no-wait", false, "do not wait for the index to take in the latest changes")
	command.OwnFlagsOnCommandLine(cmd)
	s.asJSON = command.JSONFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("all", "limit")
	cmd.MarkFlagsMutuallyExclusive("all", "page")
	return command.Client(cmd, s.run)
}

func (s *searchCommand) run(cmd *cobra.Command, c *command.Connection, args []string) error {
	if _, err := c.Repository(); err != nil {
		return err
	}
	if s.limit < 1 || s.page < 1 {
		return errors.New("--limit and --page start at 1")
	}
	if len(s.fields) > 0 {
		s.fields = strings.Split(strings.Join(s.fields, ","), ",") // as the server reads them
	}
	if slices.Contains(s.fields, "element") {
		return errors.New("--field cannot print the names of elements; dorepo ls ID lists them")
	}
	query := client.Query{
		Text: strings.Join(args, " "), PageSize: s.limit, Page: s.page - 1, Sort: s.sort, Fields: s.fields, UpToDate: !s.noWait,
	}
	if s.all {
		query.PageSize = searchPageSize
	}
	for ; ; query.Page, query.UpToDate = query.Page+1, false {
		results, hits, err := s.printPage(cmd.Context(), c.Client, query, cmd.OutOrStdout())
		switch {
		case err != nil:
			return err
		case results.More && hits > 0 && s.all:
			continue
		case results.More:
			fmt.Fprintf(cmd.ErrOrStderr(), "%d of %d matches; for more, give --page %d or --all\n", hits, results.Total, query.Page+2)
		case results.Total == 0:
			fmt.Fprintln(cmd.ErrOrStderr(), "nothing matches")
		}
		return nil
	}
}

func (s *searchCommand) printPage(ctx context.Context, c *client.Client, query client.Query, out io.Writer) (results *client.Results, hits int, err error) {
	if results, err = c.Search(ctx, query); err != nil {
		return nil, 0, err
	}
	err = terminal.Buffered(out, func(out *bufio.Writer) error {
		for hit, err := range results.All() {
			if err == nil {
				err = s.printHit(out, hit)
			}
			if err != nil {
				return err
			}
			hits++
		}
		return nil
	})
	return results, hits, err
}

func (s *searchCommand) printHit(out io.Writer, hit client.Hit) error {
	cells := []string{hit.Object}
	for _, field := range s.fields {
		cells = append(cells, fieldOf(hit, field))
	}
	return terminal.PrintRow(out, *s.asJSON, struct {
		ID     string            `json:"id"`
		Fields map[string]string `json:"fields"`
	}{hit.Object, hit.Fields}, cells...)
}

// fieldOf finds a field under any spelling that a query would take for it.
func fieldOf(hit client.Hit, name string) string {
	name = strings.TrimSpace(name)
	for _, spelled := range slices.Concat([]string{name, "objatt_" + name}, slices.Sorted(maps.Keys(hit.Fields))) {
		if value, found := hit.Fields[spelled]; found && search.FieldKey(spelled) == search.FieldKey(name) {
			return value
		}
	}
	return ""
}
