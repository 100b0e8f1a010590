package repo

import (
	"cmp"
	"context"
	"iter"
)

// basisOf returns a version that describes a live object as it is now, and makes one if there is none.
func (r *Repository) basisOf(ctx context.Context, seen *Object) (basis, error) {
	found, err, _ := r.finding.Do(seen.Key, func() (any, error) { return r.findBasis(context.WithoutCancel(ctx), seen) })
	return found.(basis), err
}

func (r *Repository) findBasis(ctx context.Context, seen *Object) (basis, error) {
	view, err := r.View(ctx, seen, false)
	if err != nil {
		return basis{}, err
	}
	defer view.Close()
	object := view.Object
	if object.Version != "" {
		return object.basis(), nil
	}
	v := Version{Kind: Found, ObjectID: object.ID, Creator: object.Creator, Created: object.Created, Time: object.Modified, Object: object.Num}
	before := func(func(*Delta, error) bool) {}
	parent, err := r.LastState(ctx, object)
	if err != nil {
		return basis{}, err
	} else if parent != nil {
		v.Parent, v.Time, before = parent.Hash, max(v.Time, parent.Time+1), r.stateOf(ctx, parent)
	}
	purges, err := purgesSince(ctx, r.history, &v)
	for _, purge := range purges {
		v.Time = max(v.Time, purge.Time+1)
	}
	arrivals, sum := queue[arrival]{}, ""
	defer arrivals.close()
	arrivals.lines.Dir = r.options.TempDir
	err = cmp.Or(err, difference(before, view, func(delta *Delta) error {
		sum = chain(sum, delta)
		return arrivals.add(arrival{Delta: delta, Held: true}, delta.rows())
	}))
	if v.Deltas = arrivals.count; err != nil || parent != nil && v.Deltas == 0 {
		return basis{valueOr(parent).Hash, valueOr(parent).Time, object.Revision}, err
	}
	v.Hash = v.hash(sum)
	return basis{v.Hash, v.Time, object.Revision}, r.storeVersion(ctx, &v, &arrivals, nil)
}

// difference calls add with the deltas that make a view of the state before, which is listed by name.
func difference(before iter.Seq2[*Delta, error], view *View, add func(*Delta) error) error {
	next, stop := iter.Pull2(only(func(d *Delta) bool { return d.Effect != Removed }, before))
	defer stop()
	old, failure, more := next()
	// reach removes what precedes a delta, and adds the delta unless it is as it was. Nil is the end.
	reach := func(delta *Delta) error {
		for ; failure == nil && more && (delta == nil || old.Name < delta.Name); old, failure, more = next() {
			if err := add(&Delta{Name: old.Name, Effect: Removed}); err != nil {
				return err
			}
		}
		if failure != nil || delta == nil {
			return failure
		}
		was := &Delta{}
		if more && old.Name == delta.Name {
			was = old
			old, failure, more = next()
			if delta.Effect = Replaced; was.SHA256 == delta.SHA256 {
				delta.Effect = Described
			}
		}
		if was.state() == delta.state() {
			return nil
		}
		return add(delta)
	}
	if err := reach(&Delta{Effect: Described, Attributes: view.Object.Attributes.Values()}); err != nil {
		return err
	}
	for element, err := range view.Elements() {
		if err == nil {
			err = reach(deltaOf(element, Added))
		}
		if err != nil {
			return err
		}
	}
	return reach(nil)
}

// describeAll gives each live object of some transactions a version that describes it, for the next to rest on.
func (r *Repository) describeAll(ctx context.Context, transactions []Transaction) error {
	for _, t := range transactions {
		seen, err := r.Lookup(ctx, t.ObjectID)
		if err != nil {
			return err
		} else if !seen.Live() || seen.Version != "" {
			continue
		}
		found, err := r.basisOf(ctx, seen)
		if err == nil {
			err = r.commit(ctx, func(d *draft) error {
				old, err := d.object(seen.ID)
				if err == nil && old.Revision == found.revision {
					object := *old
					object.Version, object.VersionTime = found.hash, max(found.time, old.VersionTime)
					d.putObject(old, &object)
				}
				return err
			})
		}
		if err = ignoring(err, ErrNoObject); err != nil {
			return err
		}
	}
	return nil
}
