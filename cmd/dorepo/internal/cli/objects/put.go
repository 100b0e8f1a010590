package objects

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/access"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

const defaultParallel = 8

type putCommand struct {
	sourceOptions
	id, to          string
	attributes      []string
	public, replace bool
	parallel        uint8
	asJSON          *bool
}

func newPutCommand() *cobra.Command {
	var p putCommand
	cmd := &cobra.Command{
		Use:   "put FILE|FOLDER...",
		Short: "Deposit files as one object, and print its ID",
		Long: `Deposit files as the elements of one object, and print its ID.

An element is named after its file, or its path inside the folder given. "-" is
standard input. All files are checked before anything is sent. If the deposit
then fails, the error lists what is missing and the command that finishes it.`,
		Example: `  dorepo put report.pdf --attr title="Annual report" --public
  dorepo put scans/ --id local/scans-1923
  dorepo put errata.txt --to local/scans-1923
  tar c letters | dorepo put - --name letters.tar`,
		Args: cobra.MinimumNArgs(1),
	}
	flags := cmd.Flags()
	flags.StringVar(&p.id, "id", "", "`ID` for the new object (default: a minted one)")
	flags.StringVar(&p.to, "to", "", "add to the existing object of this `ID`; files that it already has are skipped")
	flags.StringVar(&p.name, "name", "", "`name` for the one file given, or folder name to put before a folder's files")
	flags.StringArrayVar(&p.attributes, "attr", nil, "set the object's attribute `KEY=VALUE`; repeatable")
	flags.BoolVar(&p.public, "public", false, "let everyone read the object, once it is complete")
	flags.BoolVar(&p.replace, "replace", false, "with --to, replace elements that have the same name but other bytes")
	flags.BoolVar(&p.followLinks, "follow-links", false, "store what the symbolic links inside a folder point to")
	flags.BoolVar(&p.skipSpecial, "skip-special", false, "leave out the symbolic links, pipes, sockets and devices inside a folder")
	command.OwnFlagsOnCommandLine(cmd)
	flags.Uint8Var(&p.parallel, "parallel", defaultParallel, "`number` of files to transfer at once")
	p.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, p.run)
}

