package operations

import (
	"cmp"
	"context"
	"fmt"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

const (
	paramBatch    = "batch"
	maxBatchBytes = 200
	// maxPieces bounds the answer to one dorepo/stage, which waits in memory.
	maxPieces = 1000
)

// stage returns the caller's own stage for a batch of the task's object.
func (s *Service) stage(task *Task) (*repo.Stage, error) {
	batch, err := required(task.Params, paramBatch)
	switch {
	case err != nil:
		return nil, err
	case len(batch) > maxBatchBytes:
		return nil, dop.Errorf(dop.ErrBadRequest, "the name of the batch is longer than the limit of %d bytes", maxBatchBytes)
	case isAnonymous(task.Caller.ID):
		return nil, dop.Errorf(dop.ErrDenied, "an anonymous caller cannot stage bytes, since nothing tells it from another")
	}
	return s.repo.Stage(task.Access.Object, task.Caller.ID, fmt.Sprint(creating(task.Params), " ", batch)), nil
}

func creating(params dop.Pairs) bool {
	yes, _ := params.Bool(paramCreate, false)
	return yes
}

func (s *Service) serveStage(ctx context.Context, task *Task, call *dop.Call) error {
	stage, err := s.stage(task)
	if err != nil {
		return err
	}
	in, err := s.newIntake(ctx, task, &Change{Create: creating(task.Params)})
	if err != nil {
		return err
	}
	defer in.close()
	if in.room.weighs {
		return dop.Errorf(dop.ErrDenied, "an identity cannot stage bytes for its own object")
	}
	var staged []dop.Message
	meter := s.meter(task)
	defer meter.Release()
	lines := newPartLines(call, meter)
	err = lines.each(func(line dop.Message) error {
		if !line.Is(linePut) || len(staged) == maxPieces {
			return dop.Errorf(dop.ErrBadRequest, "%s takes up to %d put lines, each with its data lines", opStage, maxPieces)
		}
		if err := in.admit(ctx, &repo.Part{Name: line.Get(paramElement)}, true); err != nil {
			return err
		}
		const name = "piece"
		content, err := in.change.Upload.Add(ctx, name, in.room.reader(lines.data()))
		if err != nil {
			return err
		}
		staged = append(staged, pieceLine(&content))
		return in.store(ctx, repo.Part{Name: name, Content: &content}, nil)
	})
	// What arrived whole need not be sent again.
	if err := cmp.Or(stage.Keep(context.WithoutCancel(ctx), in.change.Upload, s.quotaOf(task.Caller.ID)), err); err != nil {
		return err
	}
	err = call.Succeed()
	for _, line := range staged {
		err = cmp.Or(err, call.Send(line))
	}
	return err
}

func pieceLine(piece *repo.Content) dop.Message {
	return dop.Message{Type: lineStaged, Pairs: dop.Pairs{{Key: "sha256", Value: piece.SHA256}, number("size", piece.Size)}}
}

func (s *Service) serveStaged(ctx context.Context, task *Task, call *dop.Call) error {
	stage, err := s.stage(task)
	if err != nil {
		return err
	}
	id, err := stage.Committed(ctx)
	if err == nil && id != "" {
		err = call.Send(dop.NewMessage("committed", paramObject, id))
	}
	if err != nil {
		return err
	}
	return sendEach(call, stage.Pieces(ctx), func(piece *repo.Element) dop.Message { return pieceLine(&piece.Content) })
}

func (s *Service) serveUnstage(ctx context.Context, task *Task, _ *dop.Call) error {
	stage, err := s.stage(task)
	if err != nil {
		return err
	}
	return stage.Drop(ctx)
}

// drawOnStage lets a change name the pieces of its batch, whose room it may use again.
func (in *intake) drawOnStage(ctx context.Context) (err error) {
	if in.change.Stage, err = in.service.stage(in.task); err != nil || in.room.exceeded == nil {
		return err
	}
	staged, err := in.change.Stage.Bytes(ctx)
	in.room.left.Add(staged)
	return err
}
