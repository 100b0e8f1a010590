package repo

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"
	"slices"
	"strconv"
	"strings"
)

const (
	// PublishedElement lists, a hash a line, the versions of an object that its readers may see. They never expire.
	PublishedElement = "internal.published"
	// minHashDigits tells the start of a hash from a number.
	minHashDigits = 8
	// fewDeltas are sorted in memory, so that reading an early version does not pass over all later ones.
	fewDeltas      = 2000
	cachedLineages = 8
)

// KeepsVersions reports whether a change makes a version.
func (r *Repository) KeepsVersions() bool {
	return r.options.KeepVersions >= 0 && r.history != noHistory{}
}

// Versions lists the history of an object, live or deleted, and of the others that have had its ID, from just after a Number.
func (r *Repository) Versions(ctx context.Context, object *Object, after int64) iter.Seq2[*Version, error] {
	page := func(ctx context.Context, last *Version, limit int) ([]*Version, error) {
		number, skip := last.Number, int64(0)
		if last.Hash == "" {
			skip = number
		}
		versions, err := r.history.Versions(ctx, last, skip, limit)
		for i, v := range versions {
			v.Number = number + int64(i) + 1
		}
		return versions, err
	}
	return paged(ctx, &Version{Object: object.Num, Number: after}, page, itself)
}

// NewestVersions is Versions the other way, from just before a Number, or from the latest if that is 0.
func (r *Repository) NewestVersions(ctx context.Context, object *Object, before int64) iter.Seq2[*Version, error] {
	return func(yield func(*Version, error) bool) {
		start, err := firstOf(r.history.Versions(ctx, &Version{Object: object.Num}, max(before-1, 0), 1))
		if start == nil || before == 0 {
			start = &Version{Object: object.Num, Time: math.MaxInt64}
		}
		var number int64
		if err == nil {
			number, err = r.history.CountVersionsBefore(ctx, start)
		}
		if err != nil {
			yield(nil, storageError(err))
			return
		}
		for v, err := range r.versionsBefore(ctx, start) {
			if err == nil {
				v.Number, number = number, number-1
			}
			if !yield(v, err) {
				return
			}
		}
	}
}

func itself[T any](row *T) *T { return row }

func (r *Repository) versionsBefore(ctx context.Context, before *Version) iter.Seq2[*Version, error] {
	return paged(ctx, before, growing(r.history.VersionsBefore), itself)
}

// growing starts a listing with short pages, for a reader that usually wants only the first rows.
func growing[Cursor, Row any](page func(context.Context, Cursor, int) ([]Row, error)) func(context.Context, Cursor, int) ([]Row, error) {
	size := 1
	return func(ctx context.Context, cursor Cursor, limit int) ([]Row, error) {
		size = min(4*size, limit)
		return page(ctx, cursor, size)
	}
}

// FindVersion returns the version of an object that a number, or a hash or its first digits, names, or ErrNoVersion.
func (r *Repository) FindVersion(ctx context.Context, object *Object, name string) (*Version, error) {
	absent := fmt.Errorf("%w: %.80q of %q", ErrNoVersion, name, object.ID)
	if number, err := strconv.ParseInt(name, 10, 64); err == nil && number > 0 && len(name) < minHashDigits {
		v, err := firstOf(r.history.Versions(ctx, &Version{Object: object.Num}, number-1, 1))
		if v == nil {
			return nil, cmp.Or(err, absent)
		}
		v.Number = number
		return v, nil
	}
	if name = strings.ToLower(name); len(name) < minHashDigits || strings.Trim(name, "0123456789abcdef") != "" || !storable(name) {
		return nil, fmt.Errorf("%w: %.80q is neither the number of a version nor at least %d digits of its hash", ErrInvalid, name, minHashDigits)
	}
	found, err := r.history.VersionsByHash(ctx, object.Num, name, 2)
	switch {
	case err != nil || len(found) == 0:
		return nil, cmp.Or(storageError(err), absent)
	case len(found) > 1:
		return nil, fmt.Errorf("%w: the hashes of several versions start with %s", ErrInvalid, name)
	}
	before, err := r.history.CountVersionsBefore(ctx, found[0])
	found[0].Number = before + 1
	return found[0], storageError(err)
}

