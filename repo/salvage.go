package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
)

// ErrUnreadable is stored bytes that fail to be read while their store answers, as on a bad
// sector. It comes with ErrMissing, since they are as good as gone.
var ErrUnreadable = errors.New("the stored bytes cannot be read")

// Salvage reads what there is of content, for a caller that goes through many and
// must tell damage from an outage. A failure is ErrMissing or ErrAltered only if
// this content is at fault. The caller must keep the sweeper away, as Hold does.
func (r *Repository) Salvage(ctx context.Context, content Content) (io.ReadCloser, error) {
	if content.Blob == "" || int64(len(content.Data)) == content.Size {
		return r.Read(ctx, content, 0, -1)
	}
	return r.salvageBlob(ctx, content)
}

func (r *Repository) salvageBlob(ctx context.Context, content Content) (io.ReadCloser, error) {
	// One byte more than was deposited is asked for, so that a blob that has grown shows too.
	s := &salvager{ctx: ctx, repo: r, key: content.Blob, end: content.Size + 1, failedAt: -1}
	if err := s.open(); err != nil {
		return nil, err
	}
	return s, nil
}

type salvager struct {
	io.ReadCloser
	ctx                   context.Context
	repo                  *Repository
	key                   string
	offset, end, failedAt int64
}

func (s *salvager) open() error {
	for {
		body, err := s.repo.blobs.Get(s.ctx, s.key, s.offset, s.end-s.offset)
		if err == nil {
			s.ReadCloser = body
			return nil
		}
		if err := s.judge(err); err != nil {
			return err
		}
	}
}

func (s *salvager) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	if s.offset += int64(n); err == nil || err == io.EOF {
		return n, err
	} else if s.offset == s.end {
		return n, io.EOF
	}
	if err = s.judge(err); err == nil {
		s.Close()
		err = s.open()
	}
	return n, err
}

// judge says what a failure means, or returns nil to try once more: it may be that of an outage which has just ended.
func (s *salvager) judge(failure error) error {
	if err := s.ctx.Err(); err != nil {
		return err
	}
	switch outage := s.repo.checkMarker(s.ctx); {
	case outage != nil:
		return storageError(outage)
	case errors.Is(failure, ErrMissing):
		return storageError(failure)
	case s.failedAt == s.offset:
		s.repo.options.Log.Error().Err(failure).Str("blob", s.key).Msg("stored bytes cannot be read")
		return storageError(fmt.Errorf("%w: %w: %w", ErrMissing, ErrUnreadable, failure))
	}
	s.failedAt = s.offset
	return nil
}
