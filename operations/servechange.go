package operations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/spool"
)

const (
	paramCreate   = "create"
	paramMessage  = "message"
	paramRevision = "revision"
	paramUnset    = "unset"
)

// changeOf reads the parameters of dorepo/change, which its staging shares.
func changeOf(task *Task) (change Change, err error) {
	params := task.Params
	change = Change{
		Deposit: Deposit{ID: params.Get(paramObject), Name: params.Get(paramObjectName), Attributes: attributesOf(params)},
		Unset:   params.Array(paramUnset), Message: params.Get(paramMessage), Revision: params.Get(paramRevision),
	}
	for key, flag := range map[string]*bool{paramCreate: &change.Create, "delete": &change.Delete, "keep": &change.Keep} {
		if *flag, err = params.Bool(key, false); err != nil {
			return change, err
		}
	}
	if !change.Create && change.ID+change.Name != "" {
		// Or a forgotten parameter would write a deposit into the repository's own object.
		return change, dop.Errorf(dop.ErrBadRequest, "%s and %s go with %s=1", paramObject, paramObjectName, paramCreate)
	}
	return change, nil
}

func (s *Service) serveChange(ctx context.Context, task *Task, call *dop.Call) error {
	change, err := changeOf(task)
	if err != nil {
		return err
	}
	object, err := s.change(ctx, task, change, func(in *intake) error {
		if task.Params.Get(paramBatch) != "" {
			if err := in.drawOnStage(ctx); err != nil {
				return err
			}
		}
		meter := s.meter(task)
		defer meter.Release()
		decoder := changeDecoder{intake: in, lines: newPartLines(call, meter), joins: spool.Spool{Dir: s.options.TempDir}}
		defer decoder.joins.Close()
		return decoder.decode(ctx)
	})
	if err != nil {
		return err
	}
	result := dop.NewPairs(paramObject, object.ID, paramRevision, s.repo.Revision(object))
	if change.ID != "" && s.lacksHandle(ctx, object.ID) {
		result.AddBool("handle", false)
	}
	return call.Succeed(result...)
}

func (s *Service) lacksHandle(ctx context.Context, id string) bool {
	_, err := s.repo.Handles().Get(ctx, id)
	return errors.Is(err, handle.ErrNotFound)
}

// changeDecoder feeds the input of dorepo/change to an intake.
type changeDecoder struct {
	*intake
	lines *partLines
	// joins holds the lines of elements that are made of several staged pieces. Joining
	// is slow, and only once the input has ended can the caller be told to keep waiting.
	joins spool.Spool
}

func (d *changeDecoder) decode(ctx context.Context) error {
	if err := d.lines.each(func(line dop.Message) error { return d.take(ctx, line) }); err != nil || d.joins.Size() == 0 {
		return err
	}
	joins := newPartLines(d.joins.Reader(), d.lines.meter)
	return joins.each(func(put dop.Message) error {
		body := &joined{open: func() (io.ReadCloser, error) {
			_, piece, err := d.nextPiece(ctx, joins)
			if err != nil {
				return nil, err
			}
			return d.service.repo.ReadChecked(ctx, piece)
		}}
		defer body.close()
		return d.store(ctx, partOf(put), body)
	})
}

func (d *changeDecoder) take(ctx context.Context, line dop.Message) error {
	switch part := partOf(line); handle.Fold(line.Type) {
	case "grant", "revoke":
		d.rights = append(d.rights, RightsChange{Caller: line.Get(paramCaller), Role: line.Get(paramRole), Revoke: line.Is("revoke")})
		return d.checkObject()
	case "set", "remove":
		if err := d.admit(ctx, &part, false); err != nil {
			return err
		}
		return d.store(ctx, part, nil)
	case linePut:
		if err := d.admit(ctx, &part, true); err != nil {
			return err
		}
		return d.put(ctx, line, part)
	case lineData, lineStaged:
		return dop.Errorf(dop.ErrBadRequest, "a put line is followed by data lines or by staged lines, and they by nothing else")
	}
	return dop.Errorf(dop.ErrBadRequest, "a change has no line of the type %q", clip(line.Type))
}

func (d *changeDecoder) put(ctx context.Context, put dop.Message, part repo.Part) error {
	line, piece, err := d.nextPiece(ctx, d.lines)
	if err == io.EOF {
		return d.store(ctx, part, d.lines.data())
	} else if err != nil {
		return err
	}
	// An internal element needs its copy in the database, which joining makes.
	if d.lines.peek(); (d.lines.failure != nil || !d.lines.ahead.Is(lineStaged)) && !repo.IsInternal(part.Name) {
		part.Content = &piece
		return d.store(ctx, part, nil)
	}
	put.Add(paramElement, part.Name) // as it is stored
	for text := put.Append(nil); err == nil; text = text[:0] {
		if _, err := d.joins.Write(line.Append(text)); err != nil {
			return fmt.Errorf("%w: %w", repo.ErrStorage, err)
		}
		line, _, err = d.nextPiece(ctx, d.lines)
	}
	if err == io.EOF {
		return nil
	}
	return err
}

// nextPiece returns the next line and what it names if it is a staged line, or else io.EOF.
func (d *changeDecoder) nextPiece(ctx context.Context, lines *partLines) (line dop.Message, piece repo.Content, err error) {
	if line, err = lines.nextIf(lineStaged); err != nil {
		return line, piece, err
	} else if d.change.Stage == nil {
		return line, piece, dop.Errorf(dop.ErrBadRequest, "a staged line needs the parameter %s", paramBatch)
	}
	piece, err = d.change.Stage.Piece(ctx, line.Get("sha256"))
	return line, piece, cmp.Or(err, ctx.Err())
}
