package repo

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/google/uuid"
)

const (
	maxMessageBytes = 4 << 10
	// maxTries bounds how often a change starts again because another got in its way.
	maxTries = 200
	// maxLargeTries is for a change that must check a great many parts again each time.
	maxLargeTries = 5
)

// errRaced is a try that rested on something which has changed since.
var errRaced = fmt.Errorf("%w again and again while the change was being prepared", ErrChanged)

var errNoBasis = errors.New("no version describes the object")

// Change is everything that one caller does to one object in one go. Readers see all of it, or none.
type Change struct {
	// Object is the object as the caller saw it. Another that has since taken
	// its ID, and has other rights, is never changed. Nil creates an object.
	Object *Object
	// ID, Name, Creator and Created are those of a NewObject.
	ID, Name, Creator string
	Created           int64
	// Delete removes the object, and is all that the change does.
	Delete bool

	// Actor and Message go into the log.
	Actor, Message string

	Attributes map[string]string
	Unset      []string
	// Upload, if set, has the parts that were given to its Queue.
	Upload *Upload
	Edit   *Edit
	// Stage, if set, is where the bytes were staged. It is emptied, remembers the change, and takes no other until it is dropped.
	Stage *Stage

	// Quota applies to the object's Creator, if the change brings any bytes.
	Quota Quota
	// Revision, if set, must be the object's, or the change fails with ErrChanged.
	Revision string
	// If, when set, must accept each element that is replaced, appended to or removed
	// (nil if absent), or the change fails with ErrChanged. It must return at once.
	If func(*Element) bool
	// Allowed, if set, is asked just before the commit, and may refuse it.
	Allowed func() error
}

// Revision names a state of an object in this copy of the repository. Every change gives it another.
func (r *Repository) Revision(object *Object) string { return r.token(object.Revision) }

// token makes a log ID mean the same on every copy.
func (r *Repository) token(id int64) string { return r.instance[:8] + "-" + strconv.FormatInt(id, 10) }

// Commit makes a change, and returns the object as it leaves it. After any
// error but ErrStorage, the object is as it was.
func (r *Repository) Commit(ctx context.Context, change Change) (*Object, error) {
	if change.Upload == nil {
		change.Upload = r.NewUpload()
		defer change.Upload.Close()
	}
	c := &committing{Change: change, repo: r}
	if err := c.check(); err != nil {
		return nil, err
	}
	for try, queued := 1, false; ; try++ {
		object, err := c.try(ctx)
		if busy, ok := errors.AsType[*settlingError](err); ok && try < maxTries {
			// A deletion voids what is left of a change whose journal is lost.
			err := r.settle(ctx, busy.object)
			if c.overrides = c.Delete && c.Revision == "" && errors.Is(err, ErrStorage); err != nil && !c.overrides {
				return nil, err
			}
			continue
		}
		if errors.Is(err, errNoBasis) {
			if c.found, err = r.basisOf(ctx, c.Object); err == nil {
				continue
			}
		}
		if err == nil {
			return c.finish(ctx, object), nil
		} else if !errors.Is(err, errRaced) || try >= maxTries || c.large() && try >= maxLargeTries {
			return nil, err
		}
		if !queued && !c.large() {
			// Losers queue up rather than race each other again.
			if err := r.rewriting.Acquire(ctx, 1); err != nil {
				return nil, err
			}
			defer r.rewriting.Release(1)
			queued = true
		}
	}
}

// committing is a Change on its way to the commit.
type committing struct {
	Change
	repo   *Repository
	minted bool

	// surveyed is the object whose elements admitted the parts of a large change.
	surveyed *Object
	journal  Content // the parts of a large change
	edited   edited
	staged   int64 // the bytes in the Stage, which the change frees
	found    basis // for an object that no version described
	// overrides lets a deletion go ahead while the object is settling.
	overrides bool
}

// large reports whether the parts are too many for one commit.
func (c *committing) large() bool { return c.Upload.parts.rows > stepRows }

func (c *committing) check() error {
	r := c.repo
	if err := checkMessage(c.Message); err != nil {
		return err
	}
	if c.Edit != nil {
		if err := r.checkPart(&c.Edit.Part); err != nil {
			return err
		}
	}
	if err := r.checkAttributes(&c.Attributes, c.Unset); err != nil || c.Object != nil {
		return err
	}
	if c.Delete || c.Revision != "" {
		return fmt.Errorf("%w: a new object has no revision, and cannot be deleted", ErrInvalid)
	}
	if c.minted = c.ID == ""; c.minted {
		suffix, err := uuid.NewV7()
		if err != nil {
			return err
		}
		c.ID = r.options.Prefix + "/" + suffix.String()
	}
	if c.Name != "" {
		if err := checkName("object name", c.Name, r.options.MaxNameBytes); err != nil {
			return err
		}
	}
	return r.checkID(c.ID)
}

func checkMessage(message string) error {
	if message == "" {
		return nil
	}
	return checkName("message", message, maxMessageBytes)
}

