package repo

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"
)

// A change that is too large for one commit is decided by its first step, which
// marks the object as Settling and stores a remainder. Whoever needs the
// object's elements then takes the other steps, or waits for them. So nobody
// sees a part of the change, and recovery from a crash is the normal path.
const (
	settlingState = "local/settling/"
	// settlePatience is how long a Snapshot waits for another process's change to advance.
	settlePatience = 15 * time.Second
)

// remainder is what is left of a change. Its JSON form is stored.
type remainder struct {
	Object string `json:"object"`

	// Journal holds the parts, as lines of JSON, and Read is how far they are applied.
	Journal Content `json:"journal,omitzero"`
	Read    int64   `json:"read,omitempty"`
	// Since keeps the sweeper from the bytes that only the Journal names.
	Since int64 `json:"since,omitempty"`
	// Blank says that the object is new, and so has no element of any part's name.
	Blank bool `json:"blank,omitempty"`

	Actor   string `json:"actor,omitempty"`
	Message string `json:"message,omitempty"`
	Change  string `json:"change,omitempty"`
	Logged  int64  `json:"logged,omitempty"`
	// Next and Last are applied already, and are logged in the next step and in the last.
	Next []Transaction `json:"next,omitempty"`
	Last []Transaction `json:"last,omitempty"`

	Version *recording `json:"version,omitempty"`

	// VoidAfter, for a deletion, is the last element that it has reached.
	VoidAfter string `json:"voidAfter,omitempty"`

	// opening is the element whose records go to Last.
	opening string
}

func (r *remainder) ends() bool { return r.Read >= r.Journal.Size && r.VoidAfter == "" }

func settlingKey(object int64) string { return settlingState + strconv.FormatInt(object, 10) }

// settlingError stops a write to an object that must settle first.
type settlingError struct{ object int64 }

func (*settlingError) Error() string { return "the object is busy with one large change after another" }

func (*settlingError) Unwrap() error { return ErrChanged }

// leave stores what is left of a change to an object, if anything.
func (d *draft) leave(object *Object, rest *remainder) {
	var encoded []byte
	if !rest.ends() {
		encoded, _ = json.Marshal(rest) // strings and integers always encode
	} else if rest.Journal.Blob != "" {
		set(d, &d.garbage, rest.Journal.Blob, d.now)
	}
	if object.Settling || encoded != nil {
		set(d, &d.state, settlingKey(object.Num), encoded)
	}
	object.Settling = encoded != nil
}

// settle returns once an object has no change left to finish. The steps go on even if ctx ends.
func (r *Repository) settle(ctx context.Context, object int64) error {
	key := settlingKey(object)
	return r.once(ctx, key, func(ctx context.Context) (err error) {
		for more := true; more && err == nil; {
			more, err = r.takeStep(ctx, key)
		}
		return err
	})
}

// settled returns the object that the caller saw, as it is now, between two changes.
func (r *Repository) settled(ctx context.Context, seen *Object) (*Object, error) {
	for range maxTries {
		object, err := r.Object(ctx, seen.ID)
		switch {
		case err != nil:
			return nil, err
		case object.Deleted != seen.Deleted:
			return nil, noObject(seen.ID)
		case !object.Settling:
			return object, nil
		}
		if err := r.settle(ctx, object.Num); err != nil {
			return nil, err
		}
	}
	return nil, &settlingError{seen.Num}
}

// await keeps a reader of an object's elements from seeing half a change.
func (r *Repository) await(ctx context.Context, object *Object) error {
	if !object.Settling {
		return nil
	}
	return r.settle(ctx, object.Num)
}

