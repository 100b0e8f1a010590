package operations

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// progressInterval is how often a verification says how far it is, which also keeps the call alive.
const progressInterval = time.Second / 2

func (s *Service) serveVerify(ctx context.Context, task *Task, call *dop.Call) error {
	ids := task.Params.Array("objectids")
	// A mistyped ID gets its error as the status line.
	for _, id := range ids {
		if object, err := s.repo.Lookup(ctx, id); err != nil || object == nil {
			return cmp.Or(err, fmt.Errorf("%w: %q", repo.ErrNoObject, id))
		}
	}
	head, err := s.repo.Head(ctx)
	if err != nil {
		return err
	}
	if err := call.Succeed(); err != nil {
		return err
	}
	var read atomic.Int64
	working := func() dop.Message {
		line := dop.Message{Type: "working", Pairs: dop.Pairs{number("bytes", read.Load())}}
		if len(ids) == 0 {
			line.AddInt("total", head.Stored)
		}
		return line
	}
	var fixity repo.Fixity
	damaged := make(chan repo.Damage)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(guarded(func() (err error) {
		defer close(damaged)
		fixity, err = s.repo.VerifyWithProgress(ctx, ids, func(damage repo.Damage) error {
			select {
			case damaged <- damage:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		}, func(bytes int) { read.Add(int64(bytes)) })
		return err
	}))
	group.Go(guarded(func() error { return reportDamage(call, damaged, working) }))
	if err := group.Wait(); err != nil {
		return err
	}
	return call.Send(dop.Message{Type: "summary", Pairs: dop.Pairs{
		number("objects", fixity.Objects), number("elements", fixity.Elements), number("bytes", fixity.Bytes),
		number("missing", fixity.Missing), number("altered", fixity.Altered), number("unreadable", fixity.Unreadable),
	}})
}

func reportDamage(call *dop.Call, damaged <-chan repo.Damage, working func() dop.Message) error {
	for line, ticks := working(), time.Tick(progressInterval); ; {
		if err := cmp.Or(call.Send(line), call.Flush()); err != nil {
			return err
		}
		select {
		case damage, more := <-damaged:
			if !more {
				return nil
			}
			line = dop.NewMessage("altered", paramObject, damage.ObjectID, paramElement, damage.Element)
			if damage.Missing {
				line.Type = "missing"
			}
			if damage.Unreadable {
				line.AddBool("unreadable", true)
			}
			if damage.Version != "" {
				line.Add("version", damage.Version)
			}
		case <-ticks:
			line = working()
		case <-call.Draining():
			return dop.Errorf(dop.ErrNetwork, "the server is shutting down")
		}
	}
}
