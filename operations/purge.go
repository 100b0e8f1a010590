package operations

import (
	"context"
	"slices"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// erasurePatience is how long a purge's answer waits for its bytes to be gone, if the caller does not say.
const erasurePatience = 30 * time.Second

// Purge erases the object, or one element's past, as dorepo/purge does. It reports whether the
// bytes are gone already; otherwise they go once the uploads and backups now in progress have ended.
func (h History) Purge(ctx context.Context, element, message string) (erased bool, err error) {
	err = h.perform(ctx, opPurge, dop.NewPairs(paramElement, element, paramMessage, message), func(task *Task) error {
		erased, err = h.service.purge(ctx, task, repo.Purge{Element: element, Message: message}, erasurePatience)
		return err
	})
	return erased, err
}

func (s *Service) servePurge(ctx context.Context, task *Task, call *dop.Call) (err error) {
	purge := repo.Purge{Message: task.Params.Get(paramMessage)}
	// Neither a mistaken parameter nor an empty name may widen a purge to the whole object.
	for _, param := range task.Params {
		if !slices.Contains([]string{paramElement, paramMessage, "shallow", "wait"}, param.Key) {
			return dop.Errorf(dop.ErrBadRequest, "nothing was purged: %s takes only %s, %s, shallow and wait, not %q", opPurge, paramElement, paramMessage, clip(param.Key))
		}
	}
	if _, named := task.Params.Lookup(paramElement); named {
		if purge.Element, err = required(task.Params, paramElement); err != nil {
			return err
		}
	}
	if purge.Shallow, err = task.Params.Bool("shallow", false); err != nil {
		return err
	}
	wait, err := task.Params.Int("wait", erasurePatience.Milliseconds())
	if err != nil {
		return err
	}
	erased, err := s.purge(ctx, task, purge, time.Duration(min(wait, 24*time.Hour.Milliseconds()))*time.Millisecond)
	if err != nil {
		return err
	}
	var result dop.Pairs
	result.AddBool("erased", erased)
	return call.Succeed(result...)
}

func (s *Service) purge(ctx context.Context, task *Task, purge repo.Purge, patience time.Duration) (erased bool, err error) {
	switch {
	case !s.Unrestricted(task.Caller):
		return false, dop.Errorf(dop.ErrDenied, "only an administrator may purge")
	case task.Access.Object.Key == s.key && purge.Element == "":
		return false, dop.Errorf(dop.ErrBadRequest, "the repository's own object cannot be purged")
	}
	purge.Object, purge.Actor = task.Access.Object, task.Caller.ID
	if err := s.repo.Purge(ctx, purge); err != nil || purge.Shallow {
		return false, err
	}
	waiting, stop := context.WithTimeout(ctx, patience)
	defer stop()
	if err := s.repo.AwaitErasure(waiting); err != nil && waiting.Err() == nil {
		s.options.Log.Error().Err(err).Str("object", purge.Object.ID).Msg("erasing what was purged failed, and will be tried again")
	} else if err == nil {
		return true, nil
	}
	return false, nil
}
