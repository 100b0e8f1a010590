package objects

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/access"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

const defaultParallel = 8

type putCommand struct {
	sourceOptions
	changeFlags
	id, to                  string
	attributes              []string
	public, replace, dryRun bool
	parallel                uint8
	asJSON                  *bool

	sources []*source
}

func newPutCommand() *cobra.Command {
	var p putCommand
	cmd := &cobra.Command{
		Use:   "put FILE|FOLDER...",
		Short: "Deposit files as one object, and print its ID",
		Long: `Deposit files as the elements of one object, and print its ID.

An element is named after its file, or its path inside the folder given. "-" is
standard input. The deposit is one change, which happens wholly or not at all.
If it is interrupted, the same command finishes it, and sends only what is missing.

` + excludeHelp,
		Example: `  dorepo put report.pdf --attr title="Annual report" --public
  dorepo put scans/ --id local/scans-1923 --exclude '*.tmp' --dry-run
  dorepo put errata.txt --to local/scans-1923 --message "Add the errata"
  tar c letters | dorepo put - --name letters.tar`,
		Args: cobra.MinimumNArgs(1),
	}
	flags := cmd.Flags()
	flags.StringVar(&p.id, "id", "", "`ID` for the new object (default: a minted one)")
	flags.StringVar(&p.to, "to", "", "add to the existing object of this `ID`; files that it already has are skipped")
	flags.StringVar(&p.name, "name", "", "`name` for the one file given, or folder name to put before a folder's files")
	flags.StringArrayVar(&p.attributes, "attr", nil, "set the object's attribute `KEY=VALUE`; repeatable")
	flags.BoolVar(&p.public, "public", false, "let everyone read the object")
	flags.BoolVar(&p.replace, "replace", false, "with --to, replace elements that have the same name but other bytes")
	flags.BoolVar(&p.followLinks, "follow-links", false, "store what the symbolic links inside a folder point to")
	flags.BoolVar(&p.skipSpecial, "skip-special", false, "leave out the symbolic links, pipes, sockets and devices inside a folder")
	flags.BoolVar(&p.dryRun, "dry-run", false, "only say what would be added, replaced, skipped and sent")
	excludeFlag(cmd, &p.exclude)
	p.bind(cmd)
	command.OwnFlagsOnCommandLine(cmd)
	flags.Uint8Var(&p.parallel, "parallel", defaultParallel, "`number` of transfers at once")
	p.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, p.run)
}

func (p *putCommand) run(cmd *cobra.Command, c *command.Connection, args []string) error {
	ctx := cmd.Context()
	change, err := p.prepare(cmd, c, args)
	if err != nil {
		return err
	}
	batch, release := claim(p.work(args)...)
	defer release()

	bar := p.startBar()
	change.Batch, change.Progress = batch, func(n int64) { bar.Bytes.Add(n) }
	result, err := c.Client.Commit(ctx, change)
	bar.Finish()
	whole := !takesNoChanges(&change, err)
	if !whole {
		if err = refuseCondition(&change, err); err == nil {
			result.Sent = p.size()
			result.ID, err = p.inSteps(cmd, c.Client, &change, args)
		}
	} else if err != nil {
		err = withWhatIsLeft(ctx, err)
	} else if p.dryRun && p.public && !change.Create {
		err = checkMayPublish(ctx, c.Client, change.ID)
	}
	switch {
	case errors.Is(err, dop.ErrExists) && p.id != "":
		return fmt.Errorf("%w\nTo add to it, give --to in place of --id", err)
	case err != nil:
		return err
	case p.dryRun:
		return p.printPlan(cmd.OutOrStdout(), result)
	}

	if result.Repeated {
		fmt.Fprintln(cmd.ErrOrStderr(), "dorepo: an interrupted run had already made this deposit")
	}
	if result.NoHandle || change.Create && (result.Repeated || !whole) && lacksHandle(ctx, c, result.ID) {
		noteNoHandle(cmd.ErrOrStderr(), c, result.ID)
	}
	for s := range p.changed() {
		access.WarnOfRules(cmd, c, result.ID, s.Name)
	}
	// Until the ID is out, the server must remember it for a repeat.
	if err := p.printResult(cmd.OutOrStdout(), result); err != nil || !whole {
		return err
	}
	forget(ctx, c.Client, change, cmd.ErrOrStderr())
	return nil
}

