package objects

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo/rights"
)

// compare marks the sources that the object has already, and those that would replace an element.
func (p *putCommand) compare(ctx context.Context, c *client.Client, id string, notes io.Writer) error {
	object, err := listObject(ctx, c, id)
	if p.replace && errors.Is(err, dop.ErrDenied) {
		return nil
	} else if err != nil {
		return err
	}
	if err := p.respell(object); err != nil {
		return err
	}
	p.noteOverlaps(object, notes)
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(max(int(p.parallel), 1))
	for _, s := range p.sources {
		element := object.element(s.Name)
		switch {
		case isEmptyFolder(s.Name, s.Size) && len(object.under(object.folder(path.Dir(s.Name)))) > 0:
			s.Unchanged = true
		case element == nil:
		case s.stream:
			s.replaces = true
		default:
			group.Go(func() (err error) {
				s.Unchanged, err = element.matches(running, s.Size, s.open)
				s.replaces = !s.Unchanged
				return err
			})
		}
	}
	if err := group.Wait(); err != nil || p.replace {
		return err
	}
	var clashes []string
	for _, s := range p.sources {
		if s.replaces {
			clashes = append(clashes, s.Name)
		}
	}
	if len(clashes) > 0 {
		return fmt.Errorf("%s already has elements of these names:%s\nNothing was stored. Give --replace to replace them", id, terminal.Bulleted(clashes))
	}
	return nil
}

// respell gives each source the name of the element that it stands for, so that no server adds a twin.
func (p *putCommand) respell(object *objectView) error {
	paths := map[*elementView]string{}
	for _, s := range p.sources {
		element := object.element(s.Name)
		if other, taken := paths[element]; taken {
			return fmt.Errorf("nothing was stored: %+q and %+q are two Unicode spellings of one element's name; rename one", other, s.path)
		} else if element != nil {
			s.Name, paths[element] = element.Name, s.path
		}
	}
	return nil
}

// noteOverlaps warns of names that would be both a file and a folder. An object can hold both, but no disk can.
func (p *putCommand) noteOverlaps(object *objectView, notes io.Writer) {
	both := map[string]bool{}
	for _, s := range p.sources {
		if len(object.under(s.Name)) > 0 {
			both[s.Name] = true
		}
		for folder := path.Dir(s.Name); folder != "." && folder != "/"; folder = path.Dir(folder) {
			if _, isFile := object.search(folder); isFile {
				both[folder] = true
			}
		}
	}
	if len(both) > 0 {
		fmt.Fprintf(notes, "dorepo: with this deposit each of these is both a file and a folder, and \"get -o\" can write only one; remove the other with \"dorepo rm\":%s\n",
			terminal.Bulleted(slices.Sorted(maps.Keys(both))))
	}
}

// checkMayPublish is for a dry run, which sends no rules for the server to refuse.
func checkMayPublish(ctx context.Context, c *client.Client, id string) error {
	rules := dop.Request{Object: id, Operation: dop.OpPutElement, Params: dop.NewPairs("elementid", rights.ObjectElement)}
	if allowed, err := c.Allowed(ctx, "", rules); err == nil && !allowed {
		return dop.Errorf(dop.ErrDenied, "--public changes the rules of %q, and that comes with the role own", id)
	}
	return nil
}

// plannedFile is a source in the JSON output of --dry-run.
type plannedFile struct {
	*source
	Action string `json:"action"`
}

// printPlan prints the result of a dry run.
func (p *putCommand) printPlan(out io.Writer, result client.Result) error {
	files, counts := make([]plannedFile, len(p.sources)), map[string]int{}
	for i, s := range p.sources {
		if files[i] = (plannedFile{s, "add"}); s.Unchanged || result.Repeated {
			files[i].Action = "skip"
		} else if s.replaces {
			files[i].Action = "replace"
		}
		counts[files[i].Action]++
	}
	if *p.asJSON {
		return terminal.PrintJSON(out, struct {
			ID       string        `json:"id,omitempty"`
			Elements []plannedFile `json:"elements"`
			Send     int64         `json:"send"`
		}{result.ID, files, result.Sent})
	}
	return terminal.Buffered(out, func(out *bufio.Writer) error {
		for _, file := range files {
			fmt.Fprintf(out, "%-7s  %s\n", file.Action, terminal.Printable(displayName(file.Name, file.Size)))
		}
		fmt.Fprintf(out, "%s: would add %d, replace %d and skip %d, and send %s", terminal.Printable(cmp.Or(result.ID, "A new object")),
			counts["add"], counts["replace"], counts["skip"], humanize.IBytes(uint64(result.Sent)))
		if p.hasStreams() {
			fmt.Fprint(out, " and what the streams hold")
		}
		if staged := p.size() - result.Sent; result.Repeated {
			fmt.Fprint(out, "; an interrupted run has made this deposit")
		} else if staged > 0 {
			fmt.Fprintf(out, "; an interrupted run has sent the other %s", humanize.IBytes(uint64(staged)))
		}
		_, err := fmt.Fprintln(out, ". Nothing was stored.")
		return err
	})
}