// LastState returns the latest version that can show an object, or nil. For a deleted one, it is the state
// that was deleted: a concurrent write on another server may be later, and lack what was done here, rules included.
func (r *Repository) LastState(ctx context.Context, object *Object) (*Version, error) {
	deleted, err := r.deletedState(ctx, object)
	if err != nil {
		return nil, err
	}
	for v, err := range r.versionsBefore(ctx, &Version{Object: object.Num, Time: math.MaxInt64}) {
		switch {
		case err != nil:
			return nil, err
		case v.Kind == Deleted || v.IsPurge() || !v.Of(object) || deleted != "" && v.Hash != deleted:
		case v.Expired:
			return nil, nil
		default:
			return v, nil
		}
	}
	return nil, nil
}

// deletedState returns the Parent of the version that records an object's deletion, if it is deleted and has one.
func (r *Repository) deletedState(ctx context.Context, object *Object) (hash string, err error) {
	if object.Live() {
		return "", nil
	}
	for v, err := range r.versionsBefore(ctx, &Version{Object: object.Num, Time: math.MaxInt64}) {
		if err != nil || v.Time < object.Deleted {
			return "", err
		} else if v.Kind == Deleted && v.Of(object) {
			return v.Parent, nil
		}
	}
	return "", nil
}

// Deltas lists what a version changed.
func (r *Repository) Deltas(ctx context.Context, v *Version) iter.Seq2[*Delta, error] {
	return r.deltasByVersion(ctx, v.Object, v.DeltaID, v.DeltaID)
}

func (r *Repository) deltasByVersion(ctx context.Context, object, first, last int64) iter.Seq2[*Delta, error] {
	return paged(ctx, &Delta{Object: object, Version: first}, func(ctx context.Context, after *Delta, limit int) ([]*Delta, error) {
		return r.history.DeltasByVersion(ctx, after, last, limit)
	}, itself)
}

func (r *Repository) deltasByName(ctx context.Context, after *Delta) iter.Seq2[*Delta, error] {
	return paged(ctx, after, growing(r.history.DeltasByName), itself)
}

// lineage is a version and its ancestors.
type lineage struct {
	ids    []int64 // their DeltaIDs, rising
	deltas int64
}

func (l *lineage) has(delta *Delta) bool {
	_, found := slices.BinarySearch(l.ids, delta.Version)
	return found
}

func (r *Repository) lineageOf(ctx context.Context, v *Version) (*lineage, error) {
	if known, ok := r.lineages.Get(v.Seq); ok {
		return known, nil
	}
	l, parent := &lineage{[]int64{v.DeltaID}, v.Deltas}, v.Parent
	if parent == "" {
		return l, nil
	}
	for ancestor, err := range r.versionsBefore(ctx, v) {
		if err != nil {
			return nil, err
		} else if ancestor.Hash != parent {
			continue
		}
		if l.ids, l.deltas, parent = append(l.ids, ancestor.DeltaID), l.deltas+ancestor.Deltas, ancestor.Parent; parent == "" {
			slices.Reverse(l.ids)
			r.lineages.Add(v.Seq, l)
			return l, nil
		}
	}
	return nil, fmt.Errorf("%w: %s, on which a later one rests", ErrNoVersion, parent)
}

// stateOf lists, by name, the latest delta of each that a version or its ancestors have.
func (r *Repository) stateOf(ctx context.Context, v *Version) iter.Seq2[*Delta, error] {
	return func(yield func(*Delta, error) bool) {
		l, err := r.lineageOf(ctx, v)
		if err != nil {
			yield(nil, err)
			return
		}
		var latest *Delta
		for delta, err := range only(l.has, r.lineageByName(ctx, v.Object, l)) {
			if err != nil {
				yield(nil, err)
				return
			} else if latest != nil && latest.Name != delta.Name && !yield(latest, nil) {
				return
			}
			latest = delta
		}
		if latest != nil {
			yield(latest, nil)
		}
	}
}

