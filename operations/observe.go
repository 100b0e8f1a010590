package operations

import (
	"context"
	"errors"
	"time"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/dop"
)

// Observation describes an operation that has ended. Its strings come from
// small fixed sets, so they can be the labels of metrics.
type Observation struct {
	Operation     string // a registered ID, or "other"
	Outcome       string // "ok", "denied", "not_found", "bad_request", "cut_off" or "failed"
	Input, Output int64  // bytes
	Duration      time.Duration
}

const outcomeFailed = "failed"

func outcomeOf(err error) string {
	if err == nil {
		return "ok"
	}
	switch dop.CodeOf(err) {
	case dop.ErrDenied:
		return "denied"
	case dop.ErrNoSuchObject, dop.ErrNoSuchElement, dop.ErrNoSuchOperation:
		return "not_found"
	case dop.ErrBadRequest, dop.ErrExists, dop.ErrProtocol, dop.ErrCrypto, dop.ErrServer:
		return "bad_request"
	case dop.ErrNetwork:
		return "cut_off"
	default:
		return outcomeFailed
	}
}

func (s *Service) finish(ctx context.Context, task *Task, err error) {
	seen := Observation{
		Operation: "other", Outcome: outcomeOf(err),
		Input: task.in.Load(), Output: task.out.Load(), Duration: time.Since(task.started),
	}
	if task.operation != nil {
		seen.Operation = task.operation.ID
	}
	s.log(task, &seen, err)
	if s.options.Observe != nil {
		s.options.Observe(seen)
	}
	if task.recording != nil {
		s.audit(ctx, task, &seen, err)
	}
}

// log writes no parameter but the element's name, since any other may be a secret.
func (s *Service) log(task *Task, seen *Observation, err error) {
	level := zerolog.InfoLevel
	if seen.Outcome == outcomeFailed {
		level = zerolog.ErrorLevel
	}
	event := s.options.Log.WithLevel(level)
	if event == nil {
		return
	}
	event.Str("caller", task.Caller.ID).Str("object", clip(task.Object)).Str("operation", clip(task.Operation))
	for _, optional := range [...]dop.Pair{
		{Key: "element", Value: task.Params.Get(paramElement)}, {Key: "created", Value: task.created}, {Key: "forwarded", Value: task.forwarded},
	} {
		if optional.Value != "" {
			event.Str(optional.Key, clip(optional.Value))
		}
	}
	if address := task.Caller.Address; address.IsValid() {
		event.Str("from", address.String())
	}
	if err != nil {
		if coded, ok := errors.AsType[*dop.Error](err); ok && coded.Cause != nil && level == zerolog.ErrorLevel {
			event.AnErr("cause", coded.Cause)
		}
		event.Int("code", int(dop.CodeOf(err))).Err(err)
	}
	event.Str("outcome", seen.Outcome).Int64("in", seen.Input).Int64("out", seen.Output).
		Int64("micros", seen.Duration.Microseconds()).Msg("operation")
}
