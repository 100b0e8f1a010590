package operations

import (
	"context"
	"iter"
	"maps"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/internal/txn"
	"github.com/dorepo/dorepo/repo"
)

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
	if err := call.Succeed(dop.Pair{Key: "instance", Value: s.repo.Instance()}, number("head", head.Log)); err != nil {
		return err
	}
	for t, err := range s.transactions(ctx, task.Caller, after, head.Log) {
		if err == nil {
			err = call.Send(dop.Message{Type: txn.MessageType, Pairs: txn.Pairs(t)})
		}
		if err != nil {
			return err
		}
	}
	return nil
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
		if waiting.Err() != nil || head.Log < after || s.Unrestricted(task.Caller) {
			return after, nil
		}
		for t, err := range s.transactions(ctx, task.Caller, after, head.Log) {
			if err != nil {
				return 0, err
			}
			return t.ID - 1, nil
		}
		after = head.Log
	}
}

// transactions lists what the caller may see of the records from past after up to last.
func (s *Service) transactions(ctx context.Context, caller Caller, after, last int64) iter.Seq2[*repo.Transaction, error] {
	return func(yield func(*repo.Transaction, error) bool) {
		unrestricted := s.Unrestricted(caller)
		for t, err := range s.repo.Transactions(ctx, after) {
			if err == nil && t.ID > last {
				return
			}
			if err == nil && !unrestricted {
				t, err = s.disclose(ctx, caller, t)
			}
			if (err != nil || t != nil) && (!yield(t, err) || err != nil) {
				return
			}
		}
	}
}

// disclose returns what of a record the caller may see, or nil. Today's rules
// speak only for today's object, so what was since replaced is withheld.
func (s *Service) disclose(ctx context.Context, caller Caller, t *repo.Transaction) (*repo.Transaction, error) {
	object, err := s.repo.Lookup(ctx, t.ObjectID)
	if err != nil || object == nil {
		return nil, err
	}
	access, err := s.Access(ctx, caller, object)
	if err != nil {
		return nil, err
	}
	if !object.Live() || t.Stamp <= object.Deleted {
		// Its rules went with it.
		return recordIf(t.Kind == repo.DeleteObject && (access.full || access.creator), t), nil
	}
	if t.Element == "" {
		if t.Kind == repo.AddObject {
			return recordIf(access.Visible(), t), nil
		}
		return recordIf(access.SeesAttributes(), current(t, object.Attributes)), nil
	}
	if !access.SeesElement(t.Element) && (len(t.Attributes) > 0 || !access.Reads(t.Element)) {
		return nil, nil
	}
	if t.Kind == repo.DeleteElement {
		return t, nil
	}
	element, err := s.repo.Element(ctx, object, t.Element)
	if err != nil {
		return nil, ignore(err, repo.ErrNoElement)
	}
	if t.Kind == repo.UpdateElement {
		return recordIf(t.SHA256 == element.SHA256, t), nil
	}
	return current(t, element.Attributes), nil
}

func recordIf(shown bool, t *repo.Transaction) *repo.Transaction {
	if shown {
		return t
	}
	return nil
}

// current returns a record without the values that have since changed, or nil if none is left.
func current(t *repo.Transaction, now repo.Attributes) *repo.Transaction {
	if t.Kind != repo.UpdateAttribute {
		return t
	}
	shown := *t
	shown.Attributes = maps.Clone(t.Attributes)
	maps.DeleteFunc(shown.Attributes, func(key, value string) bool {
		latest, set := now.Get(key)
		return !set || latest != value
	})
	return recordIf(len(shown.Attributes) > 0, &shown)
}
