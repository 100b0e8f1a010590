package repo

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
)

// importingState notes, by hash, a version whose deltas are being stored in steps.
const importingState = "local/importing/"

// importing lets an import that was interrupted go on with the deltas that it has stored. Its JSON form is stored.
type importing struct {
	Object int64 `json:"object"`
	ID     int64 `json:"id"`
	Began  int64 `json:"began"`
}

// VersionLog lists the versions of all objects, from just past a Seq. Each follows its Parent.
func (r *Repository) VersionLog(ctx context.Context, after int64) iter.Seq2[*Version, error] {
	return paged(ctx, after, growing(r.history.VersionLog), func(v *Version) int64 { return v.Seq })
}

// Extended reports whether the bytes of one of this repository's deltas are kept only as the start of a later one's.
func (r *Repository) Extended(ctx context.Context, delta *Delta) (bool, error) {
	if delta.Size == 0 {
		return false, nil
	}
	last, err := r.history.LastDeltaNaming(ctx, delta.Object, delta.Name, delta.SHA256)
	return last != nil && last.SHA256 != delta.SHA256, storageError(err)
}

// Fetch opens the bytes of another server's delta. A nil result leaves the delta without them:
// that is for bytes that a later delta extends, and for those that the other server has lost.
type Fetch func(*Delta) (io.ReadCloser, error)

// arrival is a delta on its way into the store. Its JSON form is only spooled.
type arrival struct {
	*Delta
	Content *Content `json:"content,omitempty"`
	// Held says that its bytes were here already.
	Held bool `json:"held,omitempty"`
}

// AddVersion stores a version of another server, after its Parent, and fetches the bytes that are not here.
// It ignores one that it has, or that a purge has reached, without reading deltas. The object's
// transactions should be merged first: their bytes are then not fetched twice, and a purge finds all that
// it must erase. After ErrNoObject, or ErrChanged, it can be tried again.
func (r *Repository) AddVersion(ctx context.Context, v Version, deltas iter.Seq2[*Delta, error], fetch Fetch) error {
	if r.history == (noHistory{}) || !r.KeepsVersions() && !v.IsPurge() {
		return nil
	}
	object, err := r.Lookup(ctx, v.ObjectID)
	if err != nil || object == nil {
		return cmp.Or(err, noObject(v.ObjectID))
	}
	if len(v.Hash) != sha256Digits || !storable(v.Hash+v.Parent) || checkStamp(v.Time) != nil {
		return fmt.Errorf("%w: a version of %q has no hash or no time", ErrInvalid, v.ObjectID)
	}
	v.Object, v.Seq, v.DeltaID, v.Pruned = object.Num, 0, 0, false
	if known, err := firstOf(r.history.VersionsByHash(ctx, v.Object, v.Hash, 1)); err != nil || known != nil {
		return err
	}
	purges, err := purgesSince(ctx, r.history, &v)
	if err != nil || !v.IsPurge() && purges.cover(&v) {
		return err
	}
	upload, arrivals := r.NewUpload(), queue[arrival]{}
	defer upload.Close()
	defer arrivals.close()
	arrivals.lines.Dir = r.options.TempDir
	var sum string
	for delta, err := range deltas {
		if err != nil {
			return err
		}
		sum, delta = chain(sum, delta), purges.erase(&v, delta)
		if err := r.receive(ctx, upload, &arrivals, v.Object, delta, fetch); err != nil {
			return fmt.Errorf("%q: %w", delta.Name, err)
		}
	}
	if !v.Expired && v.hash(sum) != v.Hash {
		return fmt.Errorf("%w: the version %s of %q does not match its hash", ErrInvalid, v.Hash, v.ObjectID)
	}
	if err := r.storeVersion(ctx, &v, &arrivals, purges); err != nil || !v.IsPurge() {
		return err
	}
	return r.tidy(ctx, v.ObjectID)
}

func (r *Repository) receive(ctx context.Context, upload *Upload, arrivals *queue[arrival], object int64, delta *Delta, fetch Fetch) error {
	if !storable(delta.Name+delta.SHA256+delta.Extends) || delta.Size > 0 && len(delta.SHA256) != sha256Digits {
		return fmt.Errorf("%w: the delta is malformed", ErrInvalid)
	}
	next, rows := arrival{Delta: delta}, delta.rows()
	if delta.Size == 0 {
		return arrivals.add(next, rows)
	}
	here, err := r.held(ctx, object, delta.Name, delta.SHA256)
	var body io.ReadCloser
	if next.Held = here != nil; err == nil && !next.Held {
		body, err = fetch(delta)
	}
	if err != nil || body == nil {
		return cmp.Or(err, arrivals.add(next, rows))
	}
	defer body.Close()
	content, err := upload.Add(ctx, delta.Name, io.LimitReader(body, delta.Size+1))
	if err != nil {
		return err
	} else if content.SHA256 != delta.SHA256 {
		return fmt.Errorf("%w: the bytes do not match the SHA-256 that came with them", ErrInvalid)
	}
	next.Content = &content
	upload.inlined.Add(-int64(len(content.Data)))
	return arrivals.add(next, rows+int64(len(content.Data)/rowBytes))
}

