package admin

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// verifySummary is the last line of dorepo/verify.
type verifySummary struct {
	Objects  int64 `json:"objects"`
	Elements int64 `json:"elements"`
	Bytes    int64 `json:"bytes"`
	Missing  int64 `json:"missing"`
	Altered  int64 `json:"altered"`
}

func newVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify [ID...]",
		Short: "Have the server reread stored bytes against their SHA-256",
		Long: `Have the server reread the stored bytes of the given objects, or of all, against
their SHA-256. Each element that is missing, unreadable or altered is printed as
it is found, and the command then fails. Earlier versions are checked too, and
damage to one is marked so.`,
		Args: cobra.ArbitraryArgs,
	}
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, ids []string) (err error) {
		request := dop.Request{Operation: "dorepo/verify"}
		if request.Object, err = c.Repository(); err != nil {
			return err
		}
		if ids, err = command.ObjectIDs(ids); err != nil {
			return err
		}
		request.Params.AddArray("objectids", ids)
		progress := verifyProgress{}
		var summary *verifySummary
		var earlier bool
		err = c.EachLine(cmd.Context(), request, func(line dop.Message) (err error) {
			switch {
			case line.Is("working"):
				progress.show(line)
			case line.Is("summary"):
				summary, err = parseVerifySummary(line)
			case line.Is("missing") || line.Is("altered"):
				progress.hide()
				damage := repo.Damage{
					ObjectID: line.Get("objectid"), Element: line.Get("elementid"), Missing: line.Is("missing"),
					Unreadable: line.Get("unreadable") != "", Earlier: line.Get("version") != "", Version: line.Get("version"),
				}
				earlier = earlier || damage.Earlier
				err = printDamage(cmd.OutOrStdout(), damage, *asJSON)
			}
			return err
		})
		if progress.hide(); err != nil {
			return err
		}
		if summary == nil {
			return errors.New("the verification did not finish")
		}
		if err = summary.report(cmd, *asJSON); err != nil && earlier {
			return fmt.Errorf("%w\nThat does not mend an earlier version: keep a backup in which it is sound", err)
		}
		return err
	})
}

func printDamage(out io.Writer, damage repo.Damage, asJSON bool) error {
	fields := map[string]string{"damage": damage.Kind(), "object": damage.ObjectID, "element": damage.Element}
	cells := []string{damage.Kind(), damage.ObjectID, damage.Element}
	if damage.Earlier {
		fields["version"] = damage.Version
		cells = append(cells, strings.TrimSpace(fmt.Sprintf("earlier version %.12s", damage.Version)))
	}
	return terminal.PrintRow(out, asJSON, fields, cells...)
}

// verifyProgress is a bar that makes way for each line of output.
type verifyProgress struct{ bar *terminal.TransferBar }

func (p *verifyProgress) show(working dop.Message) {
	// An earlier server gives neither number, and one that is malformed only spoils the bar.
	read, _ := working.Int("bytes", 0)
	total, _ := working.Int("total", -1)
	if p.bar == nil {
		p.bar = terminal.StartTransferBar("verifying", total)
	}
	p.bar.Bytes.Store(read)
}

func (p *verifyProgress) hide() {
	if p.bar != nil {
		p.bar.Finish()
		p.bar = nil
	}
}

func parseVerifySummary(line dop.Message) (s *verifySummary, err error) {
	s = new(verifySummary)
	for key, count := range map[string]*int64{"objects": &s.Objects, "elements": &s.Elements, "bytes": &s.Bytes, "missing": &s.Missing, "altered": &s.Altered} {
		if *count, err = line.Int(key, 0); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *verifySummary) report(cmd *cobra.Command, asJSON bool) (err error) {
	if asJSON {
		err = terminal.PrintJSON(cmd.OutOrStdout(), s)
	} else {
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "objects: %d, elements: %d (%s), missing: %d, altered: %d\n",
			s.Objects, s.Elements, humanize.IBytes(uint64(s.Bytes)), s.Missing, s.Altered)
	}
	if err == nil && s.Missing+s.Altered > 0 {
		return fmt.Errorf("stored bytes are damaged: %d missing, %d altered\nPut those elements again, from a backup or a mirror", s.Missing, s.Altered)
	}
	return err
}
