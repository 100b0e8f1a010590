package repo

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"time"
)

const (
	// tidyingState notes, by Num, an object whose history holds what a purge or the retention has ruled out.
	// It is backed up, so that a restore finishes the work.
	tidyingState = "tidying/"
	// importPatience is how long an interrupted import keeps its deltas.
	importPatience = 7 * 24 * time.Hour
)

// tidyingNote has a Seq, so that a run does not end the note of one that is needed later. Its JSON form is stored.
type tidyingNote struct {
	ID  string `json:"id"`
	Seq int64  `json:"seq"`
	// Erase says that the log, the audit and the stores' files are to be rid of it too.
	Erase bool `json:"erase,omitempty"`
}

func (d *draft) leaveTidying(object *Object, erase bool) error {
	key := tidyingState + decimal(object.Num)
	stored, err := d.note(key)
	var old tidyingNote
	_ = json.Unmarshal(stored, &old)                                                 // there may be none
	note, _ := json.Marshal(tidyingNote{object.ID, d.nextSeq(), erase || old.Erase}) // strings and integers always encode
	set(d, &d.state, key, note)
	return err
}

// tidy removes from an object's history all that is purged or has expired. It can be repeated, and resumes so.
func (r *Repository) tidy(ctx context.Context, id string) error {
	object, err := r.Lookup(ctx, id)
	if err == nil {
		err = r.await(ctx, object)
	}
	if err != nil {
		return err
	}
	key := tidyingState + decimal(object.Num)
	for {
		note, err := r.State(ctx, key)
		if err != nil || note == nil {
			return err
		}
		if err := r.once(ctx, key, func(ctx context.Context) error { return r.tidyOnce(ctx, object, key, note) }); err != nil {
			return err
		}
	}
}

// tidying is an object's history, as one run of tidy finds it.
type tidying struct {
	*Repository
	object *Object
	purges purges
	// versions are those that stay, by DeltaID. Deltas of any other, up to last, go, unless it is unfinished.
	versions   map[int64]*Version
	last       int64
	unfinished map[int64]bool
	// needed are the deltas of expired versions on which others rest.
	needed map[[2]int64]bool
}

func (r *Repository) tidyOnce(ctx context.Context, object *Object, key string, note []byte) error {
	t := &tidying{Repository: r, object: object, versions: map[int64]*Version{}, unfinished: map[int64]bool{}, needed: map[[2]int64]bool{}}
	for _, step := range []func(context.Context) error{t.findUnfinished, t.dropVersions, t.findNeeded, t.dropDeltas, t.dropKept} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	var asked tidyingNote
	if err := json.Unmarshal(note, &asked); err != nil {
		return storageError(err)
	}
	if asked.Erase {
		if err := r.eraseTraces(ctx, object, t.purges); err != nil {
			return err
		}
	}
	return r.commit(ctx, func(d *draft) error {
		now, err := d.note(key)
		if string(now) == string(note) {
			set(d, &d.state, key, nil)
		}
		if asked.Erase {
			set(d, &d.state, erasingState, note)
		}
		return err
	})
}

// findUnfinished is done before the versions are read, so that none passes unseen from one list to the other.
func (t *tidying) findUnfinished(ctx context.Context) error {
	head, err := t.Head(ctx)
	imports, importsErr := t.imports(ctx)
	changes, changesErr := remainders(ctx, t.store)
	for _, note := range imports {
		t.unfinished[note.ID] = true
	}
	if v := changes[t.object.Num].Version; v != nil {
		t.unfinished[v.ID] = true
	}
	t.last = head.History
	return errors.Join(err, importsErr, changesErr)
}

func (r *Repository) imports(ctx context.Context) (map[string]importing, error) {
	stored, err := r.States(ctx, importingState)
	all := make(map[string]importing, len(stored))
	for key, encoded := range stored {
		var note importing
		err = cmp.Or(err, storageError(json.Unmarshal(encoded, &note)))
		all[key] = note
	}
	return all, err
}

func (t *tidying) dropVersions(ctx context.Context) (err error) {
	if t.purges, err = purgesSince(ctx, t.history, &Version{Object: t.object.Num}); err != nil {
		return err
	}
	gone := map[string]bool{}
	isPurged := func(v *Version) bool {
		if gone[v.Hash] = t.purges.cover(v) || gone[v.Parent]; !gone[v.Hash] {
			t.versions[v.DeltaID] = v
		}
		return gone[v.Hash]
	}
	var purged []*Version
	for v, err := range only(isPurged, t.Versions(ctx, t.object, 0)) {
		if err != nil {
			return err
		}
		purged = append(purged, v)
	}
	// Children go first, so that an interruption leaves none without its parent.
	slices.Reverse(purged)
	return inSteps(ctx, t.Repository, listed(purged), one, func(d *draft, v *Version) error {
		d.history.DroppedVersions = append(d.history.DroppedVersions, v)
		return d.forgetBasis(v)
	})
}

// forgetBasis keeps the next change from resting on a version that is going.
func (d *draft) forgetBasis(v *Version) error {
	old, err := d.object(v.ObjectID)
	if err == nil && old.Version == v.Hash {
		object := *old
		object.Version = ""
		d.putObject(old, &object)
	}
	return err
}

