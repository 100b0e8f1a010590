package objects

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/access"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
)

// inSteps makes the change with CNRI's operations, on a server that takes no whole ones.
func (p *putCommand) inSteps(cmd *cobra.Command, c *client.Client, change *client.Change, args []string) (id string, err error) {
	ctx, steps := cmd.Context(), len(change.Parts)+len(change.Rules)+min(len(change.Attributes), 1)
	if change.Create {
		steps++
	}
	if noteSteps(cmd.ErrOrStderr(), change, steps); p.dryRun {
		return change.ID, nil
	}
	if id = change.ID; change.Create {
		if id, err = c.Create(ctx, client.CreateOptions{ID: id}); err != nil {
			return "", err
		}
	}
	if len(change.Attributes) > 0 {
		err = c.SetAttributes(ctx, id, "", change.Attributes)
	}
	if err == nil {
		err = p.storeEach(ctx, c, id, cmd.ErrOrStderr())
	}
	if err == nil && p.public {
		if err = makePublic(ctx, c, id); errors.Is(err, dop.ErrNoSuchOperation) {
			return "", fmt.Errorf("%s is complete, but this server does not offer --public: store rules as its element internal.rights", id)
		}
	}
	if err != nil {
		return "", fmt.Errorf("%w\n%s", err, p.unfinished(cmd, id, args))
	}
	return id, nil
}

// storeEach stores the sources. After a failure it starts no more, but lets those under way finish.
func (p *putCommand) storeEach(ctx context.Context, c *client.Client, id string, notes io.Writer) error {
	bar := p.startBar()
	defer bar.Finish()
	var timesRefused sync.Once
	group, failed := errgroup.WithContext(ctx)
	group.SetLimit(max(int(p.parallel), 1))
	for s := range p.changed() {
		group.Go(func() error {
			if failed.Err() != nil {
				return context.Cause(failed)
			}
			file, err := s.open()
			if err != nil {
				return err
			}
			defer file.Close()
			if err := c.Put(ctx, id, s.Name, io.TeeReader(file, bar)); err != nil {
				return fmt.Errorf("storing %s: %w", terminal.Printable(s.Name), err)
			}
			s.stored = true
			if err := storeTime(ctx, c, id, s); !errors.Is(err, dop.ErrDenied) && !errors.Is(err, dop.ErrNoSuchObject) {
				return err
			}
			timesRefused.Do(func() {
				fmt.Fprintln(notes, "dorepo: the files' times are not kept, since you may not set attributes there")
			})
			return nil
		})
	}
	return group.Wait()
}

func storeTime(ctx context.Context, c *client.Client, id string, s *source) error {
	switch {
	case !s.modTime.IsZero():
		return c.SetAttributes(ctx, id, s.Name, map[string]string{repo.AttributeFileTime: s.modTime.UTC().Format(time.RFC3339Nano)})
	case s.replaces:
		return c.DeleteAttributes(ctx, id, s.Name, repo.AttributeFileTime)
	}
	return nil
}

func makePublic(ctx context.Context, c *client.Client, id string) error {
	stream, err := c.Invoke(ctx, dop.Request{Object: id, Operation: access.GrantOperation, Params: dop.NewPairs("caller", "*", "role", "read")})
	if err != nil {
		return fmt.Errorf("making it public: %w", err)
	}
	return stream.Close()
}

// unfinished says what failed steps left, and how to go on.
func (p *putCommand) unfinished(cmd *cobra.Command, id string, args []string) string {
	var missing, connection []string
	for _, s := range p.sources {
		if !s.stored && !s.Unchanged {
			missing = append(missing, s.Name)
		}
	}
	text := fmt.Sprintf("The object %s has %d of the %d files.", terminal.Printable(id), len(p.sources)-len(missing), len(p.sources))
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
