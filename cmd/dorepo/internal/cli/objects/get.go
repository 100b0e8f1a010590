package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
)

type getCommand struct {
	output   string
	replace  bool
	exclude  []string
	parallel uint8
	asJSON   *bool

	client     *client.Client
	id         string
	out, notes io.Writer
	excluded   exclusions
	// folder is the subfolder that was named, with its slash, and revision that of the listing.
	folder, revision string
}

func newGetCommand() *cobra.Command {
	var g getCommand
	cmd := &cobra.Command{
		Use:   "get ID [ELEMENT|FOLDER]",
		Short: "Read an element, or write a whole object to a folder",
		Long: `Read an element to standard output. ELEMENT may be left out if the object has
only one, besides internal.* and the like.

With -o, an element goes to that file, and an object of several elements, or what
is in one FOLDER of it, to that folder. A path that ends in "/" is always a
folder. A file gets its name only when it is whole and its SHA-256 is right. A
second run finishes an interrupted one, and fetches only what is missing.

` + excludeHelp,
		Example: `  dorepo get local/report > report.pdf
  dorepo get local/report --at 1 > first.pdf
  dorepo get hdl:local/scans-1923 page-1.tif -o cover.tif
  dorepo get local/scans-1923 -o scans/
  dorepo get local/scans-1923 masters -o masters/ --exclude '*.xml'`,
		Args: cobra.RangeArgs(1, 2),
	}
	flags := cmd.Flags()
	flags.StringVarP(&g.output, "output", "o", "", "file or folder `path` to write to; \"-\" is standard output, unescaped even on a terminal")
	flags.BoolVar(&g.replace, "replace", false, "replace the files in the folder that have the same name but other bytes")
	excludeFlag(cmd, &g.exclude)
	atFlag(cmd)
	command.OwnFlagsOnCommandLine(cmd)
	flags.Uint8Var(&g.parallel, "parallel", defaultParallel, "`number` of files to transfer at once")
	g.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, g.run)
}

func (g *getCommand) run(cmd *cobra.Command, c *command.Connection, args []string) (err error) {
	ctx := cmd.Context()
	g.out, g.notes = cmd.OutOrStdout(), cmd.ErrOrStderr()
	if g.client, err = clientAt(cmd, c); err != nil {
		return err
	}
	if err := command.RefuseEmptyFlags(cmd, "output"); err != nil {
		return err
	}
	toStream := g.output == "" || g.output == standardStream
	if toStream && *g.asJSON {
		return errors.New("--json lists the files written, so it needs -o")
	}
	if g.id, err = command.ObjectID(args[0]); err != nil {
		return err
	}
	if g.excluded, err = parseExclusions(g.exclude); err != nil {
		return err
	}
	if toStream && len(args) == 2 && args[1] != "" {
		// One call does for an element. A folder's name fails before anything is written.
		if err := g.toOutput(ctx, newElementView(client.Element{Name: args[1]})); !errors.Is(err, dop.ErrNoSuchElement) {
			return err
		}
	}
	elements, err := g.choose(ctx, args[1:])
	if err != nil {
		return err
	} else if toStream {
		return g.onlyOneToOutput(ctx, elements)
	}

	info, err := os.Stat(g.output)
	isFolder := err == nil && info.IsDir() || os.IsPathSeparator(g.output[len(g.output)-1])
	switch named := len(args) == 2 && g.folder == ""; {
	case isFolder && named:
		return g.toFolder(ctx, elements, path.Base)
	case isFolder || g.folder != "" || !named && (len(elements) > 1 || strings.Contains(elements[0].Name, "/")):
		return g.toFolder(ctx, elements, func(name string) string { return name[len(g.folder):] })
	case err == nil && isStandardOutput(info):
		return g.toStream(ctx, elements[0], g.out, false)
	case err == nil && !info.Mode().IsRegular():
		return g.toDevice(ctx, elements[0])
	}
	return g.toFile(ctx, elements[0])
}

// isStandardOutput recognises /dev/stdout, behind which may be a file that the shell appends to.
func isStandardOutput(file os.FileInfo) bool {
	stdout, err := os.Stdout.Stat()
	return err == nil && os.SameFile(file, stdout)
}