// try does all that is slow outside the commit, and then commits the first step.
func (c *committing) try(ctx context.Context) (object *Object, err error) {
	r, upload := c.repo, c.Upload
	if c.surveyed == nil || c.large() && c.If != nil {
		if err := c.survey(ctx); err != nil {
			return nil, err
		}
	}
	if c.large() && c.journal.Blob == "" {
		if c.journal, err = upload.store(ctx, &source{input: upload.parts.lines.Reader(), limit: upload.parts.lines.Size()}, nil); err != nil {
			return nil, err
		}
	}
	if err := c.derive(ctx); err != nil {
		return nil, err
	}
	if c.Allowed != nil {
		if err := c.Allowed(); err != nil {
			return nil, err
		}
	}
	leave, err := r.awaitRoom(ctx, upload.internal.rows+upload.parts.rows)
	if err != nil {
		return nil, err
	}
	defer leave()
	first, err := c.firstStep()
	if err == nil {
		err = upload.checkHeld(ctx)
	}
	if err != nil {
		return nil, err
	}
	err = r.commit(ctx, func(d *draft) (err error) {
		object, err = c.write(d, first)
		return err
	})
	if err == nil && object == nil {
		err = errRaced
	}
	return object, err
}

// survey refuses two parts of one name. Of a large change it also checks each
// part against the object, since no commit is long enough to do that.
func (c *committing) survey(ctx context.Context) (err error) {
	r, count := c.repo, c.Upload.internal.count+c.Upload.parts.count
	if c.large() {
		if err := r.surveying.Acquire(ctx, 1); err != nil {
			return err
		}
		defer r.surveying.Release(1)
	}
	seen := &Object{}
	if c.large() && c.Object != nil {
		if seen, err = r.settled(ctx, c.Object); err != nil {
			return err
		}
	}
	names := make(map[[16]byte]struct{}, count)
	for part, err := range c.Upload.Parts() {
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		sum := sha256.Sum256([]byte(part.Name))
		name := [16]byte(sum[:])
		if _, twice := names[name]; twice || c.Edit != nil && c.Edit.Name == part.Name && !IsInternal(part.Name) {
			return fmt.Errorf("%w: two files are named %q", ErrInvalid, part.Name)
		} else if part.Remove && c.Object == nil {
			return fmt.Errorf("%w: a new object has no element %q to remove", ErrInvalid, part.Name)
		}
		names[name] = struct{}{}
		var row *Element
		if seen.Live() && (c.If != nil || len(part.Attributes) > 0) {
			if row, err = r.store.Element(ctx, seen.Num, part.Name); err != nil {
				return storageError(err)
			}
		}
		if c.large() {
			if err := r.admits(&part, row, c.If); err != nil {
				return err
			}
		}
	}
	if c.surveyed = seen; c.Stage != nil && c.Quota != (Quota{}) {
		c.staged, err = c.Stage.Bytes(ctx)
	}
	return err
}

// step is the parts that one commit applies.
type step struct {
	internal, parts []Part
	// read is how many bytes of the journal they took.
	read int64
}

func (s *step) bytes() (bytes int64) {
	for _, part := range slices.Concat(s.internal, s.parts) {
		bytes += valueOr(part.Content).Size
	}
	return bytes
}

func (c *committing) firstStep() (first step, err error) {
	if parts := &c.Upload.parts; parts.held != nil {
		first.parts = parts.held
	} else if first, err = readStep(parts.lines.Reader()); err != nil {
		return first, err
	}
	for part, err := range c.Upload.internal.all() {
		if err != nil {
			return first, err
		}
		first.internal = append(first.internal, part)
	}
	return first, nil
}

// finish takes the remaining steps. The change has been made, whatever becomes of them.
func (c *committing) finish(ctx context.Context, object *Object) *Object {
	r := c.repo
	var err error
	if object.Settling {
		// The steps may need the space.
		c.Upload.parts.close()
		if err = r.settle(ctx, object.Num); err == nil {
			var settled *Object
			// A later change may have followed, whose revision the caller must not take for its own.
			if settled, err = r.Lookup(ctx, object.ID); err == nil && r.wrote(ctx, settled, object) {
				object = settled
			}
		}
	}
	if c.Stage != nil && err == nil {
		err = c.Stage.drop(ctx, piecesOf)
	}
	if err != nil && ctx.Err() == nil {
		r.options.Log.Error().Err(err).Str("object", object.ID).Msg("a change is committed, but tidying up after it failed and will be tried again")
	}
	return object
}

// wrote reports whether the change that last wrote now is the one that had begun at then.
func (r *Repository) wrote(ctx context.Context, now, then *Object) bool {
	change := func(object *Object) string {
		records, err := r.store.Log(ctx, object.Revision-1, 1)
		if err != nil || len(records) == 0 {
			return ""
		}
		return records[0].Change
	}
	last := change(now)
	return last != "" && last == change(then)
}