// storeVersion stores the deltas in steps, and the version last. Until then no reader finds them.
// The known purges have been applied to them.
func (r *Repository) storeVersion(ctx context.Context, v *Version, arrivals *queue[arrival], known purges) error {
	key, position := importingState+v.Hash, int64(0)
	// The version itself is the last item.
	items := func(yield func(arrival, error) bool) {
		for next, err := range arrivals.all() {
			if !yield(next, err) || err != nil {
				return
			}
		}
		yield(arrival{}, nil)
	}
	weigh := func(next arrival) int64 {
		return rowsOf(attributeBytes(valueOr(next.Delta).Attributes, nil) + len(valueOr(next.Content).Data))
	}
	var checked *draft
	err := inSteps(ctx, r, items, weigh, func(d *draft, next arrival) error {
		if checked != d {
			if err := d.admitVersion(v, key, known); err != nil {
				return err
			}
			checked = d
		}
		old, err := d.object(v.ObjectID)
		if err != nil {
			return err
		}
		object := *old
		if next.Delta == nil {
			set(d, &d.state, key, nil)
			return d.completeVersion(v, old)
		}
		position++
		next.Object, next.Version, next.Position = v.Object, v.DeltaID, position
		if err := d.takeDelta(&object, next); err != nil || object.Bytes == old.Bytes {
			return err
		}
		d.putObject(old, &object)
		return nil
	})
	return ignoring(err, errUnwanted)
}

func ignoring(err, expected error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}

var errUnwanted = errors.New("the version is here already, or has been purged")

// admitVersion checks, in each step, that a version is still to be stored, and gives it its DeltaID.
func (d *draft) admitVersion(v *Version, key string, known purges) error {
	if purges, err := purgesSince(d.ctx, historyOf(d.rows), v); err != nil || len(purges) > len(known) {
		return cmp.Or(err, errRaced)
	}
	if known, err := d.version(v.Object, v.Hash); err != nil || known != nil {
		return cmp.Or(err, errUnwanted)
	}
	if v.Parent != "" {
		// Parents come first, so one that is absent has been purged.
		parent, err := d.version(v.Object, v.Parent)
		if err != nil || parent == nil {
			return cmp.Or(err, errUnwanted)
		}
		v.Pruned, v.Expired = parent.Pruned, v.Expired || parent.Pruned
	}
	stored, err := d.note(key)
	var note importing
	if err == nil && json.Unmarshal(stored, &note) != nil {
		note = importing{Object: v.Object, ID: d.nextSeq(), Began: d.now}
		stored, err = json.Marshal(note)
		set(d, &d.state, key, stored)
	}
	if v.DeltaID != 0 && v.DeltaID != note.ID {
		return errRaced
	}
	v.DeltaID = note.ID
	return err
}

func (d *draft) takeDelta(object *Object, next arrival) error {
	d.putDelta(next.Delta)
	if next.Size == 0 {
		return nil
	}
	here, err := held(d.element, object.Num, next.Name, next.SHA256)
	switch {
	case err != nil:
		return err
	case here == nil && next.Held:
		return errRaced
	case here == nil && next.Content == nil:
		return nil
	case here == nil:
		d.putKept(object, next.SHA256+next.Name, *next.Content)
	}
	if next.Extends == "" {
		return nil
	}
	set(d, &d.wanted, keptKey(object.Num, next.Name, next.Extends), false)
	return d.dropKept(object, next.Extends+next.Name)
}

func (d *draft) completeVersion(v *Version, object *Object) error {
	stored := *v
	d.addVersion(&stored)
	if !v.IsPurge() {
		return nil
	}
	if err := d.leaveTidying(object, v.Kind == Purged); err != nil || v.Element != "" {
		return err
	}
	return d.applyTo(object, Transaction{Kind: DeleteObject, ObjectID: object.ID, Stamp: v.Time, Details: Details{Actor: v.Actor}}, nil)
}