func (r *Repository) takeStep(ctx context.Context, key string) (more bool, err error) {
	leave, err := r.awaitRoom(ctx, stepRows)
	if err != nil {
		return false, err
	}
	defer leave()
	stored, err := r.State(ctx, key)
	if err != nil || stored == nil {
		return false, err
	}
	var rest remainder
	if err := json.Unmarshal(stored, &rest); err != nil {
		return false, storageError(err)
	}
	next, err := r.readJournal(ctx, &rest)
	if err != nil {
		return false, fmt.Errorf("finishing a change to %q: %w", rest.Object, err)
	}
	return true, r.commit(ctx, func(d *draft) error {
		// Another server may have taken this step.
		if now, err := d.note(key); err != nil || !bytes.Equal(now, stored) {
			return err
		}
		return d.writeStep(&rest, next)
	})
}

func (r *Repository) readJournal(ctx context.Context, rest *remainder) (step, error) {
	if rest.Journal.Blob == "" {
		return step{}, nil
	}
	// A step's parts are its lines up to some weight, so no range can be known to hold them.
	body, err := r.Read(ctx, rest.Journal, rest.Read, -1)
	if err != nil {
		return step{}, err
	}
	defer body.Close()
	return readStep(body)
}

func readStep(journal io.Reader) (next step, err error) {
	lines, rows := json.NewDecoder(journal), int64(0)
	for part, err := range decoded[Part](lines) {
		if err != nil {
			return next, err
		}
		next.parts, next.read = append(next.parts, part), lines.InputOffset()+int64(len("\n"))
		if rows += part.rows(); rows >= stepRows {
			break
		}
	}
	return next, nil
}

func (d *draft) writeStep(rest *remainder, next step) error {
	object, err := d.object(rest.Object)
	if err != nil {
		return err
	}
	if rest.VoidAfter != "" {
		voided := *object
		err := d.voidElements(&voided, rest.VoidAfter, stepRows/2)
		d.putObject(object, &voided)
		return err
	}
	if rest.Read += next.read; len(next.parts) == 0 {
		return fmt.Errorf("the journal of a change to %q ends early", rest.Object)
	}
	if rest.Blank {
		d.blank = object.Num
	}
	start := d.mark()
	for i := range next.parts {
		if err := d.writePart(object, &next.parts[i]); err != nil {
			return err
		}
	}
	_, err = d.seal(start, rest)
	return err
}

// remainders returns the unfinished changes, by the Num of their objects.
func remainders(ctx context.Context, rows Reader) (map[int64]remainder, error) {
	stored, err := rows.State(ctx, settlingState)
	all := make(map[int64]remainder, len(stored))
	for key, encoded := range stored {
		var rest remainder
		object, keyErr := strconv.ParseInt(key[len(settlingState):], 10, 64)
		err = errors.Join(err, keyErr, json.Unmarshal(encoded, &rest))
		all[object] = rest
	}
	return all, storageError(err)
}

// settleAll finishes the changes that a crash interrupted.
func (r *Repository) settleAll(ctx context.Context) error {
	unfinished, err := remainders(ctx, r.store)
	for object := range unfinished {
		err = errors.Join(err, r.settle(ctx, object))
	}
	return err
}

// Snapshot calls read with a view of the whole store in which no change is half applied.
func (r *Repository) Snapshot(ctx context.Context, read func(Reader) error) error {
	var progress string
	for advanced := time.Now(); ; {
		var unfinished map[int64]remainder
		err := r.store.Snapshot(ctx, func(rows Reader) (err error) {
			if unfinished, err = remainders(ctx, rows); err != nil || len(unfinished) > 0 {
				return err
			}
			return read(rows)
		})
		if err != nil || len(unfinished) == 0 {
			return err
		}
		// A store that is not shared may be another process's, whose caches would miss a step taken here.
		if r.store.Shared() {
			if err := r.settleAll(ctx); err != nil {
				return err
			}
			continue
		}
		if now := fmt.Sprint(unfinished); now != progress {
			progress, advanced = now, time.Now()
		}
		for _, rest := range unfinished {
			if time.Since(advanced) > settlePatience {
				return fmt.Errorf("a large change to %q was interrupted; start the server, which finishes it, and try again", rest.Object)
			}
		}
		select {
		case <-time.After(sharedPollInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