// lineageByName lists at least the deltas of a lineage, by name and version.
func (r *Repository) lineageByName(ctx context.Context, object int64, l *lineage) iter.Seq2[*Delta, error] {
	return func(yield func(*Delta, error) bool) {
		var few []*Delta
		weight := l.deltas
		if weight <= fewDeltas {
			for delta, err := range r.deltasByVersion(ctx, object, l.ids[0], l.ids[len(l.ids)-1]) {
				if err != nil {
					yield(nil, err)
					return
				}
				if few, weight = append(few, delta), weight+delta.rows(); weight > 2*fewDeltas {
					break
				}
			}
		}
		if l.deltas > fewDeltas || weight > 2*fewDeltas {
			r.deltasByName(ctx, &Delta{Object: object})(yield)
			return
		}
		slices.SortStableFunc(few, func(a, b *Delta) int { return cmp.Compare(a.Name, b.Name) })
		for _, delta := range few {
			if !yield(delta, nil) {
				return
			}
		}
	}
}

func (v *Version) showsState() error {
	switch {
	case v.IsPurge() || v.Kind == Deleted:
		return fmt.Errorf("%w: %.12s records that %q was %s, and has no content", ErrNoVersion, v.Hash, v.ObjectID, v.Kind)
	case v.Expired:
		return fmt.Errorf("%w: %.12s of %q has outlived the time for which versions are kept", ErrNoVersion, v.Hash, v.ObjectID)
	}
	return nil
}

func (r *Repository) deltaAt(ctx context.Context, v *Version, name string) (*Delta, error) {
	if err := v.showsState(); err != nil || !storable(name) {
		return nil, err
	}
	l, err := r.lineageOf(ctx, v)
	if err != nil {
		return nil, err
	}
	for delta, err := range only(l.has, paged(ctx, &Delta{Object: v.Object, Name: name, Version: v.DeltaID + 1}, growing(r.history.DeltasBefore), itself)) {
		return delta, err
	}
	return nil, nil
}

// ObjectAt returns an object as a version has it.
func (r *Repository) ObjectAt(ctx context.Context, v *Version) (*Object, error) {
	attributes, err := r.deltaAt(ctx, v, "")
	return &Object{
		Num: v.Object, Key: r.options.Case.Key(v.ObjectID), ID: v.ObjectID, Creator: v.Creator,
		Created: v.Created, Modified: v.Time, Added: 1, Attributes: attributesFrom(valueOr(attributes).Attributes),
	}, err
}

// ElementAt returns an element as a version has it, or ErrNoElement. Locate finds its bytes.
func (r *Repository) ElementAt(ctx context.Context, v *Version, name string) (*Element, error) {
	delta, err := r.deltaAt(ctx, v, name)
	switch {
	case err != nil:
		return nil, err
	case delta != nil && delta.Effect == Erased:
		return nil, fmt.Errorf("%w: %q as it was then: %w", ErrNoElement, name, ErrPurged)
	case name == "" || delta.element() == nil:
		return nil, noElement(name)
	}
	return delta.element(), nil
}

// ViewAt returns an object and its elements as a version has them. It has no Rules: today's apply.
func (r *Repository) ViewAt(ctx context.Context, v *Version) (*View, error) {
	object, err := r.ObjectAt(ctx, v)
	if err != nil {
		return nil, err
	}
	view := r.newView(object)
	for delta, err := range r.stateOf(ctx, v) {
		if err == nil && delta.Name != "" && delta.element() != nil {
			err = view.elements.add(delta.element(), delta.rows())
		}
		if err != nil {
			view.Close()
			return nil, err
		}
	}
	return view, nil
}

// Published returns the hashes of the versions of an object that its readers may see.
func (r *Repository) Published(ctx context.Context, object *Object) ([]string, error) {
	element, err := r.Internal(ctx, object.ID, PublishedElement)
	if element == nil {
		return nil, err
	}
	list, err := r.ReadSmall(ctx, element.Content)
	return strings.Fields(string(list)), err
}

// DeletedObjects lists tombstones, the latest deletion first, from just after one, or from the start if that is nil.
func (r *Repository) DeletedObjects(ctx context.Context, after *Object) iter.Seq2[*Object, error] {
	return paged(ctx, cmp.Or(after, &Object{Deleted: math.MaxInt64}), r.history.DeletedObjects, itself)
}
