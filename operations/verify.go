package operations

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// keepAliveInterval is well within the time that any client waits for a byte.
const keepAliveInterval = 5 * time.Second

func (s *Service) serveVerify(ctx context.Context, task *Task, call *dop.Call) error {
	ids := task.Params.Array("objectids")
	// A mistyped ID gets its error as the status line.
	for _, id := range ids {
		if _, err := s.repo.Object(ctx, id); err != nil {
			return err
		}
	}
	if err := call.Succeed(); err != nil {
		return err
	}
	var fixity repo.Fixity
	damaged := make(chan repo.Damage)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(guarded(func() (err error) {
		defer close(damaged)
		fixity, err = s.repo.Verify(ctx, ids, func(damage repo.Damage) error {
			select {
			case damaged <- damage:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
		return err
	}))
	group.Go(guarded(func() error { return reportDamage(call, damaged) }))
	if err := group.Wait(); err != nil {
		return err
	}
	return call.Send(dop.Message{Type: "summary", Pairs: dop.Pairs{
		number("objects", fixity.Objects), number("elements", fixity.Elements), number("bytes", fixity.Bytes),
		number("missing", fixity.Missing), number("altered", fixity.Altered),
	}})
}

func reportDamage(call *dop.Call, damaged <-chan repo.Damage) error {
	for keepAlive := time.Tick(keepAliveInterval); ; {
		if err := call.Flush(); err != nil {
			return err
		}
		line := dop.NewMessage("working")
		select {
		case damage, more := <-damaged:
			if !more {
				return nil
			}
			line = dop.NewMessage("altered", paramObject, damage.ObjectID, paramElement, damage.Element)
			if damage.Missing {
				line.Type = "missing"
			}
		case <-keepAlive:
		case <-call.Draining():
			return dop.Errorf(dop.ErrNetwork, "the server is shutting down")
		}
		if err := call.Send(line); err != nil {
			return err
		}
	}
}