func (t *tidying) findNeeded(ctx context.Context) error {
	expired := map[string]bool{}
	for _, v := range t.versions {
		expired[v.Hash] = v.Expired
	}
	for _, v := range t.versions {
		if v.Expired || v.Kind == Deleted || !expired[v.Parent] {
			continue
		}
		for delta, err := range t.stateOf(ctx, v) {
			if err != nil {
				return err
			}
			t.needed[[2]int64{delta.Version, delta.Position}] = true
		}
	}
	return nil
}

func (t *tidying) dropDeltas(ctx context.Context) error {
	// extended has the bytes of one element that stay, for whose sake the deltas that extend them stay too.
	var name string
	extended := map[string]bool{}
	type fate struct{ old, left *Delta }
	fates := func(yield func(fate, error) bool) {
		for delta, err := range t.deltasByName(ctx, &Delta{Object: t.object.Num}) {
			if err != nil {
				yield(fate{}, err)
				return
			} else if delta.Name != name {
				name, extended = delta.Name, map[string]bool{}
			}
			left := t.leftOf(delta, extended[delta.Extends])
			if left != nil && left.SHA256 != "" {
				extended[left.SHA256] = true
			}
			if left != delta && !yield(fate{delta, left}, nil) {
				return
			}
		}
	}
	return inSteps(ctx, t.Repository, fates, func(f fate) int64 { return f.old.rows() }, func(d *draft, f fate) error {
		if f.left == nil {
			d.history.DroppedDeltas = append(d.history.DroppedDeltas, f.old)
		} else {
			d.history.Deltas = append(d.history.Deltas, f.left)
		}
		return nil
	})
}

// leftOf returns the delta if it stays, what a purge leaves of it, or nil.
func (t *tidying) leftOf(delta *Delta, extendsOneThatStays bool) *Delta {
	switch v := t.versions[delta.Version]; {
	case v == nil && (delta.Version > t.last || t.unfinished[delta.Version]):
		return delta
	case v == nil || v.Expired && !extendsOneThatStays && !t.needed[[2]int64{delta.Version, delta.Position}]:
		return nil
	default:
		return t.purges.erase(v, delta)
	}
}

func (t *tidying) dropKept(ctx context.Context) error {
	return inSteps(ctx, t.Repository, elementRows(ctx, t.store, keptOf(t.object.Num), ""), one, func(d *draft, row *Element) error {
		old, err := d.object(t.object.ID)
		if err != nil || d.wanted[elementKey{object: row.Object, name: row.Name}] {
			return err
		}
		last, err := historyOf(d.rows).LastDeltaNaming(d.ctx, old.Num, row.Name[sha256Digits:], row.SHA256)
		if err != nil || last != nil && last.SHA256 == row.SHA256 {
			return storageError(err)
		}
		object := *old
		err = d.dropKept(&object, row.Name)
		d.putObject(old, &object)
		return err
	})
}

// finishTidying finishes the purges and expiries that were interrupted, or that came from another server.
func (r *Repository) finishTidying(ctx context.Context) error {
	notes, err := r.States(ctx, tidyingState)
	for _, encoded := range notes {
		var note tidyingNote
		if failure := json.Unmarshal(encoded, &note); failure != nil {
			err = errors.Join(err, failure)
		} else {
			err = errors.Join(err, r.tidy(ctx, note.ID))
		}
	}
	return cmp.Or(err, r.AwaitErasure(ctx))
}

// expireHistory applies the retention, and gives up the imports that were never finished.
func (r *Repository) expireHistory(ctx context.Context) error {
	imports, err := r.imports(ctx)
	for key, note := range imports {
		if r.now()-note.Began > importPatience.Milliseconds() {
			err = cmp.Or(err, r.SetState(ctx, key, nil))
		}
	}
	if err != nil || r.options.KeepVersions == 0 {
		return err
	}
	cutoff := int64(math.MaxInt64)
	if r.options.KeepVersions > 0 {
		cutoff = r.now() - r.options.KeepVersions.Milliseconds()
	}
	for object, err := range paged(ctx, 0, r.store.Objects, objectNum) {
		if err == nil && object.Num < cutoff {
			err = r.expireVersions(ctx, object, cutoff)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// expireVersions expires those of an object's versions that another followed before cutoff.
func (r *Repository) expireVersions(ctx context.Context, object *Object, cutoff int64) error {
	var due []*Version
	var last *Version
	for v, err := range only(func(v *Version) bool { return !v.IsPurge() }, r.Versions(ctx, object, 0)) {
		if err != nil {
			return err
		} else if v.Time >= cutoff {
			break
		}
		if last != nil && !last.Expired && last.Hash != object.Version {
			due = append(due, last)
		}
		last = v
	}
	if last != nil && !last.Expired && !r.KeepsVersions() {
		due = append(due, last)
	}
	if len(due) == 0 {
		return nil
	}
	published, err := r.Published(ctx, object)
	if err != nil {
		return err
	}
	due = slices.DeleteFunc(due, func(v *Version) bool { return slices.Contains(published, v.Hash) })
	err = inSteps(ctx, r, listed(due), one, func(d *draft, v *Version) error {
		// A purge may have removed it, or be waiting to.
		if stored, err := d.version(v.Object, v.Hash); err != nil || stored == nil {
			return err
		}
		v.Expired, v.Pruned = true, true
		d.history.Versions = append(d.history.Versions, v)
		return cmp.Or(d.leaveTidying(object, false), d.forgetBasis(v))
	})
	return cmp.Or(err, r.tidy(ctx, object.ID))
}
