package mirror

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/operations/mirror/internal/cnri"
)

// opCheckMigration compares this repository with the Foreign service.
const opCheckMigration = "dorepo/migrate-check"

func (n *Node) checkMigration(service *operations.Service) serveFunc {
	return func(ctx context.Context, task *operations.Task, call *dop.Call) (err error) {
		if n.options.Foreign == nil {
			return dop.Errorf(dop.ErrBadRequest, "the server follows no other: start it with the --follow settings")
		}
		check := &cnri.Check{Local: n.local()}
		if check.Quick, err = task.Params.Bool("quick", false); err != nil {
			return err
		}
		if check.Repair, err = task.Params.Bool("repair", false); err != nil {
			return err
		} else if check.Repair && !check.ReadOnly {
			return dop.Errorf(dop.ErrBadRequest, "a repair would undo what was written here: restart without --follow-writable to allow that")
		}
		if err := call.Succeed(); err != nil {
			return err
		}
		findings := make(chan cnri.Finding)
		group, ctx := errgroup.WithContext(ctx)
		check.Report = func(f cnri.Finding) {
			select {
			case findings <- f:
			case <-ctx.Done():
			}
		}
		group.Go(func() error {
			defer close(findings)
			return recovered(func() error { return n.compareForeign(ctx, service, check) })
		})
		group.Go(func() error { return sendFindings(call, check, findings) })
		if err := group.Wait(); err != nil {
			// Only administrators are told, and they need to know what the old servers said.
			return dop.Errorf(dop.ErrReplication, "the check stopped: %v", err)
		}
		return call.Send(counts("summary", check))
	}
}

func (n *Node) compareForeign(ctx context.Context, service *operations.Service, check *cnri.Check) error {
	foreign := n.options.Foreign
	if foreign.Handles {
		admin := foreign.Resolver.Admin(foreign.Credentials)
		defer closeUnlessStopping(ctx, admin)
		if err := check.CompareHandles(ctx, admin, foreign.Site); err != nil {
			return err
		}
	}
	if foreign.Repository == "" {
		return nil
	}
	if !service.Unrestricted(operations.Caller{ID: check.Admin}) {
		check.Report(cnri.Finding{Kind: cnri.Narrower, Name: check.Admin, Problem: "the old repository's administrator is none here; name it with --object-admin"})
	}
	old, err := foreign.dial(ctx)
	if err != nil {
		return err
	}
	defer old.Close()
	return check.CompareObjects(ctx, old)
}

// sendFindings also sends the counts every second, which keeps the caller from giving up.
func sendFindings(call *dop.Call, check *cnri.Check, findings <-chan cnri.Finding) (err error) {
	for tick := time.Tick(time.Second); err == nil; {
		select {
		case f, more := <-findings:
			if !more {
				return nil
			}
			err = call.Send(dop.NewMessage("finding", "kind", string(f.Kind), "name", f.Name, "part", f.Part, "problem", f.Problem))
		case <-tick:
			if err = call.Send(counts("working", check)); err == nil {
				err = call.Flush()
			}
		case <-call.Draining():
			err = dop.Errorf(dop.ErrNetwork, "the server is shutting down")
		}
	}
	return err
}

func counts(messageType string, check *cnri.Check) dop.Message {
	m := dop.NewMessage(messageType)
	m.AddInt("handles", check.Handles.Load())
	m.AddInt("objects", check.Objects.Load())
	m.AddInt("elements", check.Elements.Load())
	return m
}
