package repo

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"iter"
	"strings"
)

// Staged pieces are rows of elements under a Num that no object has, so that
// the sweeper, of any release, sees their bytes as named. A row's name is its
// stage's key, then one of these, then a piece's SHA-256.
const (
	stagingObject = 0
	piecesOf      = "/"
	// The note of a commit sorts before the pieces.
	committedOf = "!"
)

var staging = &Object{Num: stagingObject}

// Stage holds bytes that wait for a Change, across restarts and servers. It
// expires once nothing has been added for Options.StagingLife.
type Stage struct {
	repo *Repository
	key  string
}

// Stage returns the stage of a name, which must say whose it is.
func (r *Repository) Stage(name string) *Stage {
	sum := sha256.Sum256([]byte(name))
	return &Stage{r, hex.EncodeToString(sum[:])}
}

// Keep stages the Content of each part that an upload has queued.
func (s *Stage) Keep(ctx context.Context, upload *Upload) error {
	if err := upload.checkHeld(ctx); err != nil {
		return err
	}
	return inSteps(ctx, s.repo, upload.Parts(), func(part Part) int64 { return part.rows() }, func(d *draft, part Part) error {
		return d.putStaged(s.key+piecesOf+part.Content.SHA256, part.Content)
	})
}

// Pieces lists what is staged, without Data.
func (s *Stage) Pieces(ctx context.Context) iter.Seq2[*Element, error] { return s.rows(ctx, piecesOf) }

func (s *Stage) rows(ctx context.Context, kind string) iter.Seq2[*Element, error] {
	return func(yield func(*Element, error) bool) {
		for row, err := range elementRows(ctx, s.repo.store, staging, s.key+kind) {
			if err == nil && !strings.HasPrefix(row.Name, s.key+kind) || !yield(row, err) {
				return
			}
		}
	}
}

// Piece returns staged bytes, or ErrNoElement. They stay readable while an Upload that began earlier is open.
func (s *Stage) Piece(ctx context.Context, sha256Hex string) (Content, error) {
	row, err := s.repo.store.Element(ctx, stagingObject, s.key+piecesOf+asStorable(strings.ToLower(sha256Hex)))
	if err != nil {
		return Content{}, storageError(err)
	} else if row == nil {
		return Content{}, fmt.Errorf("%w: the piece %.80q is not staged, or has expired", ErrNoElement, sha256Hex)
	}
	return row.Content, nil
}

// Committed returns the object of the Change that named this stage, or "" if there was none.
func (s *Stage) Committed(ctx context.Context) (id string, err error) {
	row, err := s.repo.store.Element(ctx, stagingObject, s.key+committedOf)
	if row == nil {
		return "", storageError(err)
	}
	return string(row.Data), storageError(err)
}

// checkUnused keeps a sender that never heard the answer from making its change twice.
func (s *Stage) checkUnused(d *draft) error {
	note, err := d.element(staging, s.key+committedOf)
	if err == nil && note.Live() {
		err = fmt.Errorf("%w: this batch has been committed, to %q", ErrExists, note.Data)
	}
	return err
}

func (s *Stage) remember(d *draft, id string) {
	note := &Element{Name: s.key + committedOf, Content: inlineContent([]byte(id)), Modified: d.now, Stamp: d.now}
	set(d, &d.elements, elementKey{object: stagingObject, name: note.Name}, note)
}

// Drop removes all that the stage holds.
func (s *Stage) Drop(ctx context.Context) error { return s.drop(ctx, "") }

func (s *Stage) drop(ctx context.Context, kind string) error {
	return inSteps(ctx, s.repo, s.rows(ctx, kind), func(row *Element) int64 { return 1 }, func(d *draft, row *Element) error {
		d.putRow(row, &Element{Name: row.Name})
		return nil
	})
}

func (d *draft) putStaged(name string, content *Content) error {
	old, err := d.element(staging, name)
	if err == nil {
		d.putRow(old, &Element{Name: name, Content: *content, Modified: d.now, Stamp: d.now})
	}
	return err
}

// expireStages drops the stages to which nothing has been added for a long time.
func (r *Repository) expireStages(ctx context.Context) error {
	for after := ""; ; {
		page, err := r.store.Elements(ctx, stagingObject, after, 1)
		if err != nil || len(page) == 0 {
			return storageError(err)
		}
		stage, touched := &Stage{r, page[0].Name[:2*sha256.Size]}, int64(0)
		for row, err := range stage.rows(ctx, "") {
			if err != nil {
				return err
			}
			after, touched = row.Name, max(touched, row.Modified)
		}
		if r.now()-touched > r.options.StagingLife.Milliseconds() {
			if err := stage.Drop(ctx); err != nil {
				return err
			}
		}
	}
}
