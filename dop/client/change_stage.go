package client

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"iter"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
)

const (
	// pieceSize is where content is cut. A repeat finds its pieces only if it cuts at the same places.
	pieceSize = 32 << 20
	// One call stages pieces up to these totals, which are about the most that its interruption loses.
	piecesPerCall = 250
	bytesPerCall  = 4 << 20

	defaultParallel = 8
)

type digest = [sha256.Size]byte

// piece is a range of a part's content. Its sum is known once it has been read.
type piece struct {
	part         *Part
	offset, size int64
	sum          digest
}

func (p *piece) copyTo(w io.Writer) error {
	hash := sha256.New()
	err := copyContent(io.MultiWriter(hash, w), p.part, p.offset, p.size)
	hash.Sum(p.sum[:0])
	return err
}

// inventory is what the server has of a batch.
type inventory struct {
	committed string // the object, if the batch's change has been made
	sums      map[digest]bool
	sizes     map[int64]bool
	bytes     int64
}

// takeInventory gives up the batch if the server stages nothing, or not for this caller or object.
func (s *sender) takeInventory(ctx context.Context) (inventory, error) {
	staged := inventory{sums: map[digest]bool{}, sizes: map[int64]bool{}}
	if s.batch == "" {
		return staged, nil
	}
	start := func() (*dop.Stream, error) {
		return s.client.start(ctx, s.request(opStaged), (*dop.Stream).CloseWrite)
	}
	for m, err := range sequence(start, nextMessage) {
		switch {
		case stagesNothing(err):
			s.batch = ""
		case err != nil:
			return staged, err
		case m.Is("committed"):
			staged.committed = m.Get("objectid")
		case m.Is("staged"):
			sum, sumErr := m.Bytes("sha256")
			size, sizeErr := m.Int("size", 0)
			if sumErr == nil && sizeErr == nil && len(sum) == sha256.Size {
				staged.sums[digest(sum)], staged.sizes[size] = true, true
				staged.bytes += size
			}
		}
	}
	return staged, nil
}

func (s *sender) unstage(ctx context.Context) error {
	if s.batch == "" {
		return nil
	}
	request := s.request(opUnstage)
	if err := s.client.do(ctx, request.Object, request.Operation, request.Params); !stagesNothing(err) {
		return err
	}
	return nil
}

func stagesNothing(err error) bool {
	return errors.Is(err, dop.ErrDenied) || errors.Is(err, dop.ErrNoSuchObject) || errors.Is(err, dop.ErrNoSuchOperation)
}

func (s *sender) stageMissing(ctx context.Context, staged inventory) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(cmp.Or(max(s.Parallel, 0), defaultParallel))
	for pieces := range s.cut() {
		if running.Err() != nil {
			break
		}
		group.Go(func() error {
			missing, err := s.findMissing(running, pieces, staged)
			if err != nil || len(missing) == 0 {
				return err
			}
			if !s.DryRun {
				return s.stage(running, missing)
			}
			for _, piece := range missing {
				s.sent.Add(piece.size)
			}
			return nil
		})
	}
	return cmp.Or(group.Wait(), context.Cause(ctx))
}

// cut fills s.pieces, and yields them a call's worth at a time.
func (s *sender) cut() iter.Seq[[]*piece] {
	return func(yield func([]*piece) bool) {
		s.pieces = make([][]piece, len(s.Parts))
		var call []*piece
		var bytes int64
		for i := range s.Parts {
			part := &s.Parts[i]
			if part.Content == nil {
				continue
			}
			for offset, size := int64(0), part.Content.Size(); offset < size; offset += pieceSize {
				s.pieces[i] = append(s.pieces[i], piece{part: part, offset: offset, size: min(size-offset, pieceSize)})
			}
			for j := range s.pieces[i] {
				next := &s.pieces[i][j]
				if len(call) == piecesPerCall || len(call) > 0 && bytes+next.size > bytesPerCall {
					if !yield(call) {
						return
					}
					call, bytes = nil, 0
				}
				call, bytes = append(call, next), bytes+next.size
			}
		}
		if len(call) > 0 {
			yield(call)
		}
	}
}

// findMissing reads only the pieces that a staged one could match, so a first try reads none.
func (s *sender) findMissing(ctx context.Context, pieces []*piece, staged inventory) (missing []*piece, err error) {
	for _, piece := range pieces {
		if staged.sizes[piece.size] {
			if err := piece.copyTo(discardUntil{ctx}); err != nil {
				return nil, err
			}
			if staged.sums[piece.sum] {
				s.progress(piece.size)
				continue
			}
		}
		missing = append(missing, piece)
	}
	return missing, nil
}

// discardUntil lets a context end a long read.
type discardUntil struct{ context.Context }

func (d discardUntil) Write(p []byte) (int, error) { return len(p), context.Cause(d) }

func (s *sender) stage(ctx context.Context, pieces []*piece) error {
	var size int64
	for _, piece := range pieces {
		size += piece.size
	}
	stream, err := s.client.sendWhenInvited(ctx, s.announcing(opStage, size), func(stream *dop.Stream) error {
		for _, piece := range pieces {
			if err := writeLine(stream, dop.NewMessage("put", "elementid", piece.part.Element)); err != nil {
				return err
			}
			if err := piece.copyTo(dataLines{stream, s}); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	defer stream.Close()
	if _, err := stream.ReadStatus(); err != nil {
		return err
	}
	for _, piece := range pieces {
		m, err := nextMessage(stream)
		if err != nil {
			return dop.Errorf(cmp.Or(dop.CodeOf(err), dop.ErrProtocol), "read the list of staged pieces: %w", err)
		}
		if !strings.EqualFold(m.Get("sha256"), hex.EncodeToString(piece.sum[:])) {
			return dop.Errorf(dop.ErrProtocol, "%w: the server got other bytes of %q than were sent", ErrCorrupt, piece.part.Element)
		}
	}
	return nil
}