// prepare checks all that can be checked before anything is sent.
func (p *putCommand) prepare(cmd *cobra.Command, c *command.Connection, args []string) (change client.Change, err error) {
	change, err = p.begin(cmd, "")
	switch err = errors.Join(err, command.RefuseEmptyFlags(cmd, "id", "to", "name")); {
	case err != nil:
		return change, err
	case p.id != "" && p.to != "":
		return change, errors.New("give --id for a new object, or --to for an existing one, but not both")
	case p.revision != "" && p.to == "":
		return change, errors.New("--if-revision goes with --to: a new object has no revision")
	case p.id+p.to != "":
		if change.ID, err = command.ObjectID(p.id + p.to); err != nil {
			return change, err
		}
	}
	if change.Attributes, err = parseAttributes(p.attributes); err != nil {
		return change, fmt.Errorf("--attr: %w", err)
	}
	if p.sources, err = findSources(cmd.Context(), args, p.sourceOptions, cmd.ErrOrStderr()); err != nil {
		return change, err
	}
	if change.Create = p.to == ""; change.Create {
		_, err = c.Repository()
	} else {
		err = p.compare(cmd.Context(), c.Client, change.ID, cmd.ErrOrStderr())
	}
	change.Keep, change.DryRun, change.Parallel = !change.Create && !p.replace, p.dryRun, max(int(p.parallel), 1)
	if p.public {
		change.Rules = []client.Rule{{Caller: "*", Role: "read"}}
	}
	change.Parts = make([]client.Part, 0, len(p.sources))
	for s := range p.changed() {
		change.Parts = append(change.Parts, client.Part{Element: s.Name, Content: s.content, ModTime: s.modTime})
	}
	return change, err
}

// work tells this deposit from others. It leaves out what may be corrected before a repeat.
func (p *putCommand) work(args []string) []string {
	work := []string{"put", p.id, p.to, p.name}
	for _, arg := range args {
		if absolute, err := filepath.Abs(arg); err == nil {
			arg = absolute
		}
		work = append(work, arg)
	}
	return work
}

// changed lists the sources that the object does not have yet.
func (p *putCommand) changed() iter.Seq[*source] {
	return func(yield func(*source) bool) {
		for _, s := range p.sources {
			if !s.Unchanged && !yield(s) {
				return
			}
		}
	}
}

// size returns the bytes to store, without those of streams that have not been read.
func (p *putCommand) size() (total int64) {
	for s := range p.changed() {
		total += s.Size
	}
	return total
}

func (p *putCommand) hasStreams() bool {
	return slices.ContainsFunc(p.sources, func(s *source) bool { return s.stream })
}

func (p *putCommand) startBar() *terminal.TransferBar {
	if p.hasStreams() {
		return terminal.StartTransferBar("sending", -1)
	}
	return terminal.StartTransferBar("sending", p.size())
}

// withWhatIsLeft adds to the error of a whole change how things stand.
func withWhatIsLeft(ctx context.Context, err error) error {
	undecided := []dop.Code{dop.ErrNetwork, dop.ErrProtocol, dop.ErrStorage, dop.ErrInternal, dop.ErrServer}
	if ctx.Err() != nil || slices.Contains(undecided, dop.CodeOf(err)) {
		return fmt.Errorf("%w\nThe deposit has happened wholly or not at all. Run the same command again to finish it", err)
	}
	return fmt.Errorf("%w\nNothing was stored", err)
}

func lacksHandle(ctx context.Context, c *command.Connection, id string) bool {
	if handle.CheckName(id) != nil {
		return true
	}
	_, err := c.Resolver.Resolve(ctx, id)
	return errors.Is(err, handle.ErrNotFound) || wire.CodeOf(err) == wire.CodeNotResponsible
}

func noteNoHandle(notes io.Writer, c *command.Connection, id string) {
	why := "the server did not register one"
	if prefix := handle.Prefix(c.Options.Repository); handle.CheckName(id) != nil || handle.Fold(handle.Prefix(id)) != handle.Fold(prefix) {
		why = fmt.Sprintf("it does not start with this repository's prefix, %s/", prefix)
	}
	fmt.Fprintln(notes, terminal.Printable(fmt.Sprintf("dorepo: no handle was made for %s: %s. Unless it has one elsewhere, the ID will not resolve", id, why)))
}

// forget makes the same command a new deposit again, even if this one is being interrupted.
func forget(ctx context.Context, c *client.Client, change client.Change, notes io.Writer) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	if err := c.Forget(ctx, change); err != nil {
		fmt.Fprintf(notes, "dorepo: the deposit is complete, but the server may take the same command once more for its repeat: %s\n", terminal.Printable(err.Error()))
	}
}

func (p *putCommand) printResult(out io.Writer, result client.Result) error {
	return terminal.PrintRow(out, *p.asJSON, struct {
		ID       string    `json:"id"`
		Elements []*source `json:"elements"`
		Revision string    `json:"revision,omitempty"`
	}{result.ID, p.sources, result.Revision}, result.ID)
}
