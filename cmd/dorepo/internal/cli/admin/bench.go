package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/bench"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/handle"
)

type benchCommand struct {
	bench.Options
	keep   bool
	asJSON *bool
}

// NewBenchCommand returns "dorepo bench".
func NewBenchCommand() *cobra.Command {
	var b benchCommand
	cmd := &cobra.Command{
		Use:   "bench [WORKLOAD]...",
		Short: "Measure a DOP or Handle server under load",
		Long: `Put load on a server, dorepo's or CNRI's, and report rates and latencies. What is
read is checked. The objects made are removed afterwards; their transactions
stay in the log, so measure a repository that you can throw away.

Workloads (* run when none is named):`,
		Example: `  dorepo bench
  dorepo bench deposit read --concurrency 1,16 --encryption legacy
  dorepo bench --site p/siteinfo.json --identity 20.500.123/admin --key p/admin/admpriv.bin
  dorepo bench load --objects 100000 --small-size 256 --keep
  dorepo bench read-random resolve-random search poll list --json`,
	}
	for _, w := range bench.Workloads {
		mark := " "
		if w.Usual {
			mark = "*"
		}
		cmd.Long += fmt.Sprintf("\n%s %-15s %s", mark, w.Name, w.About)
		cmd.ValidArgs = append(cmd.ValidArgs, w.Name)
	}
	flags := cmd.Flags()
	flags.IntSliceVarP(&b.Concurrency, "concurrency", "c", nil, "`numbers` of operations at once, such as 1,16 (default: by workload)")
	flags.IntVar(&b.Sockets, "sockets", 1, "`number` of connections, or UDP sockets, that those operations share")
	flags.DurationVarP(&b.Duration, "duration", "d", 3*time.Second, "how long each measurement lasts")
	flags.DurationVar(&b.Warmup, "warmup", time.Second, "how long the load runs, unmeasured, before each")
	settings.SizeVar(flags, &b.SmallBytes, "small-size", 4<<10, "bytes in a small element")
	settings.SizeVar(flags, &b.LargeBytes, "large-size", 256<<20, "bytes in a large element")
	flags.IntVar(&b.Objects, "objects", 10_000, "`number` of objects that load adds")
	flags.IntVar(&b.Connections, "connections", 1000, "`number` of connections to hold")
	flags.StringVar(&b.Name, "name", "", "`handle` to resolve (default: one value of the repository's)")
	flags.BoolVar(&b.keep, "keep", false, "keep the objects made")
	command.OwnFlagsOnCommandLine(cmd)
	b.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, b.run)
}

func (b *benchCommand) run(cmd *cobra.Command, c *command.Connection, args []string) error {
	workloads, err := chooseWorkloads(args)
	if err == nil && b.Name != "" {
		b.Name, err = handle.ParseName(b.Name)
	}
	if err != nil {
		return err
	}
	target := bench.Target{Auth: c.Options.Auth, Resolver: c.Resolver, Site: c.Site, Credentials: c.Credentials}
	if c.Options.Repository != "" {
		target.Client = c.Client.At(c.Options.Repository)
	}
	b.Notes = terminal.PrintableWriter{Writer: cmd.ErrOrStderr()}
	engine, err := bench.New(target, b.Options)
	if err != nil {
		return err
	}
	defer engine.Close()
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(800) // the server may need the processor more than this needs the memory
	}

	err = b.measure(cmd.Context(), engine, workloads, cmd.OutOrStdout())
	if !b.keep {
		return errors.Join(err, engine.Clean(context.WithoutCancel(cmd.Context())))
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "kept %d objects\n", engine.Created())
	return err
}

func chooseWorkloads(names []string) (chosen []bench.Workload, err error) {
	if len(names) == 0 {
		return slices.DeleteFunc(slices.Clone(bench.Workloads), func(w bench.Workload) bool { return !w.Usual }), nil
	}
	for _, name := range names {
		i := slices.IndexFunc(bench.Workloads, func(w bench.Workload) bool { return w.Name == name })
		if i < 0 {
			return nil, fmt.Errorf(`there is no workload %q; "dorepo bench --help" lists them`, name)
		}
		chosen = append(chosen, bench.Workloads[i])
	}
	return chosen, nil
}

func (b *benchCommand) measure(ctx context.Context, engine *bench.Bench, workloads []bench.Workload, out io.Writer) error {
	var failures []error
	header := fmt.Sprintf("%-17s %7s %12s %8s %8s %8s %8s %6s\n", "workload", "at once", "rate", "p50 ms", "p90 ms", "p99 ms", "max ms", "errors")
	report := func(r bench.Result) error {
		if r.Errors > 0 {
			failures = append(failures, fmt.Errorf("%s: %d operations failed, the first with: %s", r.Workload, r.Errors, r.FirstError))
		}
		if *b.asJSON {
			return terminal.PrintJSON(out, r)
		}
		rate, l := fmt.Sprintf("%.0f/s", r.Rate), r.Latency
		if r.MiBRate > 0 {
			rate = fmt.Sprintf("%.0f MiB/s", r.MiBRate)
		}
		_, err := fmt.Fprintf(out, "%s%-17s %7d %12s %8.3f %8.3f %8.3f %8.3f %6d\n", header, r.Workload, r.Concurrency, rate, l.P50, l.P90, l.P99, l.Max, r.Errors)
		header = ""
		return err
	}
	for _, w := range workloads {
		if err := engine.Run(ctx, w, report); err != nil {
			return errors.Join(append(failures, err)...)
		}
	}
	return errors.Join(failures...)
}
