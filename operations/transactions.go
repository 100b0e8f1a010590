package operations

import (
	"context"
	"iter"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/internal/txn"
	"github.com/dorepo/dorepo/repo"
)

const paramLogObject = "object_id"

func (s *Service) serveTransactions(ctx context.Context, task *Task, call *dop.Call) error {
	after, err := task.Params.Int("txn_id", 0)
	if err != nil {
		return err
	}
	wait, err := task.Params.Int("wait", 0)
	if err != nil {
		return err
	}
	if wait > 0 {
		patience := time.Duration(min(wait, s.options.MaxWait.Milliseconds())) * time.Millisecond
		if after, err = s.awaitRecord(ctx, task, call, after, patience); err != nil {
			return err
		}
	}
	head, err := s.repo.Head(ctx)
	if err != nil {
		return err
	}
	status := dop.Pairs{{Key: "instance", Value: s.repo.Instance()}, number("head", head.Log)}
	status.AddBool("versions", s.repo.KeepsVersions())
	if err := call.Succeed(status...); err != nil {
		return err
	}
	return sendEach(call, s.transactions(ctx, task, after, head.Log), func(t *repo.Transaction) dop.Message {
		return dop.Message{Type: txn.MessageType, Pairs: txn.Pairs(t)}
	})
}

// awaitRecord waits for a record that the caller may see, and returns the cursor just before it.
func (s *Service) awaitRecord(ctx context.Context, task *Task, call *dop.Call, after int64, patience time.Duration) (int64, error) {
	waiting, stop := context.WithTimeout(ctx, patience)
	defer stop()
	go func() {
		select {
		case <-call.Draining():
			stop()
		case <-waiting.Done():
		}
	}()
	for {
		// A cursor beyond the log's end belongs to another log, which the caller should learn at once.
		head, err := s.repo.Wait(waiting, func(head repo.Head) bool { return head.Log != after })
		if err != nil && (waiting.Err() == nil || ctx.Err() != nil) {
			return 0, err
		}
		// The caller's key or rights may have gone while it waited.
		if err := call.Recheck(ctx); err != nil {
			return 0, err
		}
		task.Caller = call.Caller
		if err := s.admit(ctx, task); err != nil {
			return 0, err
		}
		if waiting.Err() != nil || head.Log < after || s.Unrestricted(task.Caller) && task.Params.Get(paramLogObject) == "" {
			return after, nil
		}
		for t, err := range s.transactions(ctx, task, after, head.Log) {
			if err != nil {
				return 0, err
			}
			return t.ID - 1, nil
		}
		after = head.Log
	}
}

// transactions lists what the caller may see of the records from past after up to last.
func (s *Service) transactions(ctx context.Context, task *Task, after, last int64) iter.Seq2[*repo.Transaction, error] {
	return func(yield func(*repo.Transaction, error) bool) {
		unrestricted, log := s.Unrestricted(task.Caller), s.repo.Transactions(ctx, after)
		if id := task.Params.Get(paramLogObject); id != "" {
			log = s.repo.ObjectTransactions(ctx, id, after)
		}
		for t, err := range log {
			if err == nil && t.ID > last {
				return
			}
			if err == nil && !unrestricted {
				t, err = s.disclose(ctx, task.Caller, t)
			}
			if (err != nil || t != nil) && (!yield(t, err) || err != nil) {
				return
			}
		}
	}
}