// choose returns the element named, or else the content of the folder named or of the object.
func (g *getCommand) choose(ctx context.Context, named []string) ([]elementView, error) {
	if len(named) == 0 {
		elements, err := g.list(ctx)
		if err == nil && len(elements) == 0 {
			err = fmt.Errorf(`%s has no content to read; "dorepo show" describes it`, g.id)
		}
		g.excluded.noteUnmatched(g.notes)
		return elements, err
	}
	if named[0] == "" {
		return nil, errors.New("the element's name is empty")
	}
	element := client.Element{Name: named[0]}
	var err error
	// CNRI's server describes an absent element as one without a size.
	if element.Attributes, err = g.client.Attributes(ctx, g.id, element.Name); err != nil || element.Attributes[repo.AttributeSize] == "" {
		g.folder = strings.TrimSuffix(element.Name, "/") + "/"
		if elements, err := g.list(ctx); len(elements) > 0 || errors.Is(err, errAllExcluded) {
			g.excluded.noteUnmatched(g.notes)
			return elements, err
		}
		g.folder = ""
	}
	// The attributes only add checks. If the element cannot be had, reading it says why.
	return []elementView{newElementView(element)}, nil
}

var errAllExcluded = errors.New("--exclude leaves nothing to read")

// list returns the content of the object or of g.folder, less what is excluded.
func (g *getCommand) list(ctx context.Context) ([]elementView, error) {
	object, err := listObject(ctx, g.client, g.id)
	if err != nil {
		return nil, err
	}
	elements := object.Elements
	if g.revision = object.Revision; g.folder != "" {
		g.folder = object.folder(g.folder)
		elements = object.under(g.folder)
	}
	if elements = contentElements(elements); len(elements) == 0 {
		return nil, nil
	}
	if elements = slices.DeleteFunc(elements, func(e elementView) bool { return g.excluded.cover(displayName(e.Name, e.Size)[len(g.folder):]) }); len(elements) == 0 {
		return nil, errAllExcluded
	}
	return elements, nil
}

func (g *getCommand) onlyOneToOutput(ctx context.Context, elements []elementView) error {
	names := make([]string, len(elements))
	for i, element := range elements {
		names[i] = displayName(element.Name, element.Size)
	}
	if files := slices.DeleteFunc(elements, func(e elementView) bool { return isEmptyFolder(e.Name, e.Size) }); len(files) == 1 && g.folder == "" {
		return g.toOutput(ctx, files[0])
	}
	return fmt.Errorf("%s has %d elements:%s\nName one, or write them all with -o FOLDER", cmp.Or(g.folder, g.id), len(names), terminal.Bulleted(names))
}

func (g *getCommand) toOutput(ctx context.Context, element elementView) error {
	return g.toStream(ctx, element, g.out, g.output == "" && terminal.Is(g.out))
}

func (g *getCommand) toStream(ctx context.Context, element elementView, out io.Writer, escaped bool) error {
	reader, err := g.client.Get(ctx, g.id, element.Name)
	if err != nil {
		return err
	}
	defer reader.Close()
	switch {
	case escaped:
		return terminal.Copy(out, reader)
	case !terminal.Is(out):
		bar := terminal.StartTransferBar("receiving", max(reader.Size, element.Size))
		defer bar.Finish()
		out = io.MultiWriter(out, bar)
	}
	_, err = copyElement(out, reader, element)
	return err
}

// copyElement also checks the size against the listing, for servers that announce none with the bytes.
func copyElement(out io.Writer, reader *client.ElementReader, listed elementView) (int64, error) {
	size, err := reader.WriteTo(out)
	if err == nil && reader.Size < 0 && listed.Size >= 0 && size != listed.Size {
		err = fmt.Errorf("%w: %d bytes came, of %d", client.ErrCorrupt, size, listed.Size)
	}
	return size, err
}

// toDevice writes to the likes of /dev/null or a pipe, which must not be replaced by a file.
func (g *getCommand) toDevice(ctx context.Context, element elementView) error {
	device, err := os.OpenFile(g.output, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(g.toStream(ctx, element, device, false), device.Close())
}

func (g *getCommand) toFile(ctx context.Context, element elementView) error {
	target := g.output
	if resolved, err := filepath.EvalSymlinks(target); err == nil {
		target = resolved
	}
	var file *writtenFile
	err := g.withDestination(filepath.Dir(target), element.Size, func(d *destination) (err error) {
		if file, err = d.download(ctx, filepath.Base(target), element, true); err == nil {
			d.tidy(".")
		}
		return err
	})
	if err != nil || !*g.asJSON {
		return err
	}
	return terminal.PrintJSON(g.out, file)
}