func (p *putCommand) run(cmd *cobra.Command, c *command.Connection, args []string) error {
	ctx := cmd.Context()
	if err := command.RefuseEmptyFlags(cmd, "id", "to", "name"); err != nil {
		return err
	}
	if p.id != "" && p.to != "" {
		return errors.New("give --id for a new object, or --to for an existing one, but not both")
	}
	attributes, err := parseAttributes(p.attributes)
	if err != nil {
		return fmt.Errorf("--attr: %w", err)
	}
	sources, err := findSources(args, p.sourceOptions, cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	id, err := p.prepareObject(ctx, c, sources)
	if err != nil {
		return err
	}

	if len(attributes) > 0 {
		err = c.Client.SetAttributes(ctx, id, "", attributes)
	}
	if err == nil {
		err = p.send(ctx, c.Client, id, sources)
	}
	if err == nil && p.public {
		if err = makePublic(ctx, c.Client, id); errors.Is(err, dop.ErrNoSuchOperation) {
			return fmt.Errorf("%s is complete, but this server does not offer --public: store rules as its element internal.rights", id)
		}
	}
	if err != nil {
		return fmt.Errorf("%w\n%s", err, p.unfinished(cmd, id, args, sources))
	}
	return terminal.PrintRow(cmd.OutOrStdout(), *p.asJSON, struct {
		ID       string    `json:"id"`
		Elements []*source `json:"elements"`
	}{id, sources}, id)
}

// prepareObject creates the object, or compares the sources with what it has.
func (p *putCommand) prepareObject(ctx context.Context, c *command.Connection, sources []*source) (id string, err error) {
	if p.to != "" {
		if id, err = command.ObjectID(p.to); err != nil {
			return "", err
		}
		return id, p.compare(ctx, c.Client, id, sources)
	}
	if _, err := c.Repository(); err != nil {
		return "", err
	}
	if p.id != "" {
		if id, err = command.ObjectID(p.id); err != nil {
			return "", err
		}
	}
	id, err = c.Client.Create(ctx, client.CreateOptions{ID: id})
	if errors.Is(err, dop.ErrExists) {
		err = fmt.Errorf("%w\nTo add to it, give --to in place of --id", err)
	}
	return id, err
}

func (p *putCommand) compare(ctx context.Context, c *client.Client, id string, sources []*source) error {
	elements, err := listElements(ctx, c, id)
	if err != nil && (!p.replace || !errors.Is(err, dop.ErrDenied)) {
		return err
	}
	existing := map[string]elementView{}
	for _, element := range elements {
		existing[element.Name] = element
	}
	var clashes []string
	for _, s := range sources {
		element, exists := existing[s.Name]
		if exists && !s.stream {
			if s.Unchanged, err = element.matches(s.Size, func() (io.ReadCloser, error) { return s.open(ctx) }); err != nil {
				return err
			}
		}
		if s.stored = s.Unchanged; exists && !s.Unchanged && !p.replace {
			clashes = append(clashes, s.Name)
		}
	}
	if len(clashes) > 0 {
		return fmt.Errorf("%s already has elements of these names:%s\nNothing was stored. Give --replace to replace them", id, terminal.Bulleted(clashes))
	}
	return nil
}

// send stores the sources. After a failure it starts no more, but lets those under way finish.
func (p *putCommand) send(ctx context.Context, c *client.Client, id string, sources []*source) error {
	pending := slices.DeleteFunc(slices.Clone(sources), func(s *source) bool { return s.stored })
	var total int64
	for _, s := range pending {
		if total += s.Size; s.stream {
			total = -1
			break
		}
	}
	bar := terminal.StartTransferBar("sending", total)
	defer bar.Finish()
	group, failed := errgroup.WithContext(ctx)
	group.SetLimit(max(int(p.parallel), 1))
	for _, s := range pending {
		group.Go(func() error {
			if failed.Err() != nil {
				return context.Cause(failed)
			}
			file, err := s.open(ctx)
			if err != nil {
				return err
			}
			defer file.Close()
			if err := c.Put(ctx, id, s.Name, io.TeeReader(file, bar)); err != nil {
				return fmt.Errorf("storing %s: %w", terminal.Printable(s.Name), err)
			}
			s.stored = true
			return nil
		})
	}
	return group.Wait()
}

func makePublic(ctx context.Context, c *client.Client, id string) error {
	stream, err := c.Invoke(ctx, dop.Request{Object: id, Operation: access.GrantOperation, Params: dop.NewPairs("caller", "*", "role", "read")})
	if err != nil {
		return fmt.Errorf("making it public: %w", err)
	}
	return stream.Close()
}

// unfinished says what a failed deposit left, and how to go on.
func (p *putCommand) unfinished(cmd *cobra.Command, id string, args []string, sources []*source) string {
	var missing, connection []string
	for _, s := range sources {
		if !s.stored {
			missing = append(missing, s.Name)
		}
	}
	text := fmt.Sprintf("The object %s has %d of the %d files.", terminal.Printable(id), len(sources)-len(missing), len(sources))
	if len(missing) > 0 {
		text += " Not stored:" + terminal.Bulleted(missing)
	}
	again := []string{"dorepo put --to", terminal.ShellWord(id)}
	if p.to == "" && !p.replace {
		again = append(again, "--replace") // for servers that give no checksum; the elements are all this deposit's
	}
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		words := flagWords(flag)
		if flag.Name != "id" && flag.Name != "to" {
			again = append(again, words...)
		}
		if slices.Contains(command.ConnectionFlagNames, flag.Name) {
			connection = append(connection, words...)
		}
	})
	for _, arg := range args {
		if arg != standardStream && strings.HasPrefix(arg, "-") {
			arg = "./" + arg
		}
		again = append(again, terminal.ShellWord(arg))
	}
	text += "\nTo finish:  " + strings.Join(again, " ")
	if p.to == "" {
		text += "\nTo give up: " + strings.Join(append([]string{"dorepo rm --object", terminal.ShellWord(id)}, connection...), " ")
	}
	return text
}

// flagWords writes a flag as a shell would be given it.
func flagWords(flag *pflag.Flag) (words []string) {
	values := []string{flag.Value.String()}
	if list, ok := flag.Value.(pflag.SliceValue); ok {
		values = list.GetSlice()
	} else if values[0] == flag.NoOptDefVal && values[0] != "" {
		return []string{"--" + flag.Name}
	}
	for _, value := range values {
		words = append(words, "--"+flag.Name+"="+terminal.ShellWord(value))
	}
	return words
}
