package repo

import (
	"context"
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
	repo  *Repository
	key   string
	owner string
}

// ownerAttribute says whom a piece is charged to.
const ownerAttribute = "owner"

// Stage returns the stage of a name that an identity has for changes through an object.
func (r *Repository) Stage(object *Object, owner, name string) *Stage {
	return &Stage{r, stagesOf(object) + digestOf(r.options.Case.Key(owner), name)[sha256Digits/2:], owner}
}

// stagesOf starts the keys of an object's stages.
func stagesOf(object *Object) string { return digestOf(object.Key)[:sha256Digits/2] }

func (r *Repository) dropStagesOf(ctx context.Context, object *Object) error {
	return (&Stage{repo: r, key: stagesOf(object)}).Drop(ctx)
}

// Keep stages the Content of each part that an upload has queued.
func (s *Stage) Keep(ctx context.Context, upload *Upload, quota Quota) error {
	if err := upload.checkHeld(ctx); err != nil {
		return err
	}
	return inSteps(ctx, s.repo, upload.Parts(), func(part Part) int64 { return part.rows() }, func(d *draft, part Part) error {
		old, err := d.element(staging, s.key+piecesOf+part.Content.SHA256)
		if err != nil {
			return err
		}
		d.putRow(old, &Element{
			Name: s.key + piecesOf + part.Content.SHA256, Content: *part.Content, Modified: d.now, Stamp: d.now,
			Attributes: Attributes{ownerAttribute: {Value: s.owner}},
		})
		grown := part.Content.Size - valueOr(old).Size
		d.charge(s.owner, grown)
		return d.checkQuota(quota, s.owner, grown, 0)
	})
}

// Bytes returns the size of all that is staged.
func (s *Stage) Bytes(ctx context.Context) (bytes int64, err error) {
	for piece, err := range s.Pieces(ctx) {
		if err != nil {
			return 0, err
		}
		bytes += piece.Size
	}
	return bytes, nil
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
	return inSteps(ctx, s.repo, s.rows(ctx, kind), one, func(d *draft, listed *Element) error {
		row, err := d.element(staging, listed.Name)
		if !row.Live() {
			return err
		}
		if owner, charged := row.Attributes.Get(ownerAttribute); charged {
			d.charge(owner, -row.Size)
		}
		d.putRow(row, &Element{Name: row.Name})
		return nil
	})
}

// expireStages drops the stages to which nothing has been added for a long time.
func (r *Repository) expireStages(ctx context.Context) error {
	for after := ""; ; {
		page, err := r.store.Elements(ctx, stagingObject, after, 1)
		if err != nil || len(page) == 0 {
			return storageError(err)
		}
		stage, touched := &Stage{repo: r, key: page[0].Name[:sha256Digits]}, int64(0)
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
