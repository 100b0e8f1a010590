package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/google/uuid"
)

const (
	instanceState = "local/instance"
	boundState    = "local/bound"
	// markerKey is the blob that says whose the blob store is.
	markerKey = "dorepo-instance"
)

// bind ties the database and the blob store to each other, so that neither is
// ever served, or swept, with another repository's other half.
func (r *Repository) bind(ctx context.Context) error {
	// The instance is committed first: a crash after writing the marker must not orphan it.
	err := r.UpdateState(ctx, instanceState, func(stored []byte) ([]byte, error) {
		r.instance = string(stored)
		if want := r.options.Instance; want != "" && want != r.instance {
			return nil, fmt.Errorf("%w: the database is empty, or holds another repository", ErrWrongStore)
		}
		if r.instance == "" {
			r.instance = uuid.NewString()
		}
		return []byte(r.instance), nil
	})
	if err != nil {
		return err
	}
	bound, err := r.State(ctx, boundState)
	if err != nil {
		return err
	}
	if bound != nil {
		return r.checkMarker(ctx)
	}
	return r.UpdateState(ctx, boundState, func([]byte) ([]byte, error) {
		marker, err := r.readMarker(ctx)
		switch {
		case err != nil:
			return nil, err
		case marker == "":
			return []byte("yes"), storageError(r.blobs.Put(ctx, markerKey, strings.NewReader(r.instance)))
		default:
			return []byte("yes"), r.checkMarker(ctx)
		}
	})
}

func (r *Repository) checkMarker(ctx context.Context) error {
	marker, err := r.readMarker(ctx)
	switch {
	case err != nil || marker == r.instance:
		return err
	case marker == "":
		return fmt.Errorf("%w: the database keeps its elements somewhere else (there is no %s file here)", ErrWrongStore, markerKey)
	default:
		return fmt.Errorf("%w: the elements here belong to another database", ErrWrongStore)
	}
}

func (r *Repository) readMarker(ctx context.Context) (string, error) {
	body, err := r.blobs.Get(ctx, markerKey, 0, 64)
	if errors.Is(err, ErrMissing) {
		return "", nil
	} else if err != nil {
		return "", storageError(err)
	}
	defer body.Close()
	marker, err := io.ReadAll(body)
	return strings.TrimSpace(string(marker)), storageError(err)
}

// Check reports whether the database and the blob store both answer.
func (r *Repository) Check(ctx context.Context) error {
	if _, err := r.Head(ctx); err != nil {
		return err
	}
	return r.checkMarker(ctx)
}
